"""The sentences of a propagation's summary that say how far its statistics can be trusted.

They cover the sampling error, the discretization error and the role of the network. `verdict.py`
has the question and the answer, and explains the terms.
"""

import math
from collections.abc import Iterator

from reprolab.base.text import format_percent
from reprolab.questions.accuracy.error_scale import is_negligible
from reprolab.questions.accuracy.result import DiscretizationResult
from reprolab.questions.propagation.costs import PropagationRun, worst_error_percent
from reprolab.questions.propagation.result import PropagationResult, RareEventSummary, Statistic
from reprolab.questions.propagation.verdict import (
    MIN_UNSOLVED_FRACTION,
    between,
    bounded_means,
    has_total_interval,
    listed_indices,
    singular_quantities,
)
from reprolab.questions.wording import counted, listed

_ROUND_OFF_RATIO = 1e-9  # ten times the PDE solver's default tolerance
# What narrows an interval, by the largest of its errors.
_REMEDIES = {
    "sampling": "more samples",
    "the mesh": "a finer mesh",
    "the time step": "shorter time steps",
}


def sentences(run: PropagationRun) -> Iterator[str]:
    """Yield what the intervals include, what limits them, and what they rest on."""
    result, means = run.result, bounded_means(run)
    varying = {name: mean for name, mean in means.items() if name not in result.is_constant}
    totals = [name for name in means if has_total_interval(result, name)]
    events = _trusted_events(run)
    if totals or any(probability.total for _, probability, _ in events):
        exception = ", apart from what the warning names" if run.notes.get("left_out") else ""
        yield (
            "Intervals for the exact PDE include the sampling error and the discretization error"
            f"{exception}. Those on this mesh include only the sampling error."
        )
    elif varying or events:
        yield "The intervals include the sampling error, but not the discretization error."
    for event, probability, summary in events:
        yield _limit_of_probability(event, probability, summary)
    if totals:
        yield from _exact_means(run, totals)
        yield from _limits_of_means(result, totals)
    elif varying and not result.discretization:
        yield from _discretization_error(run, varying)
    if varying:
        yield _sampling_error(run, varying)
    if indices := [index for group in listed_indices(result).values() for index in group.values()]:
        error = max(index.width for index in indices) / 2
        yield (
            f"The Sobol indices above hold on this mesh, to within ±{error:.2g} (95%). They "
            "include interactions, and so may add up to more than 1."
        )
    solves = counted(result.solves, "finite element solve")
    if result.coarser_solves:
        solves += f" on this mesh and {result.coarser_solves:,.0f} on a coarser one"
    if rare := sum(summary.solves for summary in result.rare_events.values()):
        solves += f", {rare:,.0f} of them for small probabilities alone"
    if run.training:
        control = "the network"
        if result.corrected_predictions:
            control += ", improved by the reduced corrector,"
        yield (
            f"The statistics rest on {solves}, with {control} as a control variate. Its errors "
            "can widen the intervals, but do not bias them."
        )
    else:
        yield f"The statistics rest on {solves}, with no network."


def details(run: PropagationRun) -> Iterator[str]:
    """Yield a paragraph for the chapter on how each small probability was estimated."""
    for event, probability, summary in _trusted_events(run):
        estimate = between(probability.low, probability.high)
        if summary.unsolved > MIN_UNSOLVED_FRACTION * probability.value:
            estimate += ", allowing for inputs with no solution"
        yield (
            f"On this mesh, the probability that {event} is {estimate} (95% interval). Importance "
            f"sampling took {summary.solves:,.0f} of the solves, and found "
            f"{counted(summary.regions, 'separate region')} of inputs in which that happens."
        )


def _trusted_events(run: PropagationRun) -> list[tuple[str, Statistic, RareEventSummary]]:
    singular = singular_quantities(run)
    return [
        (f"{name} exceeds {threshold}", probability, summary)
        for name, threshold, probability, summary in run.result.small_probabilities()
        if summary.is_trusted and name not in singular
    ]


