"""The format of a propagation's file of statistics: its estimates as named arrays.

`result.py` reads the file. Stored studies must stay readable, so the names and the order within
each array are fixed. Flags are stored as 0 or 1. Below, Q is a quantity's name, and S a statistic:
`mean`, `std`, `q0.05` for a quantile, or `p>3` for the probability of exceeding a threshold.

A propagation estimates these statistics for random inputs of a PDE, from solves and perhaps from
the predictions of a neural network, which serve as a control variate. A *goal* is the accuracy that
the user asked for, and the *budget* is the most solves allowed. Semicolons separate the entries of
one array.

======================  ==========================================================================
`statistic.Q/S`         The value, and the low and high ends of its 95% interval.
`total.Q/S`             The ends of the interval that includes the discretization error, for a mean
                        or a probability.
`shift.Q`               Bounds on the mean's error from the mesh, and from the time step.
`scale.Q`               The size of the mean less its offset (such as 300 K), to which its error is
                        relative; whether Q is constant; whether that error misses the goal.
`doubts.Q`              Whether all samples of Q were equal although it depends on random inputs;
                        whether a few samples make most of its variance.
`alone.Q`               The mean of the neural network's own predictions.
`histogram.Q`           Rows of bin edges, of the CDF there, and of the network's own CDF.
`indices.Q`             A row like `statistic` for each first-order Sobol index, then each total.
`rare.Q/S`              How importance sampling went: the `summary` in `_small_probability`.
`field.*`               The solution's `mean`, that mean's 95% half-width `mean_error`, and `std`.
`counts`                Solves that count against the budget; predictions; the means met their goal.
`sensitivity`           Solves for the Sobol indices; they met their goal; they were refused,
                        because some samples had no solution.
`no_network`            What the study would cost without its network: solves on its own mesh; the
                        work on a coarser mesh, as the number of those solves that costs the
                        same; solves for rare events.
`solves_of_means`       Solves for the means alone.
`probes`                Solves in the inputs' tails, which check what random samples missed.
`coarser`, `finer`      Solves with a coarser and with a finer discretization.
`corrected`             Predictions that the reduced corrector improved, as a middle level.
`failures`              The label, inputs and cause of each sample with no solution, as text.
`failure_counts`        Of the samples drawn for the means: how many failed; how many were tried.
`unrefined`             Text: why there are no total intervals.
`left_out`              Text: what the total intervals do not include.
======================  ==========================================================================
"""

from dataclasses import astuple

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation import failures
from reprolab.questions.propagation.discretization.procedure import TotalIntervals
from reprolab.questions.propagation.means.estimators import QuantityEstimator
from reprolab.questions.propagation.problem import PropagationProblem
from reprolab.questions.propagation.procedure import Estimates
from reprolab.questions.propagation.rare.procedure import RareEventResult

type Arrays = dict[str, Array]

# Both affect only the report's figure.
_HISTOGRAM_BINS = 40
_HISTOGRAM_LEVELS = 0.002, 0.995  # the quantiles between which the bins lie

_MISSING_FIELD_DETAIL = (
    "a finer mesh would need too much memory, so the total intervals use elements of the next "
    "higher degree. They leave out the detail that a random field would gain on finer cells."
)


def to_arrays(estimates: Estimates, problem: PropagationProblem) -> Arrays:
    """Return the arrays of the file."""
    arrays = {f"field.{name}": values for name, values in estimates.fields.items()}
    arrays |= _counts(estimates)
    for name, quantity in estimates.quantities.items():
        arrays |= _statistics(name, quantity, problem)
    for (name, threshold), result in estimates.events.items():
        arrays |= _small_probability(name, threshold, result, estimates.quantities[name])
    if estimates.sensitivity:
        for name, indices in estimates.sensitivity.indices.items():
            arrays[f"indices.{name}"] = np.array([index.value_and_ends for index in indices])
    if estimates.failed_samples:
        arrays["failures"] = failures.to_array(estimates.failed_samples)
        arrays["failure_counts"] = np.array(estimates.failure_counts, float)
    if estimates.totals:
        arrays |= _total_intervals(estimates.totals, problem)
    return arrays


