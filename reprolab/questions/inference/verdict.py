"""The summary of an inference: what is inferred from which data, the posterior, and its errors.

An `Answer` is the MLflow run of one case of the study, with its settings as `params` and its typed
`result`, whose fields `result.py` explains. Warnings are in `posterior_warnings.py`.
"""

import json
import math
from collections.abc import Iterator
from pathlib import PurePath

from reprolab.base.arrays import safe_ratio, select_by_prefix
from reprolab.questions.inference import sensor_verdict
from reprolab.questions.inference.files import FOLDER
from reprolab.questions.inference.posterior_warnings import (
    MAX_R_HAT,
    fits_the_data,
    is_usable,
    network_may_mislead,
)
from reprolab.questions.inference.result import InferenceResult, Marginal, display_name, in_order
from reprolab.questions.wording import (
    MAX_LISTED,
    counted,
    input_settings,
    listed,
    quantity_definitions,
    random_inputs,
    rounded,
)
from reprolab.study.records.runs import Answer

type InferenceRun = Answer[InferenceResult]

NOISE_NOTE = "noise"  # the least and the greatest noise level that were used, as a JSON list
_MAX_DIGITS = 9  # the solver's default tolerance resolves no more


def question(run: InferenceRun) -> Iterator[str]:
    """Yield the sentences that say what is inferred, from which data, and with which noise."""
    inputs, count = random_inputs(run), run.result.sampling.observations
    subject = f"the input{'s' if len(inputs) > 1 else ''} {listed(inputs)}"
    if sensor_verdict.is_synthetic(run):
        data = f"{counted(count, 'synthetic observation')} of the solution"
        origin = "The observations were simulated from one random sample of the prior, with"
    else:
        name = PurePath(run.params["inference.observations"]).name
        data = f"the {counted(count, 'observation')} in {name}"
        origin = "The observations are taken to have"
    yield f"What is the Bayesian posterior of {subject}, given {data}?"
    yield f"{origin} independent Gaussian noise whose standard deviation is {_noise(run)}."
    if attached := run.notes.get(sensor_verdict.ATTACHED_NOTE):
        yield attached
    yield from quantity_definitions(run, sorted(run.result.quantities))


def answer(run: InferenceRun) -> Iterator[str]:
    """Yield the posterior's means and standard deviations, if they can be used."""
    result = run.result
    if not is_usable(result.exact):
        yield "There is no usable posterior, because the Markov chains have not converged."
        return
    for noun, title, marginals in (
        ("input", "Posterior of the inputs", result.inputs),
        ("quantity", "Posterior of the quantities", result.quantities),
    ):
        if len(marginals) > MAX_LISTED:
            yield f'The table "{title}" has {len(marginals):,} means and standard deviations.'
        else:
            for key in in_order(marginals):
                yield _marginal(f"{noun} {display_name(key)}", marginals[key])
    tabulated = {key.partition("/")[0] for key in result.inputs}
    if fields := [name for name in input_settings(run) if name not in tabulated]:
        place = "the report's figures, and in posterior.npz"
        if run.run_count > 1:  # those hold only the best case
            place = f"the folder {FOLDER}/"
        yield f"The posterior mean and standard deviation of {listed(fields)} are in {place}."


def trust(run: InferenceRun) -> Iterator[str]:
    """Yield the sentences on convergence, the fit, the discretization and the network."""
    exact, sampling = run.result.exact, run.result.sampling
    if not is_usable(exact):
        yield "The tables and figures show the unfinished chains, and are only for diagnosis."
    else:
        status = "have converged" if exact.converged else "agree, but stopped early"
        yield (
            f"The Markov chains {status}: they are worth at least {exact.ess:,.0f} independent "
            f"samples, and R-hat is {exact.r_hat:.3f} (chains that agree have at most {MAX_R_HAT})."
            " These are the worst of all checks, which also cover the tails and the misfit, so a "
            "table's values can be better."
        )
        judgement, can = ("fits", "can") if fits_the_data(sampling) else ("does not fit", "cannot")
        yield (
            f"The model {judgement} the data: a posterior sample typically misses the "
            f"observations by {sampling.residual_rms:.3g} times the noise (root mean square), "
            f"which chance {can} explain."
        )
    yield sensor_verdict.remark(run)
    if not sampling.delayed:  # the sampler was not delayed acceptance of the network's proposals
        yield "The posterior was sampled with finite element solves alone, with no network."
    elif network_may_mislead(sampling):
        yield "The posterior may depend on the network, which proposed the samples."
    else:
        screen = "the reduced corrector screened them, " if sampling.screened_proposals else ""
        yield (
            "The posterior is that of the finite element model: the network only proposed samples, "
            f"{screen}and a PDE solve accepted or rejected each one."
        )


def digits_of_mean(mean: float, std: float) -> int:
    """Return the significant digits that show a mean to the second digit of its spread."""
    if not 0 < safe_ratio(abs(mean), std) < math.inf:
        return 6
    digits = math.floor(math.log10(abs(mean))) - math.floor(math.log10(std)) + 2
    return min(max(digits, 2), _MAX_DIGITS)


def _marginal(subject: str, marginal: Marginal) -> str:
    mean = rounded(marginal.mean, digits_of_mean(marginal.mean, marginal.std))
    return (
        f"The {subject} has a posterior mean of {mean}, with a standard "
        f"deviation of {rounded(marginal.std, 2)}."
    )


def _noise(run: InferenceRun) -> str:
    """Return the noise's standard deviation in words. A file's own column takes precedence."""
    if NOISE_NOTE in run.notes and not sensor_verdict.is_synthetic(run):
        low, high = (f"{level:.3g}" for level in json.loads(run.notes[NOISE_NOTE]))
        return low if low == high else f"between {low} and {high}, depending on the observation"
    if relative := run.params.get("inference.relative_noise"):
        level = f"{100 * float(relative):g}% of the largest observed magnitude of each field"
    elif by_column := select_by_prefix(run.params, "inference.noise."):
        level = listed(f"{float(noise):g} for {name}" for name, noise in sorted(by_column.items()))
    elif noise := run.params.get("inference.noise"):
        level = f"{float(noise):g}"
    else:
        return "given in the file"
    return level if sensor_verdict.is_synthetic(run) else f"{level} where the file gives none"
