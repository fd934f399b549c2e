"""Typed results, and the flat names under which records and MLflow hold their numbers.

A result is a frozen dataclass. A field is a number, a result, or a dict of either, and may be None.
Its `Annotated` notes say where it is stored and how closely `verify` must find it again.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Annotated, Any, Self, get_args, get_origin, get_type_hints

type Metrics = dict[str, float]


@dataclass(frozen=True)
class At:
    """Where a field is stored, if not under its own name. `{}` stands for a dict's key.

    For a result, it is what stands before the names of its numbers, or around them as `*`.
    """

    name: str


@dataclass(frozen=True)
class Within:
    """Two values agree if their ratio is within `factor`, or their distance within `distance`."""

    factor: float = 1
    distance: float = 0
    unit: str = ""  # an attribute of the same result, of which `distance` is a multiple


@dataclass(frozen=True)
class MadeFrom:
    """The part of a run whose files settle these numbers, if not the enclosing result's."""

    part: str


NOISE = 1e-7  # percent: errors below ten times the solver's tolerance
EXACTLY = Within()
ROUNDING = Within(1 + 1e-6)  # for a number with no note
SOLVED = Within(1.001, NOISE)  # for an error in percent that no training enters


@dataclass(frozen=True)
class Number:
    name: str
    value: float
    part: str
    factor: float
    distance: float  # in the value's own units


@dataclass(frozen=True)
class _Field:
    name: str
    stored_as: str
    holds: Any  # the type of the value, or of a dict's values
    is_required: bool
    within: Within
    part: str | None


_known: dict[type, list[_Field]] = {}


@dataclass(frozen=True)
class Result:
    def metrics(self) -> Metrics:
        return {number.name: number.value for number in self.numbers()}

    def row(self) -> dict[str, Any]:
        """The fields, as a table's columns."""
        return dict(vars(self))

    def numbers(self, part: str = "", around: str = "") -> Iterator[Number]:
        for field in _fields(type(self)):
            held, own_part, within = getattr(self, field.name), field.part or part, field.within
            for key, value in held.items() if isinstance(held, dict) else [("", held)]:
                name = _placed(field.stored_as.replace("{}", key), around)
                if isinstance(value, Result):
                    yield from value.numbers(own_part, name)
                elif value is not None:
                    unit = abs(getattr(self, within.unit)) if within.unit else 1
                    yield Number(
                        name, float(value), own_part, within.factor, within.distance * unit
                    )

    @classmethod
    def from_metrics(cls, metrics: Mapping[str, float], around: str = "") -> Self | None:
        """None if a number that the result needs is not there."""
        values: dict[str, Any] = {}
        for field in _fields(cls):
            name = _placed(field.stored_as, around)
            if "{}" in name:
                values[field.name] = _read_each(field.holds, metrics, name)
            elif (value := _read(field.holds, metrics, name)) is not None:
                values[field.name] = value
            elif field.is_required:
                return None
        return cls(**values)


def _placed(name: str, around: str) -> str:
    before, _, after = around.partition("*")
    return before + name + after


def _read(holds: Any, metrics: Mapping[str, float], name: str) -> Any:
    if issubclass(holds, Result):
        return holds.from_metrics(metrics, name)
    value = metrics.get(name)
    return holds(value) if value is not None and math.isfinite(value) else value


def _read_each(holds: Any, metrics: Mapping[str, float], template: str) -> dict[str, Any]:
    """Sorted by key. A key may hold slashes, so each way to cut a name is tried."""
    before, _, after = template.partition("{}")
    rests = [name.removeprefix(before) for name in metrics if name.startswith(before)]
    keys = {
        rest[:end]
        for rest in rests
        for end in range(1, len(rest) + 1)
        if rest.startswith(after, end)
    }
    found = {key: _read(holds, metrics, before + key + after) for key in sorted(keys)}
    return {key: value for key, value in found.items() if value is not None}


def _fields(result: type[Result]) -> list[_Field]:
    if result in _known:
        return _known[result]
    hints, found = get_type_hints(result, include_extras=True), []
    for field in fields(result):
        holds, notes = hints[field.name], dict[type, Any]()
        while arguments := get_args(holds):
            if get_origin(holds) is Annotated:
                notes = {type(note): note for note in arguments[1:]} | notes
            holds = arguments[1] if get_origin(holds) is dict else arguments[0]
        found.append(
            _Field(
                field.name,
                notes.get(At, At(field.name)).name,
                holds,
                field.default is MISSING,
                notes.get(Within, ROUNDING),
                notes[MadeFrom].part if MadeFrom in notes else None,
            )
        )
    return _known.setdefault(result, found)
