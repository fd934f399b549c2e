"""The summary of a propagation: which statistics were asked for, their values, and their errors.

Warnings are in `cautions.py`. A *run* is one case of the study, as MLflow tracks it. Its metrics
include those of the accuracy check, a separate analysis of a few test samples that finds singular
quantities and estimates discretization errors.

A *quantity* is a scalar of the PDE's solution. Its *reference level* is its value at a uniform
solution, such as a wall's 300 K, which relative errors leave out. `result.reference_sizes` lists
the quantities that have such a level, each with the size to which its relative error refers. A
`Statistic` has its 95% interval on the mesh (`low`, `high`, `width`), and may have a `total` one,
which includes the discretization error and so holds for the exact PDE.
"""

import math
from collections.abc import Iterator

from reprolab.base.arrays import safe_ratio
from reprolab.questions.accuracy.result import AccuracyResult
from reprolab.questions.propagation.costs import PropagationRun
from reprolab.questions.propagation.result import (
    Interval,
    PropagationResult,
    RareEventSummary,
    Statistic,
)
from reprolab.questions.wording import (
    MAX_LISTED,
    listed,
    quantity_definitions,
    random_inputs,
    rounded,
)

# Both are choices that keep the summary short. The tables have everything.
_MAX_FURTHER_STATISTICS = 3  # of each kind: common probabilities, quantiles, standard deviations
_MAX_INPUTS_LISTED = 3
# Inputs with no solution are mentioned if their probability exceeds this fraction of the estimated
# one, since they could then change its second digit.
MIN_UNSOLVED_FRACTION = 0.01


def singular_quantities(run: PropagationRun) -> set[str]:
    """Return the quantities that grow without bound on finer meshes, like a stress at a corner."""
    accuracy = AccuracyResult.from_metrics(run.metrics)
    return set(accuracy.singular if accuracy else ())


def bounded_means(run: PropagationRun) -> dict[str, Statistic]:
    """Return the means that have a finite interval, except those of singular quantities."""
    singular = singular_quantities(run)
    return {
        name: mean
        for name, mean in sorted(run.result.means.items())
        if name not in singular and mean.half_width < math.inf
    }


def has_total_interval(result: PropagationResult, name: str) -> bool:
    """Return whether the answer gives this quantity's mean for the exact PDE."""
    mean = result.means[name]
    # A constant's total interval is of interest only if refinement changes the constant.
    is_informative = name not in result.is_constant or mean.total_width > 2 * mean.width
    return bool(mean.total) and mean.total_width < math.inf and is_informative


def listed_indices(result: PropagationResult) -> dict[str, dict[str, Interval]]:
    """Return the total Sobol indices that the answer gives, by quantity and ranked input."""
    totals: dict[str, list[tuple[str, Interval]]] = {}
    for quantity, label, indices in result.sensitivity.entries() if result.sensitivity else ():
        if not indices.are_unknown:
            totals.setdefault(quantity, []).append((label, indices.total))
    return {
        quantity: dict(sorted(pairs, key=lambda pair: -pair[1].value)[:_MAX_INPUTS_LISTED])
        for quantity, pairs in list(totals.items())[:MAX_LISTED]
    }


def between(low: float, high: float) -> str:
    """Return "between low and high", with just enough digits to tell the two apart."""
    if not math.isfinite(high - low):
        if math.isfinite(low):
            return f"at least {low:.4g}"
        return f"at most {high:.4g}" if math.isfinite(high) else "unknown"
    digits = _digits_to_tell_apart(low, high)
    return f"between {rounded(low, digits)} and {rounded(high, digits)}"


def _digits_to_tell_apart(low: float, high: float) -> int:
    relative_width = safe_ratio(high - low, max(abs(low), abs(high)))
    return min(2 - math.floor(math.log10(relative_width)), 12) if relative_width else 6


def question(run: PropagationRun) -> Iterator[str]:
    """Yield the sentences that say which statistics were asked for, and under which inputs."""
    quantities = dict(sorted(run.result.quantities.items()))
    kinds = ["mean", "standard deviation"]
    if any(statistics.quantiles for statistics in quantities.values()):
        kinds.append("quantiles")
    inputs = random_inputs(run)
    subject = f"input {inputs[0]} is" if len(inputs) == 1 else f"inputs {listed(inputs)} are"
    names = listed(f'"{name}"' for name in quantities)
    asked = [f"What are the {listed(kinds)} of {names}, if the {subject} random?"]
    events = [
        f"{name} exceeds {threshold}"
        for name, statistics in quantities.items()
        for threshold in sorted(statistics.exceedances, key=float)
    ]
    if len(events) > MAX_LISTED:
        asked.append(f"How probable is it that each of {len(events)} thresholds is exceeded?")
    elif events:
        asked.append(f"How probable is it that {', and that '.join(events)}?")
    if run.result.sensitivity:
        asked.append(
            "Which inputs matter most, by their total Sobol index (the fraction of the variance "
            "that involves the input)?"
        )
    yield from asked
    yield from quantity_definitions(run, quantities)


