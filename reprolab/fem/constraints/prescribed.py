"""State values that a spec gives by expressions, as functions of the inputs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fields.layout import Layout
from reprolab.fields.parts import Part
from reprolab.spec.calculus import differentiate
from reprolab.spec.expressions import evaluate_at, parse, variables


@dataclass(frozen=True)
class Assignment:
    field: str  # in the spec
    text: str
    state: Part
    component: int
    points: Array  # numbers among the state's

    @property
    def entries(self) -> Array:
        return self.state.entries(self.points)[:, self.component]


def assignments(
    field: str, state: Part, values: tuple[str | None, ...], points: Array
) -> list[Assignment]:
    every = values * (state.components // len(values))
    return [Assignment(field, text, state, i, points) for i, text in enumerate(every) if text]


class Prescribed:
    """Where assignments meet, the later one holds."""

    def __init__(self, given: list[Assignment], layout: Layout) -> None:
        self._inputs = layout.inputs
        owner = np.full(layout.states.size, -1)
        for index, assignment in enumerate(given):
            owner[assignment.entries] = index
        self.entries = np.flatnonzero(owner >= 0)
        self._constant = np.zeros(len(self.entries))
        self._varying: list[tuple[Assignment, Array, Mapping[str, csr_array]]] = []
        for index, whole in enumerate(given):
            kept = whole.points[owner[whole.entries] == index]
            own = Assignment(whole.field, whole.text, whole.state, whole.component, kept)
            rows = np.searchsorted(self.entries, own.entries)
            transfers = {
                part.name: layout.transfer(part, own.state)[kept]
                for part in layout.inputs
                if part.name in variables(own.text)
            }
            if transfers:
                self._varying.append((own, rows, transfers))
            else:
                self._constant[rows] = _finite(own, evaluate_at(own.text, own.state.points[kept]))

    @property
    def varies(self) -> bool:
        return bool(self._varying)

    def values(self, m: Array) -> Array:
        values = self._constant.copy()
        for own, rows, transfers in self._varying:
            points = own.state.points[own.points]
            values[rows] = _finite(own, evaluate_at(own.text, points, **self._at(transfers, m)))
        return values

    def pull_back(self, weights: Array, m: Array) -> Array:
        """weights @ d(values)/dm, for rows of weights."""
        pulled = np.zeros((len(weights), len(m)))
        for own, rows, transfers in self._varying:
            points, inputs = own.state.points[own.points], self._at(transfers, m)
            for name, transfer in transfers.items():
                slopes = evaluate_at(differentiate(parse(own.text), name), points, **inputs)
                pulled[:, self._inputs[name].span] += (weights[:, rows] * slopes) @ transfer
        return pulled

    def _at(self, transfers: Mapping[str, csr_array], m: Array) -> dict[str, Array]:
        return {name: matrix @ m[self._inputs[name].span] for name, matrix in transfers.items()}


def _finite(assignment: Assignment, values: Array) -> Array:
    if not np.isfinite(values).all():
        raise InputError(f"{assignment.field}: {assignment.text} is not finite there")
    return values
