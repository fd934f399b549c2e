"""Drawing solves and cheap values in rounds, split by their measured variances and their costs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from reprolab.base.arrays import Array, ratio
from reprolab.questions.propagation.estimators import Quantity
from reprolab.questions.propagation.section import Propagation
from reprolab.questions.propagation.tallies import Tally, centres
from reprolab.questions.propagation.unseen import Hints

_PILOT_SOLVES = 128
_MARGIN = 1.1  # aiming past the goal makes stopping depend less on a lucky variance
# Of solves and of predictions in a round: allowances for the unseen shrink faster than variances.
_MOST_GROWTH = 2, 4
_CHUNKS_OF_A_SIZE, _DOUBLINGS = 8, 5


@dataclass(frozen=True)
class Costs:
    ratio: float  # of a solve to a cheap value
    cheap_chunk: int  # the values in a first chunk
    solves_chunk: int = 32


@dataclass(frozen=True)
class Outcome:
    quantities: list[Quantity]
    solved: Tally
    predicted: Tally
    reached: bool


def propagate(
    settings: Propagation,
    costs: Costs,
    edges: Array,
    draw: Callable[[list[range], list[range]], tuple[Tally, Tally]],
    hints: Sequence[Hints] = (),
) -> Outcome:
    """`draw` gives the merged tallies of these chunks of solves and of cheap values.

    Each round asks for the last round's chunks and more. No timing enters, so a seed repeats.
    """
    solves, predictions = float(_PILOT_SOLVES), 2.0 * costs.cheap_chunk
    while True:
        wanted = (
            chunks(solves, costs.solves_chunk, settings.max_solves),
            chunks(predictions, costs.cheap_chunk, settings.max_predictions),
        )
        solved, predicted = draw(*wanted)
        columns = solved["true"].T, solved["control"].T, predicted["powers"], centres(edges), edges
        known = hints or [Hints()] * len(edges)
        quantities = [
            Quantity(*parts) for parts in zip(*columns, predicted["below"], known, strict=True)
        ]
        short = [each for each in quantities if relative_error(each) > settings.relative_error]
        solves, predictions = (some[-1].stop for some in wanted)
        needs = [_needs(each, settings, costs.ratio) for each in short]
        more = [
            min(max([have, *(need[index] for need in needs)]), have * _MOST_GROWTH[index], most)
            for index, (have, most) in enumerate(
                ((solves, settings.max_solves), (predictions, settings.max_predictions))
            )
        ]
        if more == [solves, predictions]:
            return Outcome(quantities, solved, predicted, reached=not short)
        solves, predictions = more


def chunks(count: float, first: int, most: int) -> list[range]:
    """Whole chunks that hold `count` samples. Later ones are larger, to keep the files few."""
    found = [range(min(first, most))]
    while (start := found[-1].stop) < min(count, most):
        size = first * 2 ** min(len(found) // _CHUNKS_OF_A_SIZE, _DOUBLINGS)
        found.append(range(start, min(start + size, most)))
    return found


def relative_error(quantity: Quantity) -> float:
    mean = quantity.mean()
    return ratio(mean.half, abs(mean.value))


def _needs(quantity: Quantity, settings: Propagation, dearer: float) -> tuple[float, float]:
    """The cheapest solves and predictions that reach the goal, or the budget's best use."""
    fit, count, error = quantity.regression, len(quantity.true), relative_error(quantity)
    if math.isinf(error):  # only solves can show what is missing
        return math.inf, 0
    a, b = math.sqrt(fit.of_a_solve + count * quantity.unseen), math.sqrt(fit.of_a_prediction)
    variance = a**2 / count + b**2 / quantity.predictions
    allowed = max(variance * (settings.relative_error / error) ** 2 / _MARGIN, 1e-300)
    solves, predictions = a * (a + b / dearer**0.5) / allowed, b * (b + a * dearer**0.5) / allowed
    if solves > settings.max_solves:  # the predictions make up for it, as far as they can
        left = allowed - a**2 / settings.max_solves
        return solves, b**2 / max(left, a**2 / settings.max_solves / 10)
    if predictions > settings.max_predictions:
        left = allowed - b**2 / settings.max_predictions
        return a**2 / max(left, b**2 / settings.max_predictions / 10), predictions
    return solves, predictions
