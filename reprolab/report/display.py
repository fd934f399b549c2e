"""Lays a table out for readers: which columns they see, under which headings, with which digits.

The page, Markdown, LaTeX and the terminal all render the same `DisplayedTable`. CSV files do not
pass through here, because programs rely on their columns' keys.
"""

import math
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from reprolab.report.findings import Column, Table

PUBLISHED_NOTE = "Values in italics are quoted from the paper, and were not computed here."

# The headings of columns that the tables of several questions have. A table's own come first.
COMMON_HEADINGS: dict[str, str | Column] = {
    "number": "Case",
    "variant": "Variant",
    "low": Column("from", "95% interval"),
    "high": Column("to", "95% interval"),
    "seconds": "Time (s)",
    "caution": "Caution",
}
_RUN_NAME_KEYS = {"run", "runs"}  # the long names of MLflow's runs, which only programs need
_MAX_WITHOUT_EXPONENT = 1e9  # a choice: longer integers are hard to read


@dataclass(frozen=True)
class DisplayedColumn:
    key: str
    heading: str
    group: str
    published: bool
    is_text: bool  # text is aligned to the left, and numbers to the right
    cells: list[str]

    @property
    def full_heading(self) -> str:
        """The group and the heading in one phrase, for formats with a single row of headings."""
        return f"{self.group}: {self.heading}" if self.group else self.heading


@dataclass(frozen=True)
class DisplayedTable:
    columns: list[DisplayedColumn]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    @property
    def groups(self) -> list[tuple[str, list[DisplayedColumn]]]:
        """The runs of neighbouring columns that share a group, which is "" for those with none."""
        runs = groupby(self.columns, key=lambda column: column.group)
        return [(group, list(columns)) for group, columns in runs]

    @property
    def has_groups(self) -> bool:
        return any(column.group for column in self.columns)

    @property
    def has_published(self) -> bool:
        return any(column.published for column in self.columns)


def display(table: Table) -> DisplayedTable:
    """Select, head and round the columns of a table."""
    values_by_key = columns(table)
    displayed = []
    for key in displayed_keys(table):
        values = values_by_key[key]
        column = heading_of(table, key) or Column(key.replace("_", " ").capitalize())
        cells = [format_cell(value, table.digits) for value in values]
        is_text = all(isinstance(value, str | None) for value in values)
        displayed.append(
            DisplayedColumn(key, column.heading, column.group, column.published, is_text, cells)
        )
    return DisplayedTable(displayed)


def displayed_keys(table: Table) -> list[str]:
    """Return the keys of the columns that readers see. A table with no rows shows its first."""
    filled = [
        key
        for key, values in columns(table).items()
        if not table.rows or any(value not in (None, "") for value in values)
    ]
    if not table.shown:
        return [key for key in filled if key not in _RUN_NAME_KEYS]
    keys = [key for key in table.shown if key in filled]
    if "number" in keys:
        after = keys.index("number") + 1
        keys[after:after] = [key for key in filled if _is_swept(key) and key not in keys]
    return keys


def heading_of(table: Table, key: str) -> Column | None:
    """Return the heading that was given to a column, or None if it has been forgotten."""
    heading = table.headings.get(key) or COMMON_HEADINGS.get(key)
    if heading is None:
        return Column(key) if _is_swept(key) else None  # a setting keeps the user's own spelling
    return Column(heading) if isinstance(heading, str) else heading


def _is_swept(key: str) -> bool:
    """Return whether a column holds a setting that the sweep varies, such as "prior.gamma"."""
    return "." in key or key == "variant"


def columns(table: Table) -> dict[str, list[Any]]:
    """Return each column's values, with None for NaN and for a key that a row's dict lacks.

    Empty columns are left out, except the `first_columns`, with which a table always starts.
    """
    by_key = {}
    for key in _merged_keys(table):
        values = [_none_if_nan(row.get(key)) for row in table.rows]
        if key in table.first_columns or any(value is not None for value in values):
            by_key[key] = values
    return by_key


def _merged_keys(table: Table) -> list[str]:
    """Merge the rows' keys. A new key goes just before the one that follows it in its row."""
    keys = list(table.first_columns)
    for row in table.rows:
        position = len(keys)
        for key in reversed(row):
            if key in keys:
                position = max(keys.index(key), len(table.first_columns))
            else:
                keys.insert(position, key)
    return keys


def _none_if_nan(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value


def format_cell(value: Any, digits: int) -> str:
    """Format a value on one line. A float gets `digits` significant digits.

    One that has more digits than that before its decimal point is rounded to an integer instead.
    """
    if value is None:
        return ""
    if not isinstance(value, float):
        return " ".join(str(value).split())
    if 10 ** (digits - 1) <= abs(value) < _MAX_WITHOUT_EXPONENT:
        return f"{value:.0f}"
    return f"{value:.{digits}g}"
