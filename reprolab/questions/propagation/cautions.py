"""Warnings about a propagation's statistics, each with the table rows that it concerns.

A warning's text opens the report, and is printed when the study ends. Its short *mark* goes
into the `caution` column of the CSV files, so that a number cannot be copied without its warning. A
*run* is one case of the study, as MLflow tracks it. A *total* interval is one that includes the
discretization error.

A propagation estimates statistics of quantities of interest under random inputs. `reached` says
whether an estimate met its *goal*, the requested error, within the *budget* of solves.
"""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum, auto

from reprolab.base.text import format_percent
from reprolab.questions.propagation.costs import PropagationRun
from reprolab.questions.propagation.result import PropagationResult, RareEventSummary, Statistic
from reprolab.questions.propagation.verdict import MIN_UNSOLVED_FRACTION, singular_quantities

INDICES = "indices"  # as the name of a statistic: all of a quantity's rows in sensitivity.csv

type RowKey = tuple[str, str]  # a quantity and a statistic, such as ("drag", "q0.05")


class Mark(StrEnum):
    """The values of the `caution` column. A row gets the first that applies to it."""

    SINGULAR = auto()
    UNTRUSTED = auto()
    CONDITIONAL = auto()
    UNSOLVED = auto()
    ROUGH = auto()
    BUDGET = auto()
    DISCRETIZATION = auto()


MEANINGS: dict[str, str] = {  # for the tables' captions
    Mark.SINGULAR: "the quantity grows without bound on finer meshes",
    Mark.UNTRUSTED: "the interval may be wrong, or is infinite",
    Mark.CONDITIONAL: "the statistic leaves out the samples that have no solution",
    Mark.UNSOLVED: "the interval's upper end counts inputs with no solution as exceedances",
    Mark.ROUGH: "a few rare samples make most of the variance",
    Mark.BUDGET: "the budget of solves ran out before the requested accuracy was reached",
    Mark.DISCRETIZATION: "the interval for the exact PDE is missing, infinite or incomplete",
}


@dataclass(frozen=True)
class Caution:
    """One warning. Its `text` is empty if another warning already says it."""

    text: str
    mark: Mark
    rows: Collection[RowKey]


def caution_column(
    cautions: Iterable[Caution], quantity: str, statistic: str
) -> dict[str, str | None]:
    """Return one row's `caution` column, which is None if no warning concerns the row."""
    marks = {caution.mark for caution in cautions if (quantity, statistic) in caution.rows}
    return {"caution": next((mark.value for mark in Mark if mark in marks), None)}


def cautions_of(run: PropagationRun) -> Iterator[Caution]:
    """Yield all warnings about the run's statistics."""
    result = run.result
    singular = singular_quantities(run) & result.quantities.keys()
    yield Caution("", Mark.SINGULAR, _all_rows(result, singular))
    yield from _about_failed_samples(result)
    if not result.reached:
        text = (
            "the budget ran out before the means reached the requested accuracy, so their "
            "intervals are wider than asked. Raise propagation.max_solves, or accept a larger "
            "propagation.relative_error."
        )
        # Mark the means that missed their goal, or all of them if the result names none.
        rows = [(name, "mean") for name in result.short_of_goal or result.quantities]
        yield Caution(text, Mark.BUDGET, rows)
    for name, mean in result.means.items():
        yield from _about_mean(name, mean, result)
    yield from _about_total_intervals(run)
    # These are the probabilities of rare events, which importance sampling has estimated.
    for name, threshold, probability, summary in result.small_probabilities():
        for text, mark in _about_rare_event(f"{name} > {threshold}", probability, summary):
            yield Caution(text, mark, [(name, f"p>{threshold}")])
    yield from _about_indices(result)


def _all_rows(result: PropagationResult, names: Iterable[str]) -> set[RowKey]:
    return {
        (name, statistic)
        for name in names
        for statistic in [*result.quantities[name].by_name(), INDICES]
    }


def _about_failed_samples(result: PropagationResult) -> Iterator[Caution]:
    counts = result.failures
    if not counts:
        return
    subject = "some rare inputs"  # if only solves that were aimed at the tails failed
    if counts.samples:  # the number that failed, of `counts.attempts`
        fraction = format_percent(100 * counts.samples / counts.attempts)
        subject = f"{counts.samples:,} of {counts.attempts:,} samples ({fraction})"
    text = (
        f"{subject} had no solution; see tables/propagation_failures.csv. The means, standard "
        "deviations, quantiles and fields are conditional on a solution existing on this mesh."
    )
    rows = _all_rows(result, result.quantities)
    probabilities = {(name, statistic) for name, statistic in rows if statistic.startswith("p>")}
    if probabilities:
        text += (
            " A probability's value counts such inputs as not exceeding the threshold, and the "
            "upper end of its interval counts them as exceeding it."
        )
    yield Caution(text, Mark.CONDITIONAL, rows - probabilities)
    yield Caution("", Mark.UNSOLVED, probabilities)


