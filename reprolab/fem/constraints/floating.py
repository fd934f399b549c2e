"""Motions that no Dirichlet value holds: a body's shifts and turns. The equation must fix them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.base.text import place
from reprolab.fem.constraints.enclosures import bodies_of
from reprolab.fields.layout import Layout
from reprolab.fields.parts import Part

_ROUND_OFF = 2e-15  # of a row's sum, beside the sum of its sizes


@dataclass(frozen=True)
class _Body:
    state: Part
    entries: Array  # those that are not held
    motions: Array  # (entries, motions), orthonormal combinations of the named ones
    weights: Array  # (named motions, motions)
    where: str


class Floating:
    def __init__(self, layout: Layout, free: Array) -> None:
        self._free = free
        self._bodies = [body for state in layout.states for body in self._loose(layout, state)]

    def __bool__(self) -> bool:
        return bool(self._bodies)

    def why_singular(self, jacobian: csr_array) -> str | None:
        """Round-off can leave a factorization of such a matrix looking sound."""
        if not np.isfinite(jacobian.data.sum()):
            return None
        for body in self._bodies:
            block = jacobian[:, body.entries]
            sizes = abs(block) @ np.abs(body.motions).sum(axis=1)
            rows = self._free & (sizes > 0)
            forces = (block @ body.motions)[rows] / sizes[rows, None]
            padded = np.vstack([forces, 0 * body.weights])
            _, values, directions = np.linalg.svd(padded, full_matrices=False)
            if values[-1] <= _ROUND_OFF * len(forces) ** 0.5:
                named, state = int(np.abs(body.weights @ directions[-1]).argmax()), body.state
                what = f"a constant added to {state.name}"
                if named >= state.components:
                    what = "a rotation"
                elif state.components > 1:
                    what = f"a constant added to component {named} of {state.name}"
                return (
                    f"the solution is not unique: {what}{body.where} changes nothing. Hold it with "
                    f"a Dirichlet value, if only at a point, or by a term in {state.name}"
                )
        return None

    def _loose(self, layout: Layout, state: Part) -> Iterator[_Body]:
        pieces, coordinates = bodies_of(layout, state), state.coordinates
        for nodes in np.split(
            np.argsort(pieces, kind="stable"), np.cumsum(np.bincount(pieces))[:-1]
        ):
            entries, points = state.entries(nodes).ravel(), coordinates[nodes]
            motions, free = _rigid_motions(points, state.components), self._free[entries]
            weights = null_space(np.linalg.qr(motions[~free], mode="r"), rcond=1e-10)
            if weights.size:
                where = f" in the body at {place(points[0])}" if pieces.any() else ""
                yield _Body(state, entries[free], motions[free] @ weights, weights, where)


def _rigid_motions(points: Array, components: int) -> Array:
    """(nodes * components, motions): a shift of each component, then a vector's rotations."""
    shifts = np.broadcast_to(np.eye(components), (len(points), components, components))
    motions = list(shifts.transpose(2, 0, 1))
    if components >= points.shape[1]:
        arms = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
        for a, b in combinations(range(points.shape[1]), 2):
            motions.append(np.zeros((len(points), components)))
            motions[-1][:, a], motions[-1][:, b] = -arms[:, b], arms[:, a]
    return np.stack(motions, axis=-1).reshape(-1, len(motions))
