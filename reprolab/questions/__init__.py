"""The questions that a study can ask, and the functions that combine all of them.

A question is one kind of analysis: accuracy, design, uncertainty propagation or inference. Each
module or package here that defines `QUESTION` is one (see `protocol.py`). A spec, the user's YAML
file, asks a question by having its section. A case is one combination of the settings that the spec
varies. Its `Plan` holds those settings, and its `Run` holds its results as MLflow tracks them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from reprolab.base.files import fingerprint
from reprolab.questions.protocol import Question
from reprolab.report.display import displayed_keys, setting_in_words
from reprolab.report.findings import Findings, Row, Table
from reprolab.spec.model import Spec
from reprolab.spec.question_sections import discover_questions
from reprolab.study.plan import SALT, Plan
from reprolab.study.records.runs import Run, answers_in

type AnyQuestion = Question[Any, Any]

_MAX_UNFOLDED_MAIN_ROWS = 40  # a choice of about one screen


def questions() -> list[AnyQuestion]:
    """Return all questions, in the order in which they run."""
    return discover_questions()


def asked_by(spec: Spec) -> Iterator[AnyQuestion]:
    """Yield the questions that this spec asks."""
    return (question for question in questions() if question.is_asked(spec))


def run_key(plan: Plan) -> str:
    """Return a hash that is equal for cases whose results come from the same files."""
    # The parts are names of result files, which contain hashes of the settings. SALT holds
    # constants from the first release, which keep the hashes of stored runs valid.
    parts = (part for question in questions() for part in question.run_key_parts(plan))
    return fingerprint(SALT["metrics"], *parts)


def findings_of(runs: Sequence[Run]) -> Findings:
    """Join what each question reports with the warnings that were stored while computing.

    `Findings` holds a report's warnings, text, tables and pictures. If a run has a stored warning,
    its empty cells in any table's `caution` column are set to "warning".
    """
    # Accuracy runs first. It is reported last, as it only supports the answers to the others.
    accuracy, *others = questions()
    reports = [
        question.report(answers)
        for question in (*others, accuracy)
        if (answers := answers_in(runs, question.result))  # the runs that have such a result
    ]
    reported_warnings = " ".join(text for report in reports for text in report.warnings)
    findings = Findings.joined([*reports, _stored_warnings(runs, reported_warnings)])
    findings.chapters.sort(key=lambda chapter: not chapter.leading)
    return (
        findings.with_tables(partial(_with_cautions, findings.cautioned_runs))
        .with_tables(partial(_with_case_columns, runs))
        .with_tables(_unfolded_if_main)
    )


def _with_cautions(cautioned_runs: list[int], table: Table) -> Table:
    """Mark the rows of runs that have a warning."""

    def needs_mark(row: Row) -> bool:
        run_number = row.get("number", 1)  # a study with one run has no such column
        return "caution" in row and not row["caution"] and run_number in cautioned_runs

    rows = [row | {"caution": "warning"} if needs_mark(row) else row for row in table.rows]
    return replace(table, rows=rows)


def _unfolded_if_main(table: Table) -> Table:
    """Keep the tables that hold a question's answer in view, unless they are very long."""
    main_tables = {question.main_table for question in questions() if question.prints_table}
    is_main = table.name in main_tables and len(table.rows) <= _MAX_UNFOLDED_MAIN_ROWS
    return replace(table, never_folded=True) if is_main else table


def _with_case_columns(runs: Sequence[Run], table: Table) -> Table:
    """Head the columns that tell the cases apart, and hide the number of a study's only case."""
    headings = {key: setting_in_words(key) for run in runs for key in run.labels}
    headings["number"] = "Network" if all(run.training for run in runs) else "Case"
    table = replace(table, headings={**headings, **table.headings})
    if len(runs) > 1:
        return table
    return replace(table, shown=tuple(key for key in displayed_keys(table) if key != "number"))


def _stored_warnings(runs: Sequence[Run], reported_warnings: str) -> Findings:
    """List the runs' stored warnings, each with the run that it concerns.

    A warning that concerns all runs is listed once, or not at all if a question has reported it.
    """
    findings = Findings(cautioned_runs=[run.number for run in runs if run.warnings])
    for text in dict.fromkeys(text for run in runs for text in run.warnings):
        affected = [run for run in runs if text in run.warnings]
        if len(affected) < len(runs):
            findings.warnings += [run.label_warning(text) for run in affected]
        elif text.rstrip(".") not in reported_warnings:
            findings.warnings.append(text)
    return findings
