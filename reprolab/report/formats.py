"""Formats a report's table as CSV, Markdown or plain text, and lists all of a table's files.

Cells may hold text from the user, such as the names of quantities. Each format escapes it, so that
it is displayed and never interpreted as a formula or as markup.
"""

import csv
import io
import re
import textwrap
from pathlib import PurePosixPath
from typing import Any

from tabulate import tabulate

from reprolab.report.display import (
    DisplayedColumn,
    DisplayedTable,
    columns,
    display,
    full_caption,
)
from reprolab.report.findings import Table
from reprolab.report.latex import to_float
from reprolab.report.latex import to_tabular as to_latex

# An underscore between two letters or digits is not markup, so names such as T_hot stay as is.
_MARKDOWN_MARKUP = re.compile(r"[\\`*|<>\[\]&~$]|(?<![^\W_])_|_(?![^\W_])")
_FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet evaluates a cell that starts like this
_COLUMN_GAP = "  "
_MIN_HEADING_WIDTH = 9  # in plain text, a heading is not wrapped into narrower lines


def table_files(table: Table, study: str) -> dict[str, str]:
    """Return the text of each of the table's files, by its path in the study's results folder."""
    files = {f"{table.name}.{suffix}": render(table) for suffix, render in FORMATS.items()}
    if table.rows:
        files[f"tables/{PurePosixPath(table.name).name}-float.tex"] = to_float(table, study)
    return files


def to_csv(table: Table) -> str:
    """Return the table with all its columns and digits, and without its title and caption."""
    headed_columns = ([name, *values] for name, values in columns(table).items())
    rows = (map(_escape_formula, row) for row in zip(*headed_columns, strict=True))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _escape_formula(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value


def to_markdown(table: Table) -> str:
    """Return the title, the caption and a pipe table, whose one row of headings has the groups."""

    def cell(column: DisplayedColumn, text: str) -> str:
        return (
            f"*{_escape_markdown(text)}*" if column.published and text else _escape_markdown(text)
        )

    shown = display(table)
    rows = [list(map(cell, shown.columns, row)) for row in shown.rows]
    headers = [_escape_markdown(column.full_heading) for column in shown.columns]
    alignments = ["left" if column.is_text else "right" for column in shown.columns]
    body = tabulate(
        rows, headers, "pipe", colalign=alignments if rows else None, disable_numparse=True
    )
    title, caption = _escape_markdown(table.title), _escape_markdown(full_caption(table))
    return f"**{title}.** {caption}\n\n{body}\n"


def _escape_markdown(text: str) -> str:
    return _MARKDOWN_MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def to_plain_text(table: Table, width: int) -> str:
    """Return the table for a terminal, in as many panels as lines of this width need."""
    panels = display(table).panels(lambda panel: max(map(len, _plain_lines(panel))), width)
    return "\n\n".join("\n".join(_plain_lines(panel)) for panel in panels)


def _plain_lines(panel: DisplayedTable) -> list[str]:
    """Lay out each group as a block of lines, and put the blocks side by side."""
    headings = {column.key: _plain_heading(column) for column in panel.columns}
    heading_height = max(map(len, headings.values()), default=0)
    blocks = []
    for group, members in panel.groups:
        stacks = []
        for column in members:
            heading = headings[column.key]
            texts = [""] * (heading_height - len(heading)) + heading + column.cells
            align = str.ljust if column.is_text else str.rjust
            column_width = max(map(len, texts))
            stacks.append([align(text, column_width) for text in texts])
        lines = [_COLUMN_GAP.join(parts) for parts in zip(*stacks, strict=True)]
        title = textwrap.wrap(group, max(len(lines[0]), 1), break_long_words=False)
        block_width = max(map(len, [lines[0], *title]))
        above = [line.center(block_width) for line in title] + ["-" * block_width] * bool(group)
        blocks.append(above + [line.rjust(block_width) for line in lines])
    height = max(map(len, blocks), default=0)
    padded = ([" " * len(block[0])] * (height - len(block)) + block for block in blocks)
    return [_COLUMN_GAP.join(parts).rstrip() for parts in zip(*padded, strict=True)]


def _plain_heading(column: DisplayedColumn) -> list[str]:
    width = max([_MIN_HEADING_WIDTH, *map(len, column.cells)])
    return textwrap.wrap(column.heading, width, break_long_words=False) or [""]


FORMATS = {"csv": to_csv, "md": to_markdown, "tex": to_latex}  # by the files' suffix
