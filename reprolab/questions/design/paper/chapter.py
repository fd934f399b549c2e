"""Writes the part of a study's report that covers the topology optimization of Jha (CMAME, 2024).

It consists of the opening summary from `verdict.py`, figures, and the table `minimizers.csv`. An
`Answer` is one case of the study, called a run, with its result. That has a minimizer (the final
design) for each method of getting the state, the PDE's solution:

- `true`: a full solve. The errors of the other minimizers are measured against this one.
- `nn`: the plain network, which is a neural network's prediction with no correction.
- `corrected`: that prediction followed by one Newton step.
- `previous`: one Newton step from the previous iteration's state, with no network.

The `uniform` design, for comparison, has the same mean as the minimizer but is equal everywhere.
"""

from functools import partial

from reprolab.questions.design.paper import figures, verdict
from reprolab.questions.design.paper.result import ApproximateMinimizer, Minimizers
from reprolab.report.findings import Block, Chapter, Column, Findings, Folded, Picture, Row, Table
from reprolab.study.records.runs import Answer

_METHOD_LABELS = {
    "true": "full solves",
    "nn": "plain",
    "corrected": "corrected",
    "previous": "no network",
    "uniform": "uniform m",
}
_GROUPS = {"design": "Minimizer's error (%)", "compliance": "Compliance"}
_HEADINGS = {
    f"{prefix}_{method}": Column(label, group)
    for prefix, group in _GROUPS.items()
    for method, label in _METHOD_LABELS.items()
}
# The CSV file always starts with these columns. "number" is the run's number.
_FIRST_COLUMNS = ("number", "design_nn", "design_corrected", "state_nn", "state_corrected")
_COMPLIANCE_NOTE = (
    "Each compliance comes from a full PDE solve at the final design, and lower is better. The "
    "uniform m has the required mean everywhere."
)
_METHOD_NOTE = (
    'In place of full solves, the optimization uses the network\'s output ("plain"), that output '
    'after one Newton step ("corrected"), or one Newton step from the previous iteration\'s '
    'solution ("no network").'
)


def report(answers: list[Answer[Minimizers]]) -> Findings:
    """Return the summary, the warnings and the chapter for these runs."""
    findings = verdict.opening(answers)
    findings.headline["compliance"] = answers[0].result.true.compliance  # for `dvc metrics`

    caption = "The diffusivity m that the optimization finds with full solves, and the solution u."
    blocks: list[Block] = [Picture("minimizer", caption, figures.draw_true_minimizer)]
    folded: list[Block] = []  # figures that the page hides until the reader clicks
    table_caption = _COMPLIANCE_NOTE
    if with_network := [run for run in answers if run.result.nn]:
        errors = f"{_METHOD_NOTE} Errors are relative to the result with full solves."
        table_caption = f"{errors} {_COMPLIANCE_NOTE}"
        caption = f"The errors of the minimizer m and of the solution u there. {errors}"
        draw_errors = partial(figures.draw_errors, with_network)
        blocks.append(Picture("minimizer_errors", caption, draw_errors))
        caption = (
            "The minimizers m found with plain and with corrected predictions. Each title has the "
            "network's number, and the error relative to the minimizer from full solves."
        )
        folded.append(Picture("minimizers", caption, figures.draw_network_minimizers))
    caption = (
        "The course of the optimization with full solves. The Lagrange multiplier enforces the "
        "mean of m. The optimization has converged once the change of m is below design.tolerance."
    )
    folded.append(Picture("minimizer_history", caption, figures.draw_history))
    blocks.append(Folded("Figures: the designs, and the optimization's history", folded))
    table = Table(
        "minimizers",
        "The minimizers and their compliances",
        table_caption,
        [run.table_row(_table_row(run.result)) for run in answers],
        _FIRST_COLUMNS,
        headings=_HEADINGS,
        shown=("number", *_HEADINGS),
    )
    findings.chapters.append(Chapter("design", "What is the best design?", [*blocks, table]))
    return findings


def _table_row(result: Minimizers) -> Row:
    row: Row = {}
    for method, minimizer in result.by_method.items():
        if isinstance(minimizer, ApproximateMinimizer):
            # Both are relative errors, in percent.
            row[f"design_{method}"] = minimizer.design
            row[f"state_{method}"] = minimizer.state
    for method, minimizer in result.by_method.items():
        row[f"compliance_{method}"] = minimizer.compliance
    row["compliance_uniform"] = result.compliance_uniform
    for method, minimizer in result.by_method.items():
        reason = "tolerance" if minimizer.converged else "limit"
        row[f"stop_{method}"] = f"{reason} at {minimizer.iterations}"
    return row
