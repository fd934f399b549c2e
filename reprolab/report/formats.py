"""A table's CSV, Markdown and LaTeX forms. Text stays text in each."""

import csv
import io
import math
import re
from collections.abc import Callable
from typing import Any

from tabulate import tabulate

from reprolab.report.findings import Table

_LATEX = str.maketrans(
    {
        **{letter: f"\\{letter}" for letter in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "*": "{*}",
    }
)


def columns(table: Table) -> dict[str, list[Any]]:
    """Each with its values, of which the missing ones are None."""
    names = list(table.first_columns)
    for row in table.rows:
        place = len(names)
        for name in reversed(row):  # a new one goes before those that follow it in its row
            if name in names:
                place = max(names.index(name), len(table.first_columns))
            else:
                names.insert(place, name)
    found = {name: [_known(row.get(name)) for row in table.rows] for name in names}
    return {
        name: values
        for name, values in found.items()
        if name in table.first_columns or any(value is not None for value in values)
    }


def is_text(values: list[Any]) -> bool:
    return all(isinstance(value, str | None) for value in values)


def display(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return "" if value is None else " ".join(str(value).split())


def to_csv(table: Table) -> str:
    def inert(value: Any) -> Any:  # or a spreadsheet would run it as a formula
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    text, cells = io.StringIO(), ([name, *values] for name, values in columns(table).items())
    rows = (map(inert, row) for row in zip(*cells, strict=True))
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def to_markdown(table: Table) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*|<>\[\]&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)

    return f"**{table.title}.** {escaped(table.caption)}\n\n{_grid(table, escaped, 'pipe')}\n"


def to_latex(table: Table) -> str:
    grid = _grid(table, lambda text: text.translate(_LATEX), "latex_raw")  # it needs no package
    return f"% {table.title}. {table.caption}\n{grid}\n"


def _grid(table: Table, escape: Callable[[str], str], form: str) -> str:
    found = columns(table)
    cells = [[escape(display(value, table.digits)) for value in each] for each in found.values()]
    sides = ["left" if is_text(values) else "right" for values in found.values()]
    rows, names = list(zip(*cells, strict=True)), list(map(escape, found))
    return str(tabulate(rows, names, form, colalign=sides if rows else None, disable_numparse=True))


def _known(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value


FORMATS = {"csv": to_csv, "md": to_markdown, "tex": to_latex}
