"""A table, and its CSV, Markdown and LaTeX forms. Text stays text in each."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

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


@dataclass(frozen=True)
class Table:
    name: str  # its path in the results folder, without a suffix
    title: str
    caption: str
    rows: pd.DataFrame
    first_columns: tuple[str, ...] = ()  # present even without a value
    digits: int = 4  # that are shown; CSV files hold all

    @property
    def frame(self) -> pd.DataFrame:
        filled = self.rows.dropna(axis="columns", how="all").columns
        return self.rows.reindex(columns=list(dict.fromkeys([*self.first_columns, *filled])))

    @property
    def is_text(self) -> list[bool]:
        columns = (values.dropna() for _, values in self.frame.items())
        return [all(isinstance(value, str) for value in values) for values in columns]

    def cells(self, escape: Callable[[str], str] = str) -> pd.DataFrame:
        shown = self.frame.astype(object).map(lambda value: escape(display(value, self.digits)))
        return shown.rename(columns=escape)


def display(value: Any, digits: int) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return " ".join(str(value).split())


def to_csv(table: Table) -> str:
    def inert(value: Any) -> Any:  # or a spreadsheet would run it as a formula
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    frame = table.frame.astype(object)
    guarded = pd.DataFrame(
        [[*map(inert, row)] for row in frame.to_numpy()], columns=frame.columns, dtype=object
    )
    return str(guarded.rename(columns=inert).to_csv(index=False, lineterminator="\n"))


def to_markdown(table: Table) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*|<>\[\]&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)

    alignment = ["left" if is_text else "right" for is_text in table.is_text]
    options = {"colalign": alignment, "disable_numparse": True} if len(table.rows) else {}
    grid = table.cells(escaped).to_markdown(index=False, **options)
    return f"**{table.title}.** {escaped(table.caption)}\n\n{grid}\n"


def to_latex(table: Table) -> str:
    styler = table.cells(lambda text: text.translate(_LATEX)).style.hide(axis="index")
    # Plain rules need no package.
    rules = [{"selector": f"{where}rule", "props": ":hline;"} for where in ("top", "mid", "bottom")]
    alignment = "".join("l" if is_text else "r" for is_text in table.is_text)
    grid = styler.set_table_styles(rules).to_latex(column_format=alignment)
    return f"% {table.title}. {table.caption}\n{grid}"


FORMATS = {"csv": to_csv, "md": to_markdown, "tex": to_latex}
