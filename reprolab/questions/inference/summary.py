"""Reducing MCMC chains to the stored summary of a posterior: moments, diagnostics and comparisons.

A method is a way to get a posterior. "exact" solves the finite element model. "plain" replaces each
solve by a neural network's prediction, and "corrected" adds a Newton step to that. "laplace" is the
Gaussian approximation at the mode. The PDE's inputs m are a transform of random variables w, and u
is its solution. Chains store every draw of a few *traced* values (some entries of m, and then the
quantities of interest), under the name "kept". Of the long vector [w, m, u] they store only the
mean and the mean square of its difference from the value at the mode.
"""

from collections import Counter

import numpy as np
from scipy.special import chdtrc

from reprolab.base.arrays import Array, select_by_prefix
from reprolab.fields.field_sets import FieldSet
from reprolab.questions.inference.chains.diagnostics import mean_errors, variance_errors
from reprolab.questions.inference.chains.exact_step_schedule import heavy_fraction, is_misleading
from reprolab.questions.inference.chains.procedure import Chains
from reprolab.questions.inference.chains.tails import total_variances
from reprolab.questions.inference.chains.target import Arrays
from reprolab.questions.inference.traced import traced_entries
from reprolab.study.job import ArraysAndMetadata


def summarize(
    chains_by_method: dict[str, Chains], observed: Arrays, inputs: FieldSet
) -> ArraysAndMetadata:
    """Return the summary file's arrays and metadata. `observed` needs `values` and `noise`.

    The arrays describe the exact posterior, unless their name begins with another method.

    - `mean`, `std`, `map`: the mean, standard deviation and mode of [m, u]; `laplace.std`, of m.
    - `kept.mean`, `kept.std`, `mcse`, `variance_error`, `ess`, `r_hat`: by traced value.
    - `observed.*`, `predicted.mean`, `predicted.std`: by observation.
    - `draws.*`, `plain.kept`, `corrected.kept`: with shape (chains, draws, ...).
    - `number.*`: scalars, which become the metrics of `result.py`.
    """
    exact = chains_by_method["exact"]
    # `approximation` is the Laplace approximation, and its "centre" is [w, m, u] at the mode. Each
    # "sums" holds the mean and the mean square about that centre.
    moments = {
        method: _mean_and_std(chains.approximation["centre"], chains.averages["sums"])
        for method, chains in chains_by_method.items()
    }
    at_mode = exact.approximation["centre"]
    moments["laplace"] = _mean_and_std(at_mode, exact.approximation["laplace_sums"])
    traced = _traced_statistics(exact)
    # Drop w, which is as long as m. The traced entries of m then get better estimates, which use
    # quadrature along any long tail of the posterior that the chains seldom visit.
    mean, std = moments["exact"][:, inputs.size :].copy()
    entries = np.concatenate(traced_entries(inputs))
    mean[entries] = traced["kept.mean"][: len(entries)]
    std[entries] = traced["kept.std"][: len(entries)]
    # A residual is a prediction less its observation, in units of the noise.
    residual_mean, residual_std = _mean_and_std(np.zeros(1), exact.averages["residual_sums"])

    arrays = {f"observed.{name}": values for name, values in observed.items()} | {
        "mean": mean,
        "std": std,
        "map": at_mode[inputs.size :],
        "laplace.std": moments["laplace"][1, inputs.size : 2 * inputs.size],
        "predicted.mean": observed["values"] + observed["noise"] * residual_mean,
        "predicted.std": observed["noise"] * residual_std,
        **traced,
    }
    # "misfit" is the negative log-likelihood, and "chance" is the acceptance probability.
    for name in ("kept", "misfit", "chance", "diverged"):
        arrays[f"draws.{name}"] = exact.draws[name]
    for method, chains in chains_by_method.items():
        if method != "exact":
            arrays[f"{method}.kept"] = chains.draws["kept"]

    costs = {method: chains.total_costs for method, chains in chains_by_method.items()}
    costs["laplace"] = exact.laplace_costs
    metrics = sampling_metrics(exact, len(observed["values"]))
    metrics |= _metrics_of_sensors_outside(exact, observed, inputs)
    for method in moments:
        values = {
            name: float(costs[method][name]) for name in ("solves", "adjoints", "predictions")
        }
        if method != "exact":
            values |= _errors_of_moments(moments[method], moments["exact"], inputs)
        values |= _convergence_metrics(chains_by_method.get(method), exact, inputs)
        metrics |= {f"{method}/{name}": value for name, value in values.items()}
    arrays |= {f"number.{name}": np.array(float(value)) for name, value in metrics.items()}

    seconds = {method: cost["seconds"] for method, cost in costs.items()}
    # The time of "exact" includes that of the Laplace approximation. A "way" is a method.
    total_seconds = sum(seconds[method] for method in chains_by_method)
    return arrays, {"seconds_by_way": seconds, "seconds": total_seconds}


