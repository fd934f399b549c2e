"""Assembles the part of a study's report that covers an optimal design.

It consists of a summary (see `verdict.py`), two figures, and the tables `design.csv`,
`designs_compared.csv` and `design_failures.csv`.
A *run* holds the results of one case (one combination of settings). If there are several runs,
`label_warning`, `label_sentence` and `identifying_columns` add which one is meant. A *baseline* is
a design to compare ours with: the optimum at nominal (median) inputs, or that of a neural network's
predictions with no PDE solve. A *caution* is a warning with a short label, which marks table rows.
"""

from collections.abc import Iterator
from functools import partial

from reprolab.questions.design.optimum import figures, verdict
from reprolab.questions.design.optimum.cautions import (
    MEANINGS,
    OBJECTIVE_ROW,
    DesignCaution,
    cautions,
    status_label,
)
from reprolab.questions.design.optimum.result import BaselineDesign
from reprolab.questions.design.optimum.tracked import (
    DesignRun,
    objective_text,
    reported_constraints,
)
from reprolab.questions.wording import (
    caution_legend,
    input_extent,
    input_settings,
    listed,
    summary_of,
)
from reprolab.report.findings import Block, Chapter, Column, Findings, Picture, Row, Table
from reprolab.study.samples.failure_notes import failures_in_notes

_DESIGN_CAPTION = (
    "The objective ({}), any constraints and the design variables at the final design, each in its "
    "own unit, from PDE solves on this mesh."
)
_INTERVAL_CAPTION = " The intervals come from random samples that the search has not seen."
_CONSTRAINT_CAPTION = (
    " An active constraint is at its limit. Its Lagrange multiplier is how much the objective "
    "would fall for each unit by which that limit is loosened."
)
_DESIGN_HEADINGS: dict[str, str | Column] = {
    "name": "Name",
    "value": "Value",
    "limit": Column("limit", "Constraint"),
    "state": Column("state", "Constraint"),
    "multiplier": Column("multiplier", "Constraint"),
}
_COMPARISON_CAPTION = (
    "The final design (ours) beside those of simpler methods, all evaluated by PDE solves on "
    "this mesh, with the same samples of any random inputs."
)
_BASELINE_CAPTIONS = {
    "optimum at nominal inputs": (
        " The optimum at nominal inputs was found with each random input fixed at its median."
    ),
    "plain network's optimum": (
        " The plain network's optimum was found from the network's predictions, with no PDE solve."
    ),
}
_FAILURES_CAPTION = (
    "The samples of the random inputs for which the PDE could not be solved. They were left out of "
    "the design's statistics, as solver.failures allows."
)
_FAILURES_HEADINGS = {"sample": "Sample", "inputs": "Its inputs", "cause": "Why the solve failed"}
_MAX_CASES_IN_SUMMARY = 8  # of a larger sweep it describes only the best, to stay readable
# These cautions apply to the baselines too: a quantity that grows without bound on finer meshes,
# and a statistic whose variance comes from very few samples.
_LABELS_FOR_ALL_DESIGNS = ("singular", "sparse")


def report(runs: list[DesignRun]) -> Findings:
    """Return the warnings, the summary and the chapter. Figures show the best case."""
    best = min(runs, key=lambda run: run.result.rank)  # converged ones first, then by objective
    findings = Findings()
    for run in runs:
        findings.warnings += [run.label_warning(caution.warning) for caution in cautions(run)]
    described = runs if len(runs) <= _MAX_CASES_IN_SUMMARY else [best]
    findings.summaries.append(
        summary_of(
            "Design optimization", described, verdict.question, verdict.answer, verdict.trust
        )
    )
    if best.result.is_converged:
        # `result.best` is a run's final design. The headline's numbers go to `metrics.json`.
        findings.headline["objective"] = best.result.best.objective.value
        subject = "The optimum"
    else:
        subject = "The best design that was tried, which is no optimum"

    design = f"{subject}, and the solution of the PDE for it."
    inputs = input_settings(best).values()
    if not any(input_extent(each) for each in inputs if each.get("kind") == "design"):
        design = f"The solution of the PDE for {subject.lower()}."  # single numbers are not drawn
    elif verdict.labelled_baselines(best.result):
        design += ' The designs beside it are those of the table "Designs compared".'
    history = "The objective at every design that the search tried."
    if best.result.fresh_samples:
        design += " The solution is for nominal inputs, with each random one at its median."
        history += " Each value is an estimate from the samples that the search had at the time."
    blocks: list[Block] = [
        *_shape_pictures(best),
        Picture("design", best.label_sentence(design), partial(figures.draw_designs, best.number)),
        _design_table(runs),
        _comparison_table(runs),
        *(run.label_sentence(text) for run in described for text in verdict.details(run)),
        Table(
            "tables/design_failures",
            "Samples with no solution",
            _FAILURES_CAPTION,
            [row for run in runs for row in _failure_rows(run)],
            headings=_FAILURES_HEADINGS,
            shown=("number", *_FAILURES_HEADINGS),
        ),
        Picture(
            "design_history",
            best.label_sentence(history),
            partial(figures.draw_history, best.number),
        ),
    ]
    findings.chapters.append(Chapter("optimum", "What is the best design?", blocks))
    return findings


