"""The numbers in a table's cells, and what is wrong or in doubt in each column."""

import math
from itertools import zip_longest
from pathlib import Path

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fields.csv_numbers import clues, decimal_mark, readings, seems_grouped

GAPS = ("", "nan", "na", "n/a", "#n/a")

type Line = tuple[int, list[str]]


def points_in_doubt(
    path: Path, data: list[Line], unsettled: dict[int, int], may_group: bool
) -> tuple[dict[int, str], dict[int, str]]:
    """Faults and doubts, by column. Both signs of grouping refuse one, and either gives a doubt."""
    faults, doubts = {}, {}
    for column, row in unsettled.items():
        is_suspect = seems_grouped(cells[column] for _, cells in data if column < len(cells))
        number, cells = data[row]
        fault = f"line {number}: the point in '{cells[column]}' may mark decimals or thousands"
        cure = "save with no grouping, and with commas between columns or more than three decimals"
        if is_suspect and may_group:
            faults[column] = f"{fault}; {cure}"
        elif is_suspect or may_group:
            doubts[column] = f"{path}: {fault}, and is read as decimal. To settle it, {cure}."
    return faults, doubts


def faults_of(data: list[Line], values: Array) -> tuple[dict[int, str], dict[int, str]]:
    faults: dict[int, str] = {}
    beyond_gaps: dict[int, str] = {}
    for row, (number, cells) in enumerate(data):
        for column, cell in enumerate(cells + [""] * (values.shape[1] - len(cells))):
            if not math.isfinite(values[row, column]):
                fault = f"column {column + 1} holds {cell[:40]!r}, which is not a finite number"
                faults.setdefault(column, f"line {number}: {fault}")
                if cell.lower() not in GAPS:
                    beyond_gaps.setdefault(column, f"line {number}: {fault}")
    return faults, beyond_gaps


def values_of(path: Path, data: list[Line], width: int) -> tuple[Array, dict[int, int]]:
    """A number with two readings is settled by its column, or else by the whole file.

    A point that nothing settles is read as decimal, and its column's first such row is returned.
    """
    columns = [
        [(cell, readings(cell)) for cell in column]
        for column in zip_longest(*(cells for _, cells in data), fillvalue="")
    ]
    shown = list(map(clues, columns))
    # A column that never shows decimals may hold serial numbers, so it speaks for no other.
    in_file = {clue for own in shown if any("decimals" in c for c in own) for clue in own}
    has_commas = any("," in cell and found for column in columns for cell, found in column)
    values, unsettled = np.full((len(data), width), np.nan), dict[int, int]()
    for index, (column, own) in enumerate(zip(columns, shown, strict=True)):
        for row, (cell, found) in enumerate(column):
            if len(set(found.values())) < 2:
                values[row, index] = next(iter(found.values()), np.nan)
            elif not (has_commas or own):
                values[row, index] = found["."]
                if decimal_mark(cell, in_file) != ".":
                    unsettled.setdefault(index, row)
            elif mark := decimal_mark(cell, own) or decimal_mark(cell, own | in_file):
                values[row, index] = found[mark]
            else:
                raise InputError(
                    f"{path}:{data[row][0]}: the {'comma' if ',' in cell else 'point'} in '{cell}' "
                    "may mark decimals or thousands; save with decimal points and no grouping"
                )
    return values, unsettled
