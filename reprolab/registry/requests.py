"""The shapes in which MLflow hands a model its input, as the m that a surrogate takes."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from reprolab.errors import InputError

_NUMBERED = re.compile(r"([^\W\d]\w*?|)\[?(\d+)\]?")  # such as k[0], m_0 or 0


def as_inputs(given: Any, names: list[str]) -> Any:
    """A table or a list of records has a row for each sample. Anything else is m already."""
    if isinstance(given, list) and given and all(isinstance(row, Mapping) for row in given):
        given = pd.DataFrame(given)
    if not isinstance(given, pd.DataFrame):
        return given
    table = given.rename(columns=str)
    if table.columns.has_duplicates:
        raise InputError(f"m has the column '{table.columns[table.columns.duplicated()][0]}' twice")
    inputs = {name: table[name].tolist() for name in names if name in table}
    groups: dict[str, list[tuple[int, str]]] = {}
    others = []
    for column in table.columns.drop(list(inputs)):
        if found := _NUMBERED.fullmatch(column):
            groups.setdefault(found[1], []).append((int(found[2]), column))
        else:
            others.append(column)
    ordered = {stem: _in_order(group) for stem, group in groups.items()}
    if len(names) == 1 and not inputs:
        columns, *more = ordered.values() or [others]
        return table.to_numpy() if more or others else table[columns].to_numpy()
    for stem, columns in ordered.items():
        if stem in names and stem not in inputs:
            inputs[stem] = table[columns].to_numpy()
        else:
            others += columns
    if others:
        raise InputError(
            f"m has the unknown column '{others[0]}'. Give one for each of {', '.join(names)}, or "
            f"for each value of an input, such as {names[0]}[0]"
        )
    return inputs


def _in_order(numbered: list[tuple[int, str]]) -> list[str]:
    """JSON has no order of keys, and sorted as text, 10 comes before 2."""
    numbers, columns = zip(*sorted(numbered), strict=True)
    if numbered != sorted(numbered) and numbers != tuple(range(len(numbers))):
        raise InputError(f"m's columns such as '{columns[0]}' are out of order; number them from 0")
    return list(columns)
