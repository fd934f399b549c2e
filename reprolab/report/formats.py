"""A table, and its CSV, Markdown and LaTeX forms. Text stays text in each."""

import csv
import io
import re
from dataclasses import dataclass
from typing import Any

_LATEX = {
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


@dataclass(frozen=True)
class Table:
    name: str  # its path in the results folder, without a suffix
    title: str
    caption: str
    rows: list[dict[str, Any]]
    first_columns: tuple[str, ...] = ()  # present even without a value

    @property
    def columns(self) -> list[str]:
        filled = [name for row in self.rows for name, value in row.items() if value is not None]
        ordered = [name for row in self.rows for name in row if name in filled]
        return list(dict.fromkeys([*self.first_columns, *ordered]))

    def is_text(self, column: str) -> bool:
        return all(isinstance(row.get(column), str | None) for row in self.rows)

    def cells(self) -> list[list[str]]:
        columns = self.columns
        return [[display(row.get(column)) for column in columns] for row in self.rows]


def display(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
    return "" if value is None else " ".join(str(value).split())


def to_csv(table: Table) -> str:
    def inert(value: Any) -> Any:  # or a spreadsheet would run it as a formula
        return (
            f"'{value}"
            if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
            else value
        )

    text, columns = io.StringIO(), table.columns
    rows: list[list[Any]] = [
        columns,
        *([row.get(column) for column in columns] for row in table.rows),
    ]
    csv.writer(text, lineterminator="\n").writerows([inert(value) for value in row] for row in rows)
    return text.getvalue()


def _aligned(table: Table, lines: list[list[str]]) -> list[list[str]]:
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    pads = [str.ljust if table.is_text(column) else str.rjust for column in table.columns]
    return [
        [pad(cell, width) for pad, cell, width in zip(pads, line, widths, strict=True)]
        for line in lines
    ]


def to_markdown(table: Table) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*|<>\[\]&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)

    head, *body = _aligned(
        table, [[escaped(cell) for cell in line] for line in (table.columns, *table.cells())]
    )
    rule = [
        "-" * (len(cell) - 1) + ("-" if table.is_text(column) else ":")
        for cell, column in zip(head, table.columns, strict=True)
    ]
    lines = "".join(f"| {' | '.join(line)} |\n" for line in (head, rule, *body))
    return f"**{table.title}.** {escaped(table.caption)}\n\n{lines}"


def to_latex(table: Table) -> str:
    def line(cells: list[str]) -> str:
        return (
            " & ".join("".join(_LATEX.get(letter, letter) for letter in cell) for cell in cells)
            + r" \\"
        )

    alignment = "".join("l" if table.is_text(column) else "r" for column in table.columns)
    body = [line(table.columns), r"\hline", *map(line, table.cells())]
    lines = [
        f"% {table.title}. {table.caption}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


FORMATS = {"csv": to_csv, "md": to_markdown, "tex": to_latex}
