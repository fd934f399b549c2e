"""A CSV file of numbers, as spreadsheets and scripts save them."""

import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, compress, repeat, zip_longest
from pathlib import Path

from reprolab.base.arrays import Array
from reprolab.base.text import read_text, without_code_fence
from reprolab.errors import InputError, warn
from reprolab.fields.csv_numbers import readings
from reprolab.fields.csv_values import GAPS, Line, faults_of, points_in_doubt, values_of

_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #N/A or #DIV/0!
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{2}")
_FIELD_OR_AXIS = re.compile(r"(# *)?([xyzmu]|guess|points)([_:]?\d+)*")


@dataclass(frozen=True)
class CsvTable:
    header: list[str] | None
    values: Array  # NaN where a cell is no number
    faults: dict[int, str]  # by column; they matter only in columns that are used
    faults_beyond_gaps: dict[int, str]
    doubts: dict[int, str]
    lines: list[int]

    def with_gaps(self, column: int) -> Array:
        """A column in which a cell may be empty, or say that it is."""
        if column in self.faults_beyond_gaps:
            raise InputError(self.faults_beyond_gaps[column])
        self._warn([column])
        return self.values[:, column]

    def columns(self, chosen: Iterable[int]) -> Array:
        for column in (wanted := list(chosen)):
            if column in self.faults:
                raise InputError(self.faults[column])
        self._warn(wanted)
        return self.values[:, wanted]

    def _warn(self, columns: list[int]) -> None:
        if doubt := next(filter(None, map(self.doubts.get, columns)), None):
            warn(doubt)


def read_table(path: Path) -> CsvTable:
    """Titles and comments may stand above the header, and empty rows anywhere."""
    text = read_text(path, fallback="latin-1").replace("\N{MINUS SIGN}", "-").rstrip("\x1a\0")
    lines = [
        (number, line)
        for number, line in enumerate(without_code_fence(text, path).split("\n"), 1)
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
    values, unsettled = values_of(path, data, width)
    # Those who group by points set their columns apart by something other than commas or spaces.
    may_group = width > 1 and delimiter not in ", "
    refused, doubts = points_in_doubt(path, data, unsettled if delimiter != "," else {}, may_group)
    faults, beyond_gaps = faults_of(data, values)
    numbers = [number for number, _ in data]
    return CsvTable(header, values, refused | faults, refused | beyond_gaps, doubts, numbers)


def _without_footer(lines: list[str]) -> list[str]:
    """Leave out closing lines of text, such as a source or a date, which show no delimiter."""

    def count_numbers(line: str) -> int:
        return sum(bool(_NUMBER.fullmatch(word)) for word in re.split(r'[;,|"\s]+', line))

    end, usual = len(lines), count_numbers(lines[len(lines) // 2]) if lines else 0
    while end and _WORD.search(lines[end - 1]) and count_numbers(lines[end - 1]) < usual:
        end -= 1
    return lines[:end]


def _delimiter(lines: list[str]) -> str:
    lines = _without_footer(lines)
    last = re.sub(r'"[^"]*"', "0", lines[-1]).strip() if lines else ""
    for mark in ";\t|":
        if mark in last:
            return mark
    if _is_one_column([line.strip() for line in lines]):
        return ";"
    # Under names that spaces set apart, a comma belongs to its number.
    cells = last.split()
    is_named = len(cells) > 1 and "," not in lines[0] and len(lines[0].split()) == len(cells)
    if is_named and all(readings(cell) and cell.strip(",") == cell for cell in cells):
        return " "
    return "," if "," in last else " " if " " in last else ";"


def _is_one_column(lines: list[str]) -> bool:
    """Decimal commas and groups of digits make one column look like several."""
    if len(lines) < 2 or not all(readings(line) and line[-1] != "," for line in lines[1:]):
        return False
    if readings(lines[0]):
        return any(re.search(r"\d[^\d.,e]\d{3},", line) for line in lines)
    if re.search(r'[)\]]"?\s*,', lines[0]):  # a unit ends the first of several names
        return False
    is_name = re.fullmatch(r"[^\s,]+(\s*[(\[].*[)\]])?", lines[0])
    is_title = not re.search(r"[,\d]", lines[0])
    is_grouped = any(re.search(r"[. ]|,.*,", line) for line in lines[1:])
    return bool(is_name) if is_grouped else is_title or bool(is_name)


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
    return not _COMMENT.match(cells[0]) and any(
        _NUMBER.fullmatch(cell) or readings(cell) for cell in cells
    )


def _are_units(cells: list[str], above: list[str]) -> bool:
    """Names such as m are units too, so what tells them apart is the row of names above."""
    if len(cells) == 1 and (cells[0].lower() in GAPS or re.search(r"^#|\d\W?\d", cells[0])):
        return False  # a lone column's first value, damaged
    names = [cell.lower() for cell in above if cell]
    labelled = any(_FIELD_OR_AXIS.fullmatch(name) for name in names)
    bracketed = all(re.fullmatch(r"([(\[].*[)\]])?", cell) for cell in cells)
    # A title has one cell, and a row with the coordinate x is the header itself.
    twin = len(names) == len(cells) > 1 and not _COMMENT.match(above[0])
    twin = twin and "x" not in map(str.lower, cells)
    is_units = labelled or bracketed or twin
    return len(above) >= len(cells) and not _COMMENT.match(cells[0]) and is_units


def _filled_columns(data: list[Line], names: list[str]) -> list[bool]:
    """A named column stays, so that its missing values are reported if it is used."""
    columns = zip_longest(names, *(cells for _, cells in data), fillvalue="")
    return [any(column) for column in columns]


def _only(kept: list[bool], row: Line) -> Line:
    return row[0], list(compress(row[1], chain(kept, repeat(True)))) or [""]


def _header(path: Path, row: Line, width: int) -> list[str] | None:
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