def _about_mean(name: str, mean: Statistic, result: PropagationResult) -> Iterator[Caution]:
    # Releases before 0.3 made no probes (extra solves at rare inputs), so `probes` is None. They
    # gave a quantity that never varied an interval of zero width.
    never_varied = name in result.never_varied or (result.probes is None and mean.half_width == 0)
    if never_varied:
        solves = result.solves_of_means or result.solves
        # The bound is the rule of three: an event not seen in n samples has a probability < 3 / n.
        text = (
            f"{name} was {mean.value:.6g} in all {solves:,} solves, but it need not be constant. "
            f"The probability of another value is below {3 / solves:.2g} (95%). To look for rarer "
            "values, give propagation.exceedance and propagation.probability_error."
        )
        yield Caution(text, Mark.UNTRUSTED, _all_rows(result, [name]))
    elif not mean.half_width < math.inf:
        text = (
            f"the solves cannot bound the mean of {name}, which may not even exist. Use its "
            "quantiles instead, or give the inputs lighter tails."
        )
        yield Caution(text, Mark.UNTRUSTED, [(name, "mean"), (name, "std"), (name, INDICES)])
    elif name in result.rests_on_few_samples:
        text = (
            f"a few rare samples make most of the variance of {name}. Its intervals are widened "
            "for that, but are only approximate. Check them with a lower "
            "propagation.relative_error, which draws more samples."
        )
        yield Caution(text, Mark.ROUGH, _all_rows(result, [name]))


def _about_total_intervals(run: PropagationRun) -> Iterator[Caution]:
    means = run.result.means
    for name, mean in means.items():
        diverges = mean.half_width < math.inf and mean.total_width == math.inf
        if diverges and name not in singular_quantities(run):
            steps = " or with shorter time steps" if "time.end" in run.params else ""
            text = (
                f"the mean of {name} has no interval for the exact PDE. Either a rare, extreme "
                f"input had no solution on a finer mesh, or {name} does not converge on finer "
                f"meshes{steps}. Look for inputs near which the problem breaks down, or for a "
                "singularity."
            )
            yield Caution(text, Mark.DISCRETIZATION, [(name, "mean")])
    rows = [(name, "mean") for name in means]
    rows += [(name, f"p>{threshold}") for name, threshold, *_ in run.result.small_probabilities()]
    # These two notes say why there are no total intervals, and what the total intervals omit.
    if cause := run.notes.get("unrefined"):
        text = f"no interval includes the discretization error: {cause}."
        yield Caution(text, Mark.DISCRETIZATION, rows)
    if omission := run.notes.get("left_out"):
        yield Caution(omission, Mark.DISCRETIZATION, rows)


def _about_rare_event(
    event: str, probability: Statistic, summary: RareEventSummary
) -> Iterator[tuple[str, Mark]]:
    # `regions` counts the separate regions of inputs in which the event was found to occur.
    if not (summary.regions or probability.value):
        text = (
            f"no input with {event} was found, although the search went out to 9 standard "
            "deviations of the inputs. The event may be impossible on this mesh, but a search "
            "cannot prove that. Check the threshold and its unit."
        )
        yield text, Mark.UNTRUSTED
    elif not summary.is_trusted:
        text = (
            f"the estimate {probability.value:.2g} for the probability of {event} cannot be "
            "trusted, and may be far too low: a few samples have most of the importance weights. "
            "Use only the upper end of its interval, or raise propagation.max_solves."
        )
        yield text, Mark.UNTRUSTED
    elif not summary.reached:
        text = (
            f"the budget ran out before the probability of {event} reached the requested "
            "accuracy, so its interval is wider than asked. Raise propagation.max_solves, or "
            "accept a larger propagation.probability_error."
        )
        yield text, Mark.BUDGET
    if not summary.is_complete:
        text = (
            f"the search for {event} had to stop while it was still finding new regions of such "
            "inputs, so the probability may lie above its interval. Try a larger "
            "propagation.max_solves."
        )
        yield text, Mark.UNTRUSTED
    # `unsolved` bounds the probability of the inputs for which the PDE could not be solved.
    if summary.unsolved > MIN_UNSOLVED_FRACTION * probability.value:
        text = (
            f"inputs with a probability of up to {summary.unsolved:.2g} could not be solved for "
            f"{event}. The value counts them as not exceeding the threshold, and the upper end of "
            "the interval counts them as exceeding it."
        )
        yield text, Mark.UNSOLVED


def _about_indices(result: PropagationResult) -> Iterator[Caution]:
    sensitivity = result.sensitivity
    if not sensitivity:
        return
    if sensitivity.is_refused:
        text = (
            "propagation.sensitivity is refused: Sobol indices need independent inputs, and the "
            "inputs that have a solution are not independent. Narrow the inputs' distributions "
            "until every sample has a solution."
        )
        yield Caution(text, Mark.UNTRUSTED, ())
        return
    if not sensitivity.reached:
        text = (
            "the budget ran out before the Sobol indices reached the requested accuracy, so their "
            "intervals are wider than asked. Raise propagation.max_solves, or give a larger "
            "half-width as propagation.sensitivity."
        )
        yield Caution(text, Mark.BUDGET, [(name, INDICES) for name in result.quantities])
    entries = list(sensitivity.entries())  # each is a quantity, an input and its Sobol indices
    for name in dict.fromkeys(name for name, _, indices in entries if indices.are_unknown):
        text = (
            f"the Sobol indices of {name} are unknown, because its variance may be 0 or infinite."
        )
        yield Caution(text, Mark.UNTRUSTED, [(name, INDICES)])
    for name in sorted(result.quantities.keys() - {name for name, _, _ in entries}):
        yield Caution(f"{name} has no Sobol indices, because it is constant.", Mark.UNTRUSTED, ())