def answer(run: PropagationRun) -> Iterator[str]:
    """Yield the main statistics, each with its interval and with what that interval refers to."""
    result, singular = run.result, singular_quantities(run)
    for name, threshold, probability, summary in result.small_probabilities():
        if name not in singular:
            yield _small_probability(f"{name} exceeds {threshold}", probability, summary)
    means = bounded_means(run)
    for name in list(means)[:MAX_LISTED]:
        yield from _mean(result, name)
    if unbounded := sorted(result.means.keys() - means.keys() - singular):
        yield f"The mean of {listed(unbounded)} is not known, because it has no finite interval."
    if names := sorted(singular & result.means.keys()):
        yield (
            f"The statistics of {listed(names)} hold only on this mesh, because of a singularity "
            "that grows without bound on finer meshes."
        )
    omitted = ["means"] if len(means) > MAX_LISTED else []
    for kind, sentences in _further_statistics(run).items():
        # A sweep repeats the answer for several cases, so it gives only means and probabilities.
        limit = _MAX_FURTHER_STATISTICS if run.run_count == 1 or kind == "probabilities" else 0
        if len(sentences) > limit:
            omitted.append(kind)
        else:
            yield from sentences
    if omitted:
        yield f'The table "Statistics" (propagation.csv) lists all the {listed(omitted)}.'
    for quantity, indices in listed_indices(result).items():
        ranking = "; ".join(f"{index.value:.2f} for {label}" for label, index in indices.items())
        yield f"The largest total Sobol indices of {quantity} are {ranking}."
    if result.sensitivity and result.sensitivity.is_refused:
        yield "There are no Sobol indices, because some samples have no solution."


def _on_mesh(subject: str, statistic: Statistic, interval: str = "95% interval") -> str:
    value, low, high = statistic.value, statistic.low, statistic.high
    # An estimate at an end of its interval, such as a probability of 0, would mislead.
    if not -math.inf < low < value < high < math.inf:
        return f"{subject} is {between(low, high)} on this mesh ({interval})."
    digits = _digits_to_tell_apart(low, high)
    ends = f"{rounded(low, digits)} to {rounded(high, digits)}"
    return f"{subject} is {rounded(value, digits)} on this mesh ({interval}: {ends})."


def _for_exact_pde(subject: str, ends: tuple[float, float], interval: str = "95% interval") -> str:
    return f"{subject} is {between(*ends)} for the exact PDE ({interval})."


def _interval_name(result: PropagationResult, name: str) -> str:
    is_rough = name in result.rests_on_few_samples or name in result.never_varied
    return "approximate 95% interval" if is_rough else "95% interval"


def _conditional(result: PropagationResult) -> str:
    """Return the start of a sentence about a statistic that leaves out the failed samples."""
    return "Among the samples that have a solution, the" if result.failures else "The"


def _mean(result: PropagationResult, name: str) -> Iterator[str]:
    mean, subject = result.means[name], f"{_conditional(result)} mean of {name}"
    if name in result.is_constant:
        yield f"On this mesh, {name} is {mean.value:.6g} in every sample, up to numerical noise."
    if mean.total and has_total_interval(result, name):
        yield _for_exact_pde(subject, mean.total, _interval_name(result, name))
    elif name in result.never_varied:
        yield f"On this mesh, {name} was {mean.value:.6g} in every sample, but it may vary."
    elif name not in result.is_constant:
        yield _on_mesh(subject, mean, _interval_name(result, name))


def _further_statistics(run: PropagationRun) -> dict[str, list[str]]:
    """Return a sentence for each statistic other than the means and the small probabilities."""
    result = run.result
    start = _conditional(result)
    rare = {(name, threshold) for name, threshold, *_ in result.small_probabilities()}
    means, singular = bounded_means(run), singular_quantities(run)
    probabilities, quantiles, deviations = [], [], []
    for name, statistics in sorted(result.quantities.items()):
        if name in singular:
            continue
        interval = _interval_name(result, name)
        for threshold in sorted(statistics.exceedances, key=float):
            if (name, threshold) not in rare:
                subject = f"The probability that {name} exceeds {threshold}"
                probabilities.append(_on_mesh(subject, statistics.exceedances[threshold], interval))
        if name in result.is_constant or name in result.never_varied:
            continue
        for level in sorted(statistics.quantiles, key=float):
            subject = f"{start} {100 * float(level):.10g}% quantile of {name}"
            quantiles.append(_on_mesh(subject, statistics.quantiles[level], interval))
        if name in means:
            subject = f"{start} standard deviation of {name}"
            deviations.append(_on_mesh(subject, statistics.std, interval))
    return {
        "probabilities": probabilities,
        "quantiles": quantiles,
        "standard deviations": deviations,
    }


def _small_probability(event: str, probability: Statistic, summary: RareEventSummary) -> str:
    """Give a probability from importance sampling, or a bound if its weights were too uneven."""
    subject = f"The probability that {event}"
    if summary.is_trusted:
        interval = "95% interval" if summary.is_complete else "95% interval, which may be too low"
        if probability.total:
            return _for_exact_pde(subject, probability.total, interval)
        return _on_mesh(subject, probability, interval)
    bound = f"plain random samples put it below {probability.high:.2g} on this mesh"
    if probability.total:
        bound += f", and below {max(probability.total[1], probability.high):.2g} for the exact PDE"
    else:
        bound += ", but the discretization error may change it greatly"
    return f"{subject} is not known: {bound}."
