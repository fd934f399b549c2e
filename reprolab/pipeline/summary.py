"""Format the text that a command prints when its studies have finished.

For each study this is its verdict (the warnings, and each question with its answer and how far to
trust it), the main table of each question if it is short, and where to read more. A question is a
kind of analysis, such as uncertainty propagation or inference.
"""

from collections.abc import Mapping
from pathlib import Path

from reprolab.questions import findings_of, questions
from reprolab.registry.links import link_lines
from reprolab.report.findings import Findings, Table
from reprolab.report.formats import to_plain_text
from reprolab.report.verdict import (
    LINE_WIDTH,
    VERDICT_FILE,
    abridged,
    split_verdict,
    wrap,
    wrap_verdict,
)
from reprolab.study.records.record import RECORD_FILE, REPORT_FILE, read_record, runs_of

_MAX_ROWS_WITHOUT_DETAILS = 12  # so that the verdict stays near the end of the output
_NETWORK_ERRORS_TABLE = "tables/headline"


def summary(results_folders: list[Path], details: bool = False) -> str:
    """Return the text for finished studies. With `details`, it has every finding and main table."""
    records = {root: read_record(root / RECORD_FILE) for root in results_folders}
    return summary_of({root: findings_of(runs_of(each)) for root, each in records.items()}, details)


def summary_of(findings_by_folder: Mapping[Path, Findings], details: bool) -> str:
    """Return the text for these findings, whose verdicts are already in their results folders."""
    paragraphs = []
    has_more = False
    for root, findings in findings_by_folder.items():
        verdict, remarks = split_verdict((root / VERDICT_FILE).read_text(encoding="utf-8"))
        short_tables, further_tables = _tables_to_print(findings)
        printed = verdict if details else abridged(verdict, findings.summaries)
        paragraphs += [f"{root.name}\n{'=' * len(root.name)}", wrap_verdict(printed)]
        paragraphs += [_format_table(table, with_caption=details) for table in short_tables]
        further = [f"Details\n{wrap_verdict(remarks)}"] if remarks else []
        further += [_format_table(table, with_caption=True) for table in further_tables]
        if details:
            paragraphs += further or ["There are no further details to print."]
        has_more |= printed != verdict or (bool(further) and not details)
        paragraphs.append(_where_to_read_more(root))
    if has_more:
        paragraphs.append("`reprolab tables` prints more details.")
    return "\n" + "\n\n".join(filter(None, paragraphs))


def _tables_to_print(findings: Findings) -> tuple[list[Table], list[Table]]:
    """Return the tables that are always printed, and those that are printed only as details."""
    always = {question.main_table for question in questions() if question.prints_table}
    as_details = {_NETWORK_ERRORS_TABLE, *always}
    for question in questions():
        as_details.update(question.other_tables)
    short, further = [], []
    for table in findings.tables:
        if table.name in always and 0 < len(table.rows) <= _MAX_ROWS_WITHOUT_DETAILS:
            short.append(table)
        elif table.rows and (table.name in as_details or table.never_folded):
            further.append(table)
    return short, further


def _format_table(table: Table, with_caption: bool) -> str:
    heading = f"{table.title} ({table.name}.csv)"
    if with_caption:
        heading += f". {table.caption}"
    return f"{wrap(heading)}\n{to_plain_text(table, LINE_WIDTH)}"


def _where_to_read_more(root: Path) -> str:
    report = [f"Report: {root / REPORT_FILE}"] if (root / REPORT_FILE).exists() else []
    return "\n".join([*report, *link_lines(root)])