def sampling_metrics(exact: Chains, observations: int) -> dict[str, float]:
    """Return the fields of `result.SamplingStatistics`, which explains them."""
    draws, approximation = exact.draws, exact.approximation
    # These are the traced draws, changed only where a long tail was integrated numerically.
    integrated_values, _ = exact.traced_moments
    metrics = {}
    if exact.delayed:  # delayed acceptance of a network's proposals
        # Some draws add a Hamiltonian trajectory on the finite element model. "jump" is its squared
        # displacement, or NaN if there was none. "log_weight" is the log of the exact density over
        # the network's. A weight far above the median is heavy, and too many of them set "misled".
        metrics = {
            "trajectories": np.isfinite(draws["jump"]).sum(),
            "trajectory_jump": np.nanmean(draws["jump"]),
            "heavy_share": heavy_fraction(draws["log_weight"]),
            "misled": is_misleading(draws["log_weight"]),
        }
    if exact.screened_proposals:
        metrics["screened_proposals"] = exact.screened_proposals
    return metrics | {
        "long_tails": (integrated_values != draws["kept"]).any(axis=(0, 1)).sum(),
        "observations": observations,
        "draws": draws["misfit"].size,
        "modes": float(approximation["modes"]),  # how many local maxima were found
        # "gains" are the eigenvalues of the likelihood-informed subspace.
        "informed_directions": len(approximation["gains"]),
        "delayed": exact.delayed,
        "acceptance": draws["chance"].mean(),
        "diverged": draws["diverged"].sum(),
        "failures": exact.sampling_costs["failures"],
        "sampling_solves": exact.sampling_costs["solves"],
        # Twice the misfit is the sum of the squared residuals. If the model is right it has a
        # chi-squared distribution, and so has twice the least negative log posterior, `cost`.
        "residual_rms": np.sqrt(2 * draws["misfit"].mean() / observations),
        "fit_probability": chdtrc(observations, 2 * draws["misfit"]).mean(),
        "prior_probability": chdtrc(observations, 2 * approximation["cost"]),
    }


def _metrics_of_sensors_outside(
    exact: Chains, observed: Arrays, inputs: FieldSet
) -> dict[str, float]:
    """Count the shapes that left a sensor outside, and locate the sensor that most of them left."""
    counts = +Counter(select_by_prefix(exact.sampling_costs, "outside/"))
    if not counts:
        return {}
    ((observation, _),) = counts.most_common(1)
    point = observed["points"][int(observation), : next(iter(inputs)).dimension]
    place = {f"outside_at/{axis}": x for axis, x in zip("xyz", point, strict=False)}
    return {"outside": counts.total(), **place}


def _traced_statistics(chains: Chains) -> Arrays:
    values, squares = chains.traced_moments
    count = values.shape[2]  # of traced values, which come first in the diagnostics
    ess = chains.diagnostics.ess[:count]
    return {
        "kept.mean": values.mean(axis=(0, 1)),
        "kept.std": np.sqrt(total_variances(values, squares)),
        "mcse": mean_errors(values),
        "variance_error": variance_errors(values, ess),
        "ess": ess,
        "r_hat": chains.diagnostics.r_hat[:count],
    }


def _mean_and_std(origin: Array, averages: Array) -> Array:
    """Stack the mean and the standard deviation, given the mean and mean square about `origin`."""
    mean, mean_square = averages
    return np.array([origin + mean, np.sqrt(np.maximum(mean_square - mean**2, 0))])


def _convergence_metrics(
    chains: Chains | None, exact: Chains, inputs: FieldSet
) -> dict[str, float]:
    """Return a method's diagnostics, and the Monte Carlo error of comparing it with `exact`.

    The Laplace approximation has no chains, and so only that error.
    """
    metrics: dict[str, float] = {}
    variances = _variances_of_means(exact, inputs)
    if chains is not None:
        metrics["ess"] = chains.diagnostics.min_ess
        metrics["r_hat"] = chains.diagnostics.max_r_hat
        metrics["converged"] = chains.converged
        if chains is not exact:
            variances += _variances_of_means(chains, inputs)
    return metrics | {"sampling_error": np.sqrt(variances.max())}


def _variances_of_means(chains: Chains, inputs: FieldSet) -> Array:
    """Return, for each input, the average of 1 / ESS over its traced entries.

    That is the Monte Carlo variance of their means, as a fraction of the posterior's variance.
    """
    ends = np.cumsum([len(entries) for entries in traced_entries(inputs)])
    *by_input, _ = np.split(1 / np.maximum(chains.diagnostics.ess, 1), ends)
    return np.array([variances.mean() for variances in by_input])


@np.errstate(all="ignore")
def _errors_of_moments(moments: Array, exact_moments: Array, inputs: FieldSet) -> dict[str, float]:
    """Return the errors of the mean and standard deviation of w, in exact standard deviations.

    Each is the root mean square over an input's values, for the worst input. They compare w
    because m may have long tails, which make its moments noisy.
    """
    exact = exact_moments[:, : inputs.size]
    exact_std = exact[1]
    differences = moments[:, : inputs.size] - exact
    squares = np.where(exact_std > 0, np.square(differences / exact_std), 0)
    by_input = np.sqrt([squares[:, part.row_slice].mean(axis=1) for part in inputs])
    mean_error, std_error = by_input.max(axis=0)
    return {"mean_error": mean_error, "std_error": std_error}
