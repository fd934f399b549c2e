"""What the statistics cost, beside the best method that has no network."""

import math
from collections.abc import Iterable, Iterator, Sequence

from reprolab.base.arrays import ratio
from reprolab.base.text import duration, percent
from reprolab.questions.propagation.result import Propagated, Statistic
from reprolab.report.findings import Row, Table
from reprolab.study.runs import Answer

type Run = Answer[Propagated]

_CAPTION = (
    "Solves on this mesh and seconds on one core, training included. With no network, the method "
    "is the same: scrambled Sobol points, and a coarser mesh where that pays. Its cost is "
    "extrapolated from our samples, to about a factor of two, unless a case of the study measures "
    "it. Plain Monte Carlo's is for the means alone. The error is the worst mean's on this mesh, "
    "in percent of the mean less its offset: the half-width of its interval, or for the network "
    "alone its distance from ours."
)
_CLEAR = 2  # the factor by which an extrapolated cost may be off
_ASKED = ("propagation.", "evaluation.quantities.")


def means_of(result: Propagated) -> dict[str, Statistic]:
    return {name: statistics.mean for name, statistics in result.quantities.items()}


def error_of(result: Propagated, names: Iterable[str]) -> float:
    """Return the worst half-width of these means, in percent. A constant has no sampling error."""
    means, varying = means_of(result), set(names) - result.is_constant.keys()
    return 100 * max((ratio(means[name].half, result.size_of(name)) for name in varying), default=0)


def totals(run: Run) -> tuple[int, float]:
    """Solves and seconds, with the training's."""
    failed = run.result.failures.samples if run.result.failures else 0
    solves = run.trained_on + run.result.solves + (run.result.probes or 0) + failed
    return solves, run.preparation_seconds + run.result.seconds


def table(answers: list[Run]) -> Table:
    rows = [row for run in answers for row in _rows(run, answers)]
    return Table("tables/propagation_costs", "What the statistics cost", _CAPTION, rows)


def spent(run: Run) -> str:
    (solves, seconds), result = totals(run), run.result
    others = {"coarser": result.coarser, "finer": result.finer}
    more = " and ".join(f"{count:,.0f} {kind}" for kind, count in others.items() if count)
    training = "training included" if run.training else "with no network"
    counted = f"{solves:,} solves (and {more} ones)" if more else f"{solves:,} solves"
    return f"{counted} in {duration(seconds)}, {training}"


def worth(run: Run, answers: Sequence[Run]) -> Iterator[str]:
    """Whether the network paid."""
    if measured := _twin(run, answers):
        (solves, seconds), clear = totals(measured), 1.2
        cost = (
            f"case {measured.number} took {duration(seconds)}, with {solves:,} solves on this mesh"
        )
    elif guess := run.result.no_network:
        seconds, clear = guess.seconds, _CLEAR
        solves_there = f"{guess.solves:,.0f} solves on this mesh"
        cost = f"it would take about {duration(seconds)}, with {solves_there}"
    else:
        return
    gain = seconds / totals(run)[1]
    if gain < 1:
        yield f"`network: {{kind: none}}` would have been cheaper: {cost}."
    elif gain < clear:
        yield f"The network gained little or nothing: without it, {cost}."
    else:
        yield f"The network paid, by a factor of about {gain:.2g}: without it, {cost}."


def of_network_alone(run: Run) -> Iterator[str]:
    if run.training and math.isfinite(error_of(run.result, run.result.quantities)):
        yield f"The network alone is up to {percent(_bias(run.result))} from the means."


def _twin(run: Run, answers: Sequence[Run]) -> Run | None:
    """A case with no network that asks the same of the same problem, and got there."""

    def asked(one: Run) -> tuple[str, dict[str, str]]:
        return one.problem, {key: at for key, at in one.params.items() if key.startswith(_ASKED)}

    def reached(one: Run) -> bool:
        return one.result.reached and (not one.result.sensitivity or one.result.sensitivity.reached)

    twins = (other for other in answers if not other.training and asked(other) == asked(run))
    return next(filter(reached, twins), None) if run.training else None


def _bias(result: Propagated) -> float:
    """The worst distance of the network's own means, in percent."""
    means = means_of(result)
    distances = (
        ratio(abs(alone - means[name].value), result.size_of(name))
        for name, alone in result.network_alone.items()
        if name not in result.is_constant
    )
    return 100 * max(distances, default=0)


def _rows(run: Run, answers: Sequence[Run]) -> Iterator[Row]:
    result, error = run.result, error_of(run.result, run.result.quantities)
    ways = {"network and solves" if run.training else "no network": (*totals(run), error)}
    if (guess := result.no_network) and not _twin(run, answers):
        ways["no network, extrapolated"] = int(guess.solves), guess.seconds, error
    if run.training:
        ways["plain Monte Carlo"] = int(result.plain_solves), result.plain_seconds, error
        ways["network alone"] = run.trained_on, run.preparation_seconds, _bias(result)
    for way, numbers in ways.items():
        columns = zip(("solves", "seconds", "error"), numbers, strict=True)
        yield {"number": run.number, "method": way, **dict(columns)}
