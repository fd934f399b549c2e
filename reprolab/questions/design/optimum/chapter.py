"""An optimum's chapter of the report."""

from collections.abc import Iterator
from functools import partial

from reprolab.questions.design.optimizers.status import Status
from reprolab.questions.design.optimum import figures, verdict
from reprolab.questions.design.optimum.result import Compared, Value
from reprolab.questions.design.optimum.verdict import Caution, Run
from reprolab.report.findings import Block, Chapter, Findings, Picture, Row, Table
from reprolab.study.failure_notes import failures_in_notes

_DESIGN = (
    "By true solves on this mesh. With random inputs, low and high are a 95% interval from solves "
    "that the search has not seen. A multiplier is what the objective gains if its limit is "
    "loosened, for each unit. A caution names the verdict's warnings that bear on a row."
)
_COMPARED = "Each design's objective and constraints, by the same true solves."
_FAILURES = "These samples of the design were left out, as solver.failures allows."
_MOST_SAID = 8  # cases that the verdict speaks of


def report(answers: list[Run]) -> Findings:
    found, shown = Findings(), min(answers, key=lambda run: run.result.rank)
    found.warnings += [run.doubt(one.warning) for run in answers for one in verdict.cautions(run)]
    for run in answers if len(answers) <= _MOST_SAID else [shown]:
        found.verdict += map(run.about, verdict.sentences(run))
    if is_optimum := shown.result.best.status == Status.CONVERGED:
        found.headline["objective"] = shown.result.best.objective.value
    subject = "The optimum" if is_optimum else "The best design that was tried, which is no optimum"
    rows = [row for run in answers for row in _rows(run)]
    compared = [
        row for run in answers if run.result.nominal or run.result.plain for row in _compared(run)
    ]
    failures = [row for run in answers for row in _failures(run)]
    blocks: list[Block] = [
        Picture(
            "design",
            shown.about(f"{subject}, with its state at nominal inputs."),
            partial(figures.designs, shown.number),
        ),
        Table("design", "Design", _DESIGN, rows, digits=6),
        Table("tables/designs_compared", "Designs compared", _COMPARED, compared, digits=5),
        Table("tables/design_failures", "Failed samples of the design", _FAILURES, failures),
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


def _marks(cautions: list[Caution], subject: str, *more: str | None) -> str | None:
    labels = [*(one.label for one in cautions if one.marks(subject)), *more]
    return ", ".join(dict.fromkeys(filter(None, labels))) or None


def _rows(run: Run) -> Iterator[Row]:
    found, cautions = run.result, list(verdict.cautions(run))
    is_optimum = found.best.status == Status.CONVERGED

    def row(name: str, own: Value) -> Row:
        return {"name": name, "value": own.value} | _ends(own.value, own.half, run)

    def rest(subject: str) -> Row:
        return {"caution": _marks(cautions, subject)} | run.identity

    yield row(verdict.OBJECTIVE, found.best.objective) | rest(verdict.OBJECTIVE)
    constraints = zip(verdict.constraints_of(run), found.best.constraints.items(), strict=True)
    for constraint, (key, bound) in constraints:
        holding = ("active" if found.active[key] else "inactive") if is_optimum else None
        yield row(constraint.text, bound) | {
            "limit": bound.limit,
            "state": "violated" if bound.is_broken else holding,
            "multiplier": found.multipliers[key] + 0.0 if is_optimum else None,
            **rest(constraint.text),
        }
    for key, variable in found.variables.items():
        name, _, index = key.partition("/")
        label = f"{name}[{int(index)}]" if index else name
        yield {"name": label, "value": variable.value} | rest(name)


def _failures(run: Run) -> Iterator[Row]:
    own = {name: text for name, text in run.notes.items() if name.startswith("failures.design.")}
    for sample in failures_in_notes(own):
        yield {
            "sample": sample.label,
            "inputs": sample.inputs,
            "cause": sample.cause,
        } | run.identity


def _compared(run: Run) -> Iterator[Row]:
    best, texts = run.result.best, [one.text for one in verdict.constraints_of(run)]
    values = {key: bound.value for key, bound in best.constraints.items()}
    broken = sum(bound.is_broken for bound in best.constraints.values())
    ours = Compared(best.status, best.objective.value, best.objective.half, values, broken)
    others = {words: getattr(run.result, name) for name, words in verdict.OTHERS.items()}
    cautions = list(verdict.cautions(run))
    shared = [one for one in cautions if one.label in ("singular", "sparse")]
    for words, one in ({"ours": ours} | others).items():
        if one is not None:
            yield {
                "design": words,
                "objective": one.objective,
                **_ends(one.objective, one.half, run),
                **dict(zip(texts, one.constraints.values(), strict=True)),
                "caution": _marks(
                    cautions if one is ours else shared,
                    verdict.OBJECTIVE,
                    verdict.caution_of(one.status) or ("violated" if one.broken else None),
                    "conditional" if one.failed else None,
                ),
                **run.identity,
            }
