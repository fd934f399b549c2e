"""An optimum's chapter of the report."""

from collections.abc import Iterator
from functools import partial

from reprolab.questions.design.optimizers.status import Status
from reprolab.questions.design.optimum import figures, verdict
from reprolab.questions.design.optimum.result import Value
from reprolab.questions.design.optimum.verdict import Run
from reprolab.report.findings import Block, Chapter, Findings, Picture, Row, Table

_DESIGN = (
    "By true solves on this mesh. With random inputs, low and high are a 95% interval from solves "
    "that the search has not seen. A multiplier is what the objective gains if its limit is "
    "loosened, for each unit. A caution marks a design that is no optimum, or a constraint that "
    "holds on this mesh only."
)
_COMPARED = "Each design's objective and constraints, by the same true solves."
_MOST_SAID = 8  # cases that the verdict speaks of


def report(answers: list[Run]) -> Findings:
    found, shown = Findings(), min(answers, key=lambda run: run.result.rank)
    found.warnings += [run.doubt(doubt) for run in answers for doubt in verdict.doubts(run)]
    for run in answers if len(answers) <= _MOST_SAID else [shown]:
        found.verdict += map(run.about, verdict.sentences(run))
    if is_optimum := shown.result.best.status == Status.CONVERGED:
        found.headline["objective"] = shown.result.best.objective.value
    subject = "The optimum" if is_optimum else "The best design that was tried, which is no optimum"
    rows = [row for run in answers for row in _rows(run)]
    compared = [
        row for run in answers if run.result.nominal or run.result.plain for row in _compared(run)
    ]
    blocks: list[Block] = [
        Picture(
            "design",
            shown.about(f"{subject}, with its state at nominal inputs."),
            partial(figures.designs, shown.number),
        ),
        Table("design", "Design", _DESIGN, rows, digits=6),
        Table("tables/designs_compared", "Designs compared", _COMPARED, compared, digits=5),
        Picture(
            "design_history",
            shown.about("Every design that the search tried, by its own estimate at the time."),
            partial(figures.history, shown.number),
        ),
    ]
    found.chapters.append(Chapter("optimum", "What is the best design?", blocks))
    return found


def _interval(value: float, half: float, run: Run) -> Row:
    ends = (value - half, value + half) if run.result.fresh else (None, None)
    return {"value": value} | dict(zip(("low", "high"), ends, strict=True))


def _rows(run: Run) -> Iterator[Row]:
    found, caution = run.result, verdict.caution_of(run.result.best.status)
    rest = {"caution": caution} | run.identity

    def row(name: str, own: Value) -> Row:
        return {"name": name} | _interval(own.value, own.half, run)

    yield row("objective", found.best.objective) | rest
    constraints, coarse = verdict.constraints_of(run), verdict.coarse_constraints(run)
    for at, (key, bound) in enumerate(found.best.constraints.items()):
        holding = None if caution else "active" if found.active[key] else "inactive"
        yield row(constraints[at].text, bound) | {
            "limit": bound.limit,
            "state": "violated" if bound.is_broken else holding,
            "multiplier": None if caution else found.multipliers[key] + 0.0,
            **rest,
            "caution": caution or ("mesh" if at in coarse else None),
        }
    for key, variable in found.variables.items():
        name, _, index = key.partition("/")
        yield {"name": f"{name}[{int(index)}]" if index else name, "value": variable.value} | rest


def _compared(run: Run) -> Iterator[Row]:
    ours, texts = run.result.best, [one.text for one in verdict.constraints_of(run)]
    values = [bound.value for bound in ours.constraints.values()]
    designs = [("ours", ours.objective.value, ours.objective.half, values, ours.status)]
    for name, words in verdict.OTHERS.items():
        if other := getattr(run.result, name):
            designs.append(
                (words, other.objective, other.half, [*other.constraints.values()], other.status)
            )
    for words, objective, half, values, status in designs:
        row = {"design": words} | _interval(objective, half, run)
        row = {"objective" if key == "value" else key: cell for key, cell in row.items()}
        row |= dict(zip(texts, values, strict=True))
        yield row | {"caution": verdict.caution_of(status)} | run.identity
