"""The verdict on designs, and their chapter of the report."""

from functools import partial

from reprolab.base.text import percent
from reprolab.questions.design.paper import figures
from reprolab.questions.design.paper.result import Minimizers, Previous
from reprolab.report.findings import Block, Chapter, Findings, Folded, Picture, Row, Table
from reprolab.study.runs import Answer

_WAYS = {
    "true": "true solves",
    "nn": "plain",
    "corrected": "corrected",
    "previous": "no network",
    "uniform": "uniform",
}
_COLUMNS = {
    "design": "Design error, {} (%)",
    "state": "State error, {} (%)",
    "compliance": "Compliance, {}",
    "stop": "Stopped by, {}",
}
_HEADINGS = {
    f"{what}_{way}": heading.format(words)
    for what, heading in _COLUMNS.items()
    for way, words in _WAYS.items()
}
_FIRST = ("number", "design_nn", "design_corrected", "state_nn", "state_corrected")
_CAPTION = (
    "Errors of the design and of its state in percent; compliances from a true solve of each final "
    "design. The control uses no network: it takes one Newton step from the last state."
)


def report(answers: list[Answer[Minimizers]]) -> Findings:
    found, networks = Findings(headings=_HEADINGS), [run for run in answers if run.result.nn]
    found.headline["compliance"] = answers[0].result.true.compliance
    for run in answers:
        true = run.result.true
        end = (
            f"{true.iterations} iterations, at a compliance of {true.compliance:.4g}; a uniform "
            f"design has {run.result.compliance_uniform:.4g}."
        )
        if run.training is None and true.converged:
            found.verdict.append(run.about(f"The optimization converged after {end}"))
        elif run.training is None:
            found.warnings.append(run.doubt(f"the optimization did NOT converge within {end}"))
    caption = "The minimizer found with true solves, and its state."
    blocks: list[Block] = [Picture("minimizer", caption, figures.minimizer)]
    caption = "The optimization with true solves."
    more: list[Block] = [Picture("minimizer_history", caption, figures.history)]
    if networks:
        plain, corrected, control = (
            _span([run.metrics[f"design_{way}"] for run in networks])
            for way in ("nn", "corrected", "previous")
        )
        found.verdict.append(
            f"Minimizers are off by {plain} with the plain network, by {corrected} with the "
            f"corrected one, and by {control} with no network and one Newton step from the "
            "previous state."
        )
        caption = "Errors of the minimizers and of their states."
        blocks.append(Picture("minimizer_errors", caption, partial(figures.errors, networks)))
        caption = "Minimizers from plain and corrected networks, with their errors."
        more.insert(0, Picture("minimizers", caption, figures.minimizers))
    rows = [run.numbered(_row(run.result)) for run in answers]
    blocks.append(Folded("Figures: the designs, and the optimization's history", more))
    blocks.append(Table("minimizers", "Minimizers", _CAPTION, rows, _FIRST))
    found.chapters.append(Chapter("design", "What is the best design?", blocks))
    return found


def _row(result: Minimizers) -> Row:
    row: Row = {}
    for way, end in result.ways.items():
        if isinstance(end, Previous):
            row[f"design_{way}"], row[f"state_{way}"] = end.design, end.state
    row |= {f"compliance_{way}": end.compliance for way, end in result.ways.items()}
    row["compliance_uniform"] = result.compliance_uniform
    for way, end in result.ways.items():
        row[f"stop_{way}"] = f"{'tolerance' if end.converged else 'limit'} at {end.iterations}"
    return row


def _span(errors: list[float]) -> str:
    return " to ".join(dict.fromkeys(map(percent, (min(errors), max(errors)))))
