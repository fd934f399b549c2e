"""An optimum's chapter of the report."""

from collections.abc import Iterator
from functools import partial

from reprolab.questions.design.optimizers.status import Status
from reprolab.questions.design.optimum import figures, verdict
from reprolab.questions.design.optimum.result import Compared, Value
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


def _ends(value: float, half: float, run: Run) -> Row:
    return {"low": value - half, "high": value + half} if run.result.fresh else {}


def _rows(run: Run) -> Iterator[Row]:
    found, caution = run.result, verdict.caution_of(run.result.best.status)
    rest = {"caution": caution} | run.identity

    def row(name: str, own: Value) -> Row:
        return {"name": name, "value": own.value} | _ends(own.value, own.half, run)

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
    best, texts = run.result.best, [one.text for one in verdict.constraints_of(run)]
    values = {key: bound.value for key, bound in best.constraints.items()}
    broken = sum(bound.is_broken for bound in best.constraints.values())
    ours = Compared(best.status, best.objective.value, best.objective.half, values, broken)
    others = {words: getattr(run.result, name) for name, words in verdict.OTHERS.items()}
    for words, one in ({"ours": ours} | others).items():
        if one is not None:
            yield {
                "design": words,
                "objective": one.objective,
                **_ends(one.objective, one.half, run),
                **dict(zip(texts, one.constraints.values(), strict=True)),
                "caution": verdict.caution_of(one.status) or ("violated" if one.broken else None),
                **run.identity,
            }
