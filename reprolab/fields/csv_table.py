"""A CSV file of numbers, as spreadsheets and scripts save them."""

import csv
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, compress, repeat, zip_longest
from pathlib import Path

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import read_text
from reprolab.errors import InputError

_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #N/A or #DIV/0!
_GAPS = ("", "nan", "na", "n/a", "#n/a")
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_FIELD_OR_AXIS = re.compile(r"(# *)?([xyzmu]|guess|points)([_:]?\d+)*")

type _Line = tuple[int, list[str]]


@dataclass(frozen=True)
class CsvTable:
    header: list[str] | None
    values: Array  # NaN where a cell is no number
    faults: dict[int, str]  # by column; they matter only in columns that are used
    faults_beyond_gaps: dict[int, str]
    lines: list[int]

    def with_gaps(self, column: int) -> Array:
        """A column in which a cell may be empty, or say that it is."""
        if column in self.faults_beyond_gaps:
            raise InputError(self.faults_beyond_gaps[column])
        return self.values[:, column]

    def columns(self, chosen: Iterable[int]) -> Array:
        for column in (wanted := list(chosen)):
            if column in self.faults:
                raise InputError(self.faults[column])
        return self.values[:, wanted]


def read_table(path: Path) -> CsvTable:
    """Titles and comments may stand above the header, and empty rows anywhere."""
    text = read_text(path, fallback="latin-1").replace("\N{MINUS SIGN}", "-").rstrip("\x1a\0")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(',; \t\xa0"')
    ]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0][1], re.IGNORECASE)):
        delimiter, lines = declared[1], lines[1:]
    else:
        delimiter = _delimiter([line for _, line in lines if not _COMMENT.match(line.lstrip())])
    rows = [(number, _cells(path, number, line, delimiter)) for number, line in lines]
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(f"{path}: holds no row of numbers")
    data = [row for row in rows[first:] if not _COMMENT.match(row[1][0])]
    if _SUMMARY.fullmatch(data[-1][1][0]):
        raise InputError(f"{path}:{data[-1][0]}: '{data[-1][1][0]}' sums up the others; remove it")
    above = rows[:first]
    if len(above) > 1 and _are_units(above[-1][1], above[-2][1]):
        above.pop()
    kept = _filled_columns(data, above[-1][1] if above else [])
    data, above = ([_only(kept, row) for row in part] for part in (data, above))
    header = _header(path, above[-1], len(data[0][1])) if above else None
    width = len(header or data[0][1])
    for number, cells in data:
        if len(cells) > width:
            raise InputError(
                f"{path}:{number}: has {len(cells)} value(s), where {width} are expected"
            )
    return CsvTable(header, *_numbers(path, data, width), [number for number, _ in data])


def _delimiter(lines: list[str]) -> str:
    last = re.sub(r'"[^"]*"', "0", lines[-1]).strip() if lines else ""
    for mark in ";\t|":
        if mark in last:
            return mark
    # One titled column of decimal commas looks like two columns under one name.
    if (
        len(lines) > 1
        and not re.search(r"[,\d]", lines[0])
        and all(
            re.fullmatch(r"\s*[+-]?\d+(,\d+)?(e[+-]?\d+)?\s*", line, re.I) for line in lines[1:]
        )
    ):
        return ";"
    return "," if "," in last else " " if " " in last else ";"


def _cells(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}:{number}: {error}") from None
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    """Any number makes it so: a damaged first row must not pass for a header."""
    return not _COMMENT.match(cells[0]) and any(_NUMBER.fullmatch(cell) for cell in cells)


def _are_units(cells: list[str], above: list[str]) -> bool:
    """Names such as m are units too, so what tells them apart is the row of names above."""
    names = [cell.lower() for cell in above if cell]
    labelled = any(_FIELD_OR_AXIS.fullmatch(name) for name in names)
    bracketed = all(re.fullmatch(r"([(\[].*[)\]])?", cell) for cell in cells)
    # A title has one cell, and a row with the coordinate x is the header itself.
    twin = len(names) == len(cells) > 1 and not _COMMENT.match(above[0])
    twin = twin and "x" not in map(str.lower, cells)
    is_units = labelled or bracketed or twin
    return len(above) >= len(cells) and not _COMMENT.match(cells[0]) and is_units


def _filled_columns(data: list[_Line], names: list[str]) -> list[bool]:
    """A named column stays, so that its missing values are reported if it is used."""
    columns = zip_longest(names, *(cells for _, cells in data), fillvalue="")
    return [any(column) for column in columns]


def _only(kept: list[bool], row: _Line) -> _Line:
    return row[0], list(compress(row[1], chain(kept, repeat(True)))) or [""]


def _header(path: Path, row: _Line, width: int) -> list[str] | None:
    number, cells = row
    if cells[0].startswith("#"):  # numpy.savetxt writes its header as a comment
        cells = [cells[0].lstrip("# "), *cells[1:]]
        cells = cells[1:] if len(cells) == width + 1 and not cells[0] else cells
        return cells if len(cells) == width else None
    if len(cells) < width and len(cells) > 1:
        raise InputError(
            f"{path}:{number}: names {len(cells)} columns, but the next row has {width} values"
        )
    return cells if len(cells) >= width else None


def _numbers(
    path: Path, data: list[_Line], width: int
) -> tuple[Array, dict[int, str], dict[int, str]]:
    numeric = [
        (number, cell) for number, cells in data for cell in cells if _NUMBER.fullmatch(cell)
    ]
    with_comma = [(number, cell) for number, cell in numeric if "," in cell]
    with_point = any("." in cell for _, cell in numeric)
    if with_comma and (with_point or all(_THOUSANDS.fullmatch(cell) for _, cell in with_comma)):
        number, cell = with_comma[0]
        raise InputError(
            f"{path}:{number}: the comma in '{cell}' may mark decimals or thousands; "
            "save with decimal points and no grouping"
        )
    values = np.full((len(data), width), np.nan)
    faults: dict[int, str] = {}
    beyond_gaps: dict[int, str] = {}
    for row, (number, cells) in enumerate(data):
        for column, cell in enumerate(cells + [""] * (width - len(cells))):
            with suppress(ValueError):
                values[row, column] = float(
                    cell.replace(",", ".") if _NUMBER.fullmatch(cell) else ""
                )
            if not math.isfinite(values[row, column]):
                fault = f"column {column + 1} holds {cell[:40]!r}, which is not a finite number"
                faults.setdefault(column, f"line {number}: {fault}")
                if cell.lower() not in _GAPS:
                    beyond_gaps.setdefault(column, f"line {number}: {fault}")
    return values, faults, beyond_gaps
