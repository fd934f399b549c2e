"""The verdict on statistics, and their chapter of the report."""

import math
from collections.abc import Iterator

from reprolab.base.arrays import ratio
from reprolab.base.text import duration, percent
from reprolab.questions.accuracy.result import Accuracy, MeshErrors
from reprolab.questions.propagation import figures
from reprolab.questions.propagation.result import Interval, Propagated
from reprolab.report.findings import Block, Chapter, Findings, Picture, Row, Table
from reprolab.study.runs import Answer, best, leaders

type Run = Answer[Propagated]

_STATISTICS = (
    "Each value has a 95% interval, which leaves out the mesh's error. An end that the samples "
    "cannot settle is infinite. q is a quantile, and p> the chance of a greater value. The solves "
    "are those on a fresh stream, besides the training samples and the probes of rare inputs."
)
_COSTS = (
    "Solves and seconds on one core, training included. Plain Monte Carlo's are extrapolated from "
    "the same solves. It is a weak baseline: on smooth problems, scrambled Sobol points with no "
    "network need far fewer, and may be the quickest of all. The error is the worst mean's on this "
    "mesh, in percent: the half-width of its interval, or for the network alone its distance from "
    "our estimate. The mesh's own error comes on top, and the verdict gives it."
)


def report(answers: list[Run]) -> Findings:
    found = Findings(headings={"error": "Error (%)"})
    found.warnings += [run.doubt(doubt) for run in answers for doubt in _doubts(run.result)]
    found.verdict += [run.about(_answer(run)) for run in leaders(answers)]
    found.headline["mean"] = {
        name: mean.value for name, mean in _means(best(answers).result).items()
    }
    rows = [
        {"quantity": name, "statistic": statistic, **interval.row(), "solves": run.result.solves}
        | run.identity
        | ({"caution": "singular"} if name in _singular(run) else {})
        for run in answers
        for name, statistics in run.result.quantities.items()
        for statistic, interval in statistics.by_name().items()
    ]
    costs = [row for run in answers for row in _costs(run)]
    blocks: list[Block] = [
        Picture("propagation_histograms", "Each quantity's distribution.", figures.histograms),
        Table("propagation", "Statistics", _STATISTICS, rows, digits=6),
        Picture(
            "propagation_fields",
            "The state's mean and standard deviation. A vector shows its length.",
            figures.fields,
        ),
        Table("tables/propagation_costs", "What the means cost", _COSTS, costs),
    ]
    for run in leaders(answers):
        if run.training and math.isfinite(_error(_means(run.result))):
            blocks.append(run.about(_of_baselines(run.result)))
    found.chapters.append(Chapter("statistics", "What are the statistics?", blocks))
    return found


def _singular(run: Run) -> set[str]:
    accuracy = Accuracy.from_metrics(run.metrics)
    return set(accuracy.singular if accuracy else ())


def _means(result: Propagated) -> dict[str, Interval]:
    return {name: statistics.mean for name, statistics in result.quantities.items()}


def _error(means: dict[str, Interval]) -> float:
    """The worst half-width, in percent."""
    return 100 * max(ratio(mean.half, abs(mean.value)) for mean in means.values())


def _bias(result: Propagated) -> float:
    """The worst distance of the network's own means, in percent."""
    means = _means(result)
    return 100 * max(
        ratio(abs(alone - means[name].value), abs(means[name].value))
        for name, alone in result.network_alone.items()
    )


def _totals(run: Run) -> tuple[int, float]:
    """Solves and seconds, with the training's."""
    solves = run.trained_on + run.result.solves + (run.result.probes or 0)
    return solves, run.preparation_seconds + run.result.seconds


def _costs(run: Run) -> Iterator[Row]:
    result, error = run.result, _error(_means(run.result))
    ways = {"no network": (*_totals(run), error)}
    if run.training:
        ways = {
            "network and solves": (*_totals(run), error),
            "plain Monte Carlo": (int(result.plain_solves), result.plain_seconds, error),
            "network alone": (run.trained_on, run.preparation_seconds, _bias(result)),
        }
    for way, numbers in ways.items():
        columns = zip(("solves", "seconds", "error"), numbers, strict=True)
        yield {"number": run.number, "method": way, **dict(columns)}


def _answer(run: Run) -> str:
    means, (solves, seconds) = _means(run.result), _totals(run)
    training = "training included" if run.training else "with no network"
    cost = f"{solves:,} solves and {duration(seconds)}, {training}"
    if not (regular := {name: mean for name, mean in means.items() if name not in _singular(run)}):
        return (
            f"The statistics are of singular values, and so of this mesh alone. They took {cost}."
        )
    if not (bounded := {name: mean for name, mean in regular.items() if mean.half < math.inf}):
        return f"No mean has a finite interval after {cost}."
    error, widest = _error(bounded), max(mean.half for mean in bounded.values())
    which = "quantities'" if bounded == means else "other"
    size = percent(error) if error < math.inf else f"±{widest:.2g}"
    known = f"On this mesh, the {which} means are known to {size} (95%), from {cost}."
    return f"{known} {_beside_the_mesh(bounded, MeshErrors.from_metrics(run.metrics))}"


def _doubts(result: Propagated) -> Iterator[str]:
    if not result.reached:
        yield "the budget ran out before the requested error was reached."
    for name, mean in _means(result).items():
        # Earlier releases gave a quantity that never varied an interval of no width.
        if name in result.never_varied or (result.probes is None and mean.half == 0):
            yield (
                f"{name} was {mean.value:.6g} in all {result.solves:,} solves. The chance of "
                f"another value is below {3 / result.solves:.2g} (95%), but it need not be "
                "constant."
            )
        elif not mean.half < math.inf:
            yield f"the solves cannot bound the mean of {name}, which may not even exist."
        elif name in result.rests_on_few:
            yield (
                f"a few rare samples make most of the variance of {name}. Its intervals are "
                "widened for that, and are rough."
            )


def _beside_the_mesh(means: dict[str, Interval], mesh: MeshErrors | None) -> str:
    if mesh is None:
        return "The mesh's own error comes on top: it was not estimated, and may be far larger."
    moves = []
    for name, mean in means.items():
        shift = mesh.quantities[name].mesh_error
        if abs(shift) > max(mean.half, 1e-9 * abs(mean.value)):
            share = f" ({percent(100 * abs(shift / mean.value))})" if mean.value else ""
            moves.append(f"{name} by {shift:+.2g}{share}")
    if not moves:
        return "The mesh's own error comes on top, and is smaller on the samples that tested it."
    whose = "mesh's" if mesh.in_time is None else "discretization's"
    return f"The {whose} own error is larger: {mesh.refinement} moves {', '.join(moves)}."


def _of_baselines(result: Propagated) -> str:
    return (
        f"Plain Monte Carlo would take {result.plain_solves:,.0f} solves and "
        f"{duration(result.plain_seconds)}, but is a weak baseline: on smooth problems, "
        "scrambled Sobol points with no network may be quicker than this study was. The network "
        f"alone is up to {percent(_bias(result))} from the means."
    )
