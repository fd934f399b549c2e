"""Lays a table out for readers: which columns they see, under which headings, with which digits.

The page, Markdown, LaTeX and the terminal all render the same `DisplayedTable`. CSV files do not
pass through here, because programs rely on their columns' keys.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby, takewhile
from typing import Any

from reprolab.report.findings import Column, Row, Table

_PUBLISHED_NOTE = "Values in italics are quoted from the paper, and were not computed here."
_CAUTION_TEXTS = {"warning": "see the warnings"}  # by the label in the CSV file

# The headings of columns that the tables of several questions have. A table's own come first.
COMMON_HEADINGS: dict[str, str | Column] = {
    "number": "Case",
    "variant": "Variant",
    "low": Column("from", "95% interval"),
    "high": Column("to", "95% interval"),
    "seconds": "Time (s)",
    "caution": Column("Caution", format=lambda text, _: _CAUTION_TEXTS.get(text, text)),
}
_RUN_NAME_KEYS = {"run", "runs"}  # the long names of MLflow's runs, which only programs need
_MAX_WITHOUT_EXPONENT = 1e9  # a choice: longer integers are hard to read
_MIN_INTERVAL_DIGITS = 3
_MAX_INTERVAL_DIGITS = 9  # ends that differ only beyond these digits count as equal
_MAX_LABEL_FRACTION = 0.6  # of a panel's width, for the columns that each panel repeats


@dataclass(frozen=True)
class DisplayedColumn:
    key: str
    heading: str
    group: str
    published: bool
    is_text: bool  # text is aligned to the left, and numbers to the right
    is_label: bool  # whether it tells which row this is, as a name or a case's number does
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

    def sliced(self, start: int, end: int | None) -> "DisplayedTable":
        """Return the table with only this range of its rows."""
        return DisplayedTable([replace(each, cells=each.cells[start:end]) for each in self.columns])

    def panels(
        self, width_of: Callable[["DisplayedTable"], float], limit: float
    ) -> list["DisplayedTable"]:
        """Split a wide table into narrower ones, which each start with the rows' labels.

        A group of columns stays together if a panel can hold it.
        """

        def fits(columns: list[DisplayedColumn], fraction: float = 1) -> bool:
            return width_of(DisplayedTable(columns)) <= fraction * limit

        if len(self.columns) < 2 or fits(self.columns):
            return [self]
        labels = list(takewhile(lambda column: column.is_label, self.columns[:-1]))
        # Repeat only as many labels as tell the rows apart, and leave room for the other columns.
        while len(labels) > 1 and (
            len(set(DisplayedTable(labels[:-1]).rows)) == len(self.rows)
            or not fits(labels, _MAX_LABEL_FRACTION)
        ):
            labels.pop()
        pieces = []
        for group, members in DisplayedTable(self.columns[len(labels) :]).groups:
            stays_together = group and fits(labels + members)
            pieces += [members] if stays_together else [[member] for member in members]

        def packed(fraction: float) -> list[list[DisplayedColumn]]:
            panels = [labels + pieces[0]]
            for piece in pieces[1:]:
                if fits(panels[-1] + piece, fraction):
                    panels[-1] = panels[-1] + piece
                else:
                    panels.append(labels + piece)
            return panels

        # Of the packings with the fewest panels, the narrowest shares the columns most evenly.
        packings = [packed(fraction) for fraction in (0.6, 0.7, 0.8, 0.9, 1)]
        best = min(packings, key=len)
        return [DisplayedTable(columns) for columns in best]


def display(table: Table) -> DisplayedTable:
    """Select, head and round the columns of a table."""
    values_by_key = columns(table)
    digits = [_digits_for_interval(row, table.digits) for row in table.rows]
    displayed = []
    for key in displayed_keys(table):
        values = values_by_key[key]
        column = heading_of(table, key) or Column(key.replace("_", " ").capitalize())
        cells = [
            column.format(value, row)
            if column.format and value is not None
            else format_cell(value, count)
            for value, row, count in zip(values, table.rows, digits, strict=True)
        ]
        is_text = all(isinstance(value, str | None) for value in values)
        is_label = _is_swept(key) or all(isinstance(value, str | int | None) for value in values)
        displayed.append(
            DisplayedColumn(
                key, column.heading, column.group, column.published, is_text, is_label, cells
            )
        )
    return DisplayedTable(displayed)


def full_caption(table: Table) -> str:
    """Return the caption, with a note on any values that are quoted from a paper."""
    headings = (heading_of(table, key) for key in displayed_keys(table))
    has_published = any(heading and heading.published for heading in headings)
    return f"{table.caption} {_PUBLISHED_NOTE}".strip() if has_published else table.caption


def _digits_for_interval(row: Row, digits: int) -> int:
    """Return the digits that show two of the width of the row's interval, or else `digits`."""
    low, high = row.get("low"), row.get("high")
    if isinstance(low, float) and isinstance(high, float) and 0 < high - low < math.inf:
        size = max(abs(low), abs(high))
        count = math.floor(math.log10(size)) - math.floor(math.log10(high - low)) + 2
        if count <= _MAX_INTERVAL_DIGITS:
            return max(count, _MIN_INTERVAL_DIGITS)
    return digits


def significant(digits: int) -> Callable[[Any, Row], str]:
    """Return a `Column.format` for rough numbers, which writes 84023 as 84000 with two digits."""

    def text(value: Any, _row: Row) -> str:
        return format_cell(
            value if isinstance(value, str) else float(f"{value:.{digits}g}"), digits
        )

    return text


def displayed_keys(table: Table) -> list[str]:
    """Return the keys of the columns that readers see. A table with no rows shows its first."""
    filled = [
        key
        for key, values in columns(table).items()
        if not table.rows or any(value not in (None, "") for value in values)
    ]
    if not table.shown:
        return [key for key in filled if key not in _RUN_NAME_KEYS]
    keys = [key for key in table.shown if key in filled and key not in _RUN_NAME_KEYS]
    if "number" in keys:
        after = keys.index("number") + 1
        keys[after:after] = [key for key in filled if _is_swept(key) and key not in keys]
    return keys


def heading_of(table: Table, key: str) -> Column | None:
    """Return the heading that was given to a column, or None if it has been forgotten."""
    heading = table.headings.get(key) or COMMON_HEADINGS.get(key)
    if heading is None:
        return Column(setting_in_words(key)) if _is_swept(key) else None
    return Column(heading) if isinstance(heading, str) else heading


def setting_in_words(key: str) -> str:
    """Turn a field of the spec, such as "network.input_rank", into a heading."""
    if key == "data.samples":
        return "Training samples"
    section, *fields = key.split(".")
    if section == "inputs" and fields:  # the name of an input is the user's, and stays as it is
        return " ".join(["Input", fields[0], *(field.replace("_", " ") for field in fields[1:])])
    return " ".join([section.capitalize(), *fields]).replace("_", " ")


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