def _counts(estimates: Estimates) -> Arrays:
    # The levels of the multilevel estimator: solves, predictions, and any middle level.
    solves, predictions, *middle = estimates.means.levels
    sensitivity = estimates.sensitivity
    prediction_count = predictions.count + (sensitivity.predictions if sensitivity else 0)
    arrays = {
        "counts": np.array([estimates.solves, prediction_count, estimates.means.reached], float),
        "probes": np.array(estimates.probe_count, float),
        "solves_of_means": np.array(solves.count, float),
    }
    corrected = sensitivity.corrected_predictions if sensitivity else 0
    if estimates.means.middle_kind == "coarser":  # the middle level repeats every solve
        arrays["coarser"] = np.array(solves.count + middle[0].count, float)
    elif middle:
        corrected += solves.count + middle[0].count
    if corrected:
        arrays["corrected"] = np.array(corrected, float)
    if sensitivity:
        summary = sensitivity.solves, sensitivity.reached, sensitivity.is_refused
        arrays["sensitivity"] = np.array(summary, float)
    if estimates.means_without_network:
        fine_solves, coarse_cost = estimates.means_without_network
        fine_solves += sensitivity.solves_without_network if sensitivity else 0
        event_solves = sum(result.solves for result in estimates.events.values())
        arrays["no_network"] = np.array([fine_solves, coarse_cost, event_solves], float)
    return arrays


def _statistics(name: str, quantity: QuantityEstimator, problem: PropagationProblem) -> Arrays:
    settings = problem.settings
    intervals = {"mean": quantity.mean(), "std": quantity.std()}
    for level in settings.quantiles:
        intervals[f"q{level!r}"] = quantity.quantile(level)
    for threshold in settings.exceedance.get(name, ()):
        intervals[_exceedance_key(threshold)] = quantity.exceedance(threshold)
    arrays = {
        f"statistic.{name}/{key}": np.array(astuple(interval), float)
        for key, interval in intervals.items()
    }
    if problem.has_network:
        arrays[f"alone.{name}"] = np.array(quantity.network_distribution.moments.mean)
    warnings = quantity.never_varied, quantity.rests_on_few_samples
    misses_goal = quantity.relative_error > settings.mean_goal
    scale = quantity.reference_size, quantity.is_constant, misses_goal
    return arrays | {
        f"doubts.{name}": np.array(warnings, float),
        f"scale.{name}": np.array(scale, float),
        f"histogram.{name}": _histogram(quantity),
    }


def _histogram(quantity: QuantityEstimator) -> Array:
    low, high = (quantity.quantile(level).value for level in _HISTOGRAM_LEVELS)
    edges = np.linspace(low, high, _HISTOGRAM_BINS + 1)
    cdf, _ = quantity.cdf(edges)
    network = quantity.network_distribution
    return np.array([edges, cdf, np.interp(edges, network.edges, network.cdf)])


def _small_probability(
    name: str, threshold: float, result: RareEventResult, quantity: QuantityEstimator
) -> Arrays:
    """Return a rare event's arrays. Its `statistic` replaces the one from unweighted samples."""
    samples = result.samples
    value, low, high = astuple(samples.interval)
    # If a few importance weights dominate, only the unweighted samples bound the probability.
    if not samples.is_trusted:
        high = max(high, quantity.exceedance(threshold).high)
    summary = (
        result.region_count,  # of the regions of inputs in which the search found the event
        result.solves,
        result.reached,  # whether the interval meets its goal
        samples.is_trusted,
        result.is_search_complete,  # whether the search for the event's regions ran to its end
        samples.unsolved_bound,  # on the probability of the inputs with no solution
    )
    key = f"{name}/{_exceedance_key(threshold)}"
    return {
        f"statistic.{key}": np.array([value, low, high]),
        f"rare.{key}": np.array(summary, float),
    }


def _total_intervals(totals: TotalIntervals, problem: PropagationProblem) -> Arrays:
    if totals.obstacle:  # a text that says why the discretization error was not estimated
        return {"unrefined": np.array(totals.obstacle)}
    arrays = {}
    for name, ends in totals.means.items():
        arrays[f"total.{name}/mean"] = np.array(ends)
        arrays[f"total.{name}/std"] = np.array(totals.stds[name])
        arrays[f"shift.{name}"] = np.array(totals.error_bounds[name])
    for (name, threshold), ends in totals.probabilities.items():
        arrays[f"total.{name}/{_exceedance_key(threshold)}"] = np.array(ends)
    if totals.used_higher_degree and problem.has_random_field:
        arrays["left_out"] = np.array(_MISSING_FIELD_DETAIL)
    return arrays | {"finer": np.array(totals.solves, float)}


def _exceedance_key(threshold: float) -> str:
    return f"p>{threshold:.15g}"
