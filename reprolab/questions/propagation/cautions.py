"""The verdict's warnings, each with the table rows that it marks in the `caution` column."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum, auto

from reprolab.base.text import percent
from reprolab.questions.propagation.costs import Run, means_of
from reprolab.questions.propagation.result import Propagated, Searched, Statistic
from reprolab.questions.propagation.verdict import MIN_UNSOLVED, events, is_unknown, singular

INDICES = "indices"  # stands for a quantity's rows of sensitivity.csv among its statistics


class Mark(StrEnum):
    """The values of the `caution` column. A row gets the first that applies to it."""

    SINGULAR = auto()
    UNTRUSTED = auto()
    CONDITIONAL = auto()
    UNSOLVED = auto()
    ROUGH = auto()
    BUDGET = auto()
    DISCRETIZATION = auto()


@dataclass(frozen=True)
class Caution:
    text: str  # empty if another line of the verdict says it
    mark: Mark
    rows: Collection[tuple[str, str]]  # pairs of a quantity and a statistic


def mark_of(cautions: Iterable[Caution], quantity: str, statistic: str) -> dict[str, str | None]:
    """Return the row's `caution` column, which is None if no warning bears on the row."""
    marks = {one.mark for one in cautions if (quantity, statistic) in one.rows}
    return {"caution": next((mark.value for mark in Mark if mark in marks), None)}


def cautions_of(run: Run) -> Iterator[Caution]:
    result = run.result
    yield Caution("", Mark.SINGULAR, _rows_of(result, singular(run) & result.quantities.keys()))
    yield from _of_failures(result)
    if not result.reached:
        short = [(name, "mean") for name in result.short_of_goal or result.quantities]
        text = "the budget ran out before the requested error was reached."
        yield Caution(text, Mark.BUDGET, short)
    for name, mean in means_of(result).items():
        yield from _of_mean(name, mean, result)
    yield from _of_total_intervals(run)
    for name, threshold, probability, searched in events(result):
        row = [(name, f"p>{threshold}")]
        for text, mark in _of_event(f"{name} > {threshold}", probability, searched):
            yield Caution(text, mark, row)
    yield from _of_indices(result)


def _rows_of(result: Propagated, names: Iterable[str]) -> set[tuple[str, str]]:
    return {(name, key) for name in names for key in [*result.quantities[name].by_name(), INDICES]}


def _of_failures(result: Propagated) -> Iterator[Caution]:
    if not (failures := result.failures):
        return
    count = (
        f"{failures.samples:,} of {failures.attempts:,} samples "
        f"({percent(100 * failures.samples / failures.attempts)}) had no solution"
        if failures.samples
        else "some rare inputs had no solution"
    )
    text = (
        f"{count}; see tables/propagation_failures.csv. The means, standard deviations, quantiles "
        "and fields are conditional on a solution existing on this mesh."
    )
    rows = _rows_of(result, result.quantities)
    if probabilities := {row for row in rows if row[1].startswith("p>")}:
        text += (
            " A probability's value counts such inputs as not exceeding the threshold, and the "
            "upper end of its interval counts them as exceeding it."
        )
    yield Caution(text, Mark.CONDITIONAL, rows - probabilities)
    yield Caution("", Mark.UNSOLVED, probabilities)


def _of_mean(name: str, mean: Statistic, result: Propagated) -> Iterator[Caution]:
    solves, rows = result.solves_of_means or result.solves, _rows_of(result, [name])
    # Earlier releases gave a quantity that never varied an interval of no width.
    if name in result.never_varied or (result.probes is None and mean.half == 0):
        text = (
            f"{name} was {mean.value:.6g} in all {solves:,} solves. The chance of another value is "
            f"below {3 / solves:.2g} (95%), but it need not be constant."
        )
        yield Caution(text, Mark.UNTRUSTED, rows)
    elif not mean.half < math.inf:
        text = f"the solves cannot bound the mean of {name}, which may not even exist."
        yield Caution(text, Mark.UNTRUSTED, [(name, key) for key in ("mean", "std", INDICES)])
    elif name in result.rests_on_few:
        text = (
            f"a few rare samples make most of the variance of {name}. Its intervals are widened "
            "for that, and are rough."
        )
        yield Caution(text, Mark.ROUGH, rows)


def _of_total_intervals(run: Run) -> Iterator[Caution]:
    means = means_of(run.result)
    for name, mean in means.items():
        if mean.half < mean.total_width == math.inf and name not in singular(run):
            text = (
                f"{name} does not settle on finer meshes or in shorter steps, so the PDE's own "
                "mean has no interval. Look for a singularity, or refine until it settles."
            )
            yield Caution(text, Mark.DISCRETIZATION, [(name, "mean")])
    rows = [(name, "mean") for name in means]
    rows += [(name, f"p>{threshold}") for name, threshold, *_ in events(run.result)]
    if cause := run.notes.get("unrefined"):
        text = f"there is no interval for the PDE's own answer: {cause}."
        yield Caution(text, Mark.DISCRETIZATION, rows)
    if omitted := run.notes.get("left_out"):
        yield Caution(omitted, Mark.DISCRETIZATION, rows)


def _of_event(event: str, probability: Statistic, searched: Searched) -> Iterator[tuple[str, Mark]]:
    if not (searched.regions or probability.value):
        text = (
            f"no input with {event} was found, out to 9 standard deviations along the gradients. "
            "It may be impossible on this mesh, but a search is no proof."
        )
        yield text, Mark.UNTRUSTED
    elif not searched.is_trusted:
        text = (
            f"the weights for {event} cannot be trusted: a few samples make most of the estimate, "
            f"{probability.value:.2g}, which may be far too low."
        )
        yield text, Mark.UNTRUSTED
    elif not searched.reached:
        yield f"the budget ran out before the chance of {event} reached its error.", Mark.BUDGET
    if not searched.is_complete:
        text = (
            f"the search for {event} had to stop while it was still finding failure regions, so "
            "the chance may be higher than its interval."
        )
        yield text, Mark.UNTRUSTED
    if searched.unsolved > MIN_UNSOLVED * probability.value:
        text = (
            f"inputs with a chance of up to {searched.unsolved:.2g} could not be solved for "
            f"{event}. The value counts them as safe, and the interval's upper end as failing."
        )
        yield text, Mark.UNSOLVED


def _of_indices(result: Propagated) -> Iterator[Caution]:
    if not (found := result.sensitivity):
        return
    if found.is_refused:
        text = (
            "propagation.sensitivity is refused: Sobol indices need independent inputs, and the "
            "inputs that have a solution are not independent. Narrow the inputs' distributions "
            "until every sample has a solution."
        )
        yield Caution(text, Mark.UNTRUSTED, ())
        return
    if not found.reached:
        text = "the budget ran out before the Sobol indices reached their error."
        yield Caution(text, Mark.BUDGET, [(name, INDICES) for name in result.quantities])
    for name in dict.fromkeys(one[0] for one in found.by_name() if is_unknown(one[2])):
        text = f"the Sobol indices of {name} are unknown: its variance may be 0, or infinite."
        yield Caution(text, Mark.UNTRUSTED, [(name, INDICES)])
    for name in sorted(result.quantities.keys() - {one[0] for one in found.by_name()}):
        yield Caution(f"{name} has no Sobol indices, as it is constant.", Mark.UNTRUSTED, ())
