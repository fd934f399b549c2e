"""Motions that no Dirichlet value holds: a body's shifts and turns. The equation must fix them."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csr_array

from reprolab.arrays import Array
from reprolab.fem.domain import Space
from reprolab.text import place

_ROUND_OFF = 2e-15  # of a row's sum, beside the sum of its sizes


@dataclass(frozen=True)
class _Body:
    entries: Array  # those that are not fixed
    motions: Array  # (entries, motions), orthonormal combinations of the named ones
    weights: Array  # (named motions, motions)
    where: str


class Floating:
    def __init__(self, space: Space, fixed: Array) -> None:
        mesh, components = space.domain.mesh, space.components
        is_fixed = np.isin(np.arange(space.size), fixed)
        self._components, self._bodies = components, []
        by_piece = np.argsort(mesh.pieces, kind="stable")
        for nodes in np.split(by_piece, np.cumsum(np.bincount(mesh.pieces))[:-1]):
            points = mesh.points[nodes, : mesh.dimension]
            entries = (nodes[:, None] * components + np.arange(components)).ravel()
            motions, held = _rigid_motions(points, components), is_fixed[entries]
            weights = null_space(np.linalg.qr(motions[held], mode="r"), rcond=1e-10)
            if weights.size:
                where = f" in the body at {place(points[0])}" * bool(mesh.pieces.any())
                self._bodies.append(_Body(entries[~held], motions[~held] @ weights, weights, where))

    def why_singular(self, jacobian: csr_array) -> str | None:
        """Round-off can leave a factorization of such a matrix looking sound."""
        for body in self._bodies:
            block = jacobian[body.entries][:, body.entries]
            sizes = abs(block) @ np.abs(body.motions).sum(axis=1)
            forces = (block @ body.motions) / np.where(sizes > 0, sizes, 1)[:, None]
            _, values, directions = np.linalg.svd(forces, full_matrices=False)
            if values[-1] <= _ROUND_OFF * len(forces) ** 0.5:
                named = int(np.abs(body.weights @ directions[-1]).argmax())
                what = "a constant added to u"
                if named >= self._components:
                    what = "a rotation"
                elif self._components > 1:
                    what = f"a constant added to component {named} of u"
                return (
                    f"the solution is not unique: {what}{body.where} changes nothing. Hold it with "
                    "a Dirichlet value, or by a term in u"
                )
        return None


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
