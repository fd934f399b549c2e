"""Formats a report's table as CSV, Markdown or LaTeX.

Cells may hold text from the user, such as the names of quantities. Each format escapes it, so that
it is displayed and never interpreted as a formula or as markup.
"""

import csv
import io
import re
from collections.abc import Callable
from typing import Any

from tabulate import tabulate

from reprolab.report.display import columns, display
from reprolab.report.findings import Table

_LATEX_ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, these two would be read as options of the `\\` before them.
        "[": "{[}",
        "*": "{*}",
    }
)
# An underscore between two letters or digits is not markup, so names such as nn_mean stay as is.
_MARKDOWN_MARKUP = re.compile(r"[\\`*|<>\[\]&~$]|(?<![^\W_])_|_(?![^\W_])")
_FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet evaluates a cell that starts like this


def to_csv(table: Table) -> str:
    """Return the table with all its digits, and without its title and caption."""
    headed_columns = ([name, *values] for name, values in columns(table).items())
    rows = (map(_escape_formula, row) for row in zip(*headed_columns, strict=True))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def to_markdown(table: Table) -> str:
    body = _tabulate(table, _escape_markdown, "pipe")
    return f"**{table.title}.** {_escape_markdown(table.caption)}\n\n{body}\n"


def to_latex(table: Table) -> str:
    """Return a `tabular` that needs no package, with the title and the caption in a comment."""
    body = _tabulate(table, lambda text: text.translate(_LATEX_ESCAPES), "latex_raw")
    return f"% {table.title}. {table.caption}\n{body}\n"


def _escape_formula(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value


def _escape_markdown(text: str) -> str:
    return _MARKDOWN_MARKUP.sub(r"\\\g<0>", text)


def _tabulate(table: Table, escape: Callable[[str], str], table_format: str) -> str:
    displayed = display(table)
    rows = [[escape(cell) for cell in row] for row in displayed.rows]
    headers = [escape(column.full_heading) for column in displayed.columns]
    alignments = ["left" if column.is_text else "right" for column in displayed.columns]
    return str(
        tabulate(
            rows,
            headers,
            table_format,
            colalign=alignments if rows else None,
            disable_numparse=True,
        )
    )


FORMATS = {"csv": to_csv, "md": to_markdown, "tex": to_latex}  # by the files' suffix