def _limit_of_probability(event: str, probability: Statistic, summary: RareEventSummary) -> str:
    """`summary.unsolved` bounds the probability of inputs with no solution."""
    subject = f"the probability that {event}"
    if not probability.total:
        return f"The discretization error may greatly change {subject}."
    if summary.unsolved > 2 * (probability.value - probability.low):
        source = "inputs with no solution"
        remedy = (
            "only a tighter bound on those, as from a larger propagation.max_solves in the spec,"
        )
    elif probability.total_width < 2 * probability.width:
        source = "sampling"
        remedy = "more solves"
        if summary.reached:
            remedy = "a lower propagation.probability_error in the spec"
    else:
        source, remedy = "the discretization", "refinement"
    return f"The error of {subject} comes mostly from {source}, so {remedy} would reduce it."


def _exact_means(run: PropagationRun, names: list[str]) -> Iterator[str]:
    """Name the means that refinement did not change, although it changes the solution field."""
    result, field_errors = run.result, DiscretizationResult.from_metrics(run.metrics)
    exact = [
        name
        for name in names
        if (bounds := result.discretization[name]).of_mesh + bounds.of_steps
        <= _ROUND_OFF_RATIO * result.reference_size(name)
    ]
    if exact and field_errors and not is_negligible(field_errors):
        yield (
            f"No discretization error was detected in the mean of {listed(exact)}, although the "
            "solution field as a whole has one. A finer mesh would not improve that mean."
        )


def _limits_of_means(result: PropagationResult, names: list[str]) -> Iterator[str]:
    """Name the largest part of each total interval, and its remedy."""
    names_by_source: dict[str, list[str]] = {}
    for name in names:
        errors = {
            "sampling": result.means[name].half_width,
            "the mesh": result.discretization[name].of_mesh,
            "the time step": result.discretization[name].of_steps,
        }
        names_by_source.setdefault(max(errors, key=errors.__getitem__), []).append(name)
    for source, group in names_by_source.items():
        subject = f"the mean{'s' if len(group) > 1 else ''} of {listed(group)}"
        yield (
            f"The error of {subject} comes mostly from {source}, so {_REMEDIES[source]} would "
            "reduce it."
        )


def _sampling_error(run: PropagationRun, means: dict[str, Statistic]) -> str:
    result = run.result
    worst = max(means, key=lambda name: worst_error_percent(result, [name]))
    percent = worst_error_percent(result, [worst])
    size = _size_without_offset(run, worst) if worst in result.reference_sizes else "that mean"
    # A mean near zero has no meaningful relative error.
    relative = f"{format_percent(percent)} of {size}" if percent < 100 else f"more than {size}"
    error = f"±{means[worst].half_width:.2g} (95%), which is {relative}"
    if len(means) == 1:
        return f"Sampling alone leaves the mean of {worst} uncertain by {error}."
    return f"The mean of {worst} has the largest relative sampling error: {error}."


def _size_without_offset(run: PropagationRun, name: str) -> str:
    """Name the size to which the relative error of a mean with an offset, like 300 K, refers."""
    size, mean = run.result.reference_size(name), run.result.means[name].value
    estimates = DiscretizationResult.from_metrics(run.metrics)
    offset = estimates.quantities[name].offset if estimates else None
    # The two disagree if the offset is random, or if the mean is very close to it.
    if offset and math.isclose(abs(mean - offset), size, rel_tol=0.01):
        return f"{size:.3g}, the distance of that mean from its constant offset of {offset:.6g}"
    return f"{size:.3g}, the quantity's typical size without its offset"


def _discretization_error(run: PropagationRun, means: dict[str, Statistic]) -> Iterator[str]:
    """Compare the sampling error with the accuracy check's discretization error."""
    estimates = DiscretizationResult.from_metrics(run.metrics)
    # The note says why no sample could be solved on a finer mesh.
    if estimates is None or run.notes.get("unrefined"):
        yield "The discretization error of the means was not estimated, and may be far larger."
        return
    changes = []
    for name, mean in means.items():
        change, size = estimates.quantities[name].mesh_error, run.result.reference_size(name)
        if abs(change) > max(mean.half_width, _ROUND_OFF_RATIO * size):
            percent = 100 * abs(change) / size if size else math.inf
            relative = f" ({format_percent(percent)})" if percent < 100 else ""
            changes.append(f"{name} by {change:+.2g}{relative}")
    if changes:
        yield (
            "The discretization error is larger than the sampling error: "
            f"{estimates.finer_discretization_words} moves {listed(changes)}."
        )
    else:
        yield "On a few test samples, the discretization error was below the means' sampling error."