def _shape_pictures(run: DesignRun) -> list[Picture]:
    if run.result.shape is None:
        return []
    caption = "The final shape against the initial one."
    if run.result.fresh_samples:
        caption += " Both are for nominal inputs."
    draw = partial(figures.draw_shapes, run.number)
    return [Picture("design_shape", run.label_sentence(caption), draw)]


def _design_table(runs: list[DesignRun]) -> Table:
    rows = [row for run in runs for row in _design_rows(run)]
    caption = _DESIGN_CAPTION.format(listed(dict.fromkeys(map(objective_text, runs))))
    if any(run.result.fresh_samples for run in runs):
        caption += _INTERVAL_CAPTION
    if any(run.result.best.constraints for run in runs):
        caption += _CONSTRAINT_CAPTION
    return Table(
        "design",
        "Design",
        caption + caution_legend(rows, MEANINGS),
        rows,
        digits=6,
        headings=_DESIGN_HEADINGS,
        shown=("number", "name", "value", "low", "high", "limit", "state", "multiplier", "caution"),
    )


def _comparison_table(runs: list[DesignRun]) -> Table:
    rows = [row for run in runs for row in _comparison_rows(run)]
    labels = {row["design"] for row in rows}
    caption = _COMPARISON_CAPTION
    caption += "".join(text for label, text in _BASELINE_CAPTIONS.items() if label in labels)
    constraints = {
        constraint.text: Column(constraint.text, "Value in the constraint")
        for run in runs
        for constraint in reported_constraints(run)
    }
    return Table(
        "tables/designs_compared",
        "Designs compared",
        caption + caution_legend(rows, MEANINGS),
        rows,
        digits=5,
        headings={"design": "Design", "objective": "Objective", **constraints},
        shown=("number", "design", "objective", "low", "high", *constraints, "caution"),
    )


def _design_rows(run: DesignRun) -> Iterator[Row]:
    """Yield a row for the objective, for each constraint, and for each design variable.

    A design input with very many values, such as one for each cell, is left out.
    """
    result = run.result
    warnings = list(cautions(run))

    def last_columns(row_name: str) -> Row:
        return {"caution": _caution_cell(warnings, row_name)} | run.identifying_columns

    objective = result.best.objective
    yield {
        "name": OBJECTIVE_ROW,
        "value": objective.value,
        **_interval_columns(run, objective.value, objective.half_width),
        **last_columns(OBJECTIVE_ROW),
    }
    for constraint in reported_constraints(run):
        final = constraint.final
        state = None  # away from an optimum, neither activity nor a multiplier means anything
        if final.is_violated:
            state = "violated"
        elif result.is_converged:
            state = "active" if constraint.is_active else "inactive"
        yield {
            "name": constraint.text,
            "value": final.value,
            **_interval_columns(run, final.value, final.half_width),
            "limit": final.limit,
            "state": state,
            "multiplier": constraint.multiplier + 0.0 if result.is_converged else None,  # no -0.0
            **last_columns(constraint.text),
        }
    for key, variable in result.variables.items():
        name = key.partition("/")[0]  # a key is "name", or "name/0003" for one of several
        yield {"name": verdict.variable_label(key), "value": variable.value, **last_columns(name)}


def _comparison_rows(run: DesignRun) -> Iterator[Row]:
    """Yield a row for our design and for each baseline, or nothing if there is no baseline."""
    baselines = verdict.labelled_baselines(run.result)
    if not baselines:
        return
    best = run.result.best
    ours = BaselineDesign(
        best.status,
        best.objective.value,
        best.objective.half_width,
        {key: constraint.value for key, constraint in best.constraints.items()},
        sum(constraint.is_violated for constraint in best.constraints.values()),
    )
    texts = [constraint.text for constraint in reported_constraints(run)]
    our_warnings = list(cautions(run))
    shared_warnings = [
        warning for warning in our_warnings if warning.label in _LABELS_FOR_ALL_DESIGNS
    ]
    for label, design in ({"ours": ours} | baselines).items():
        yield {
            "design": label,
            "objective": design.objective,
            **_interval_columns(run, design.objective, design.half_width),
            **dict(zip(texts, design.constraints.values(), strict=True)),
            "caution": _caution_cell(
                our_warnings if design is ours else shared_warnings,
                OBJECTIVE_ROW,
                status_label(design.status)
                or ("violated" if design.violated_constraints else None),
                "conditional" if design.failed_samples else None,  # on a solution existing
            ),
            **run.identifying_columns,
        }


def _failure_rows(run: DesignRun) -> Iterator[Row]:
    # Notes are a run's textual results. They also list the failed samples of other analyses.
    notes = {name: text for name, text in run.notes.items() if name.startswith("failures.design.")}
    for sample in failures_in_notes(notes):
        yield {
            "sample": sample.label,
            "inputs": sample.inputs,
            "cause": sample.cause,
            **run.identifying_columns,
        }


def _interval_columns(run: DesignRun, value: float, half_width: float) -> Row:
    if not run.result.fresh_samples:  # no samples validated the design, as no input is random
        return {}
    return {"low": value - half_width, "high": value + half_width}


def _caution_cell(warnings: list[DesignCaution], row_name: str, *extra: str | None) -> str | None:
    """Join the labels of the warnings that mark a row and any extra labels, each once."""
    labels = [*(warning.label for warning in warnings if warning.marks(row_name)), *extra]
    return ", ".join(dict.fromkeys(filter(None, labels))) or None
