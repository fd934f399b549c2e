"""Returns points that have slid along the tangent of a curved face to that face.

The face is a quadric q(x) = 0 (see `surfaces.py`). A point x that is to move by g along the normal
n must end where q has the value q(x + g n). For a circle, a cylinder or a sphere, that is exactly
the surface at the distance g. With the rows of C as the directions of a node's conditions, t as
their values and H as their Hessians, the displacement d solves

    C d + H[d, d] / 2 = t + h t^2 / 2,    where h_i = H_i[C_i, C_i].

Derivatives travel as *jets*. A jet for k directions is a list of 2^k arrays, in which entry S is
differentiated along the directions whose bits are set in S. The equation is quadratic, so Leibniz's
rule gives every entry from the lower ones.
"""

from collections.abc import Iterator

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.morph.linear_maps import LinearMap, apply

type Jet = list[Array]

# Newton's method converges quadratically, so after a step of this relative size it is at round-off.
_LAST_STEP = 1e-9
_MAX_NEWTON_STEPS = 30


class Projection:
    """Projects some nodes of the boundary, and lets the others follow.

    Its methods take jets of displacements, or of weights, of shape (..., nodes * dimension). A node
    gets NaN if its faces no longer meet.

    Parameters
    ----------
    nodes
        The numbers of the nodes to project.
    directions, hessians
        C, of shape (nodes, dimension, dimension), and H, which has one more such axis.
    spread
        Maps the changes of these nodes' displacements to those of all nodes.
    """

    def __init__(self, nodes: Array, directions: Array, hessians: Array, spread: LinearMap) -> None:
        dimension = directions.shape[1]
        self._entries = dimension * nodes[:, None] + np.arange(dimension)
        self._directions = directions
        self._hessians = hessians
        self._h = np.einsum("nijk,nij,nik->ni", hessians, directions, directions)
        self._spread = spread

    def forward(self, displacements: Jet) -> Jet:
        _, projected, _ = self._solve(displacements)
        changes = (
            new - old[..., self._entries] for new, old in zip(projected, displacements, strict=True)
        )
        return [
            old + apply(self._spread, change.reshape(*change.shape[:-2], self._entries.size))
            for old, change in zip(displacements, changes, strict=True)
        ]

    def backward(self, displacements: Jet, weights: Jet) -> Jet:
        """Return the jet of the vector-Jacobian product of `forward` at these displacements."""
        t, d, inverse = self._solve(displacements)
        multipliers: Jet = []
        products = []
        for whole, weight in enumerate(weights):
            local = apply(self._spread.T, weight).reshape(*weight.shape[:-1], *self._entries.shape)
            known = sum(
                np.vecmat(multipliers[rest], self._bend(d[part]))
                for part, rest in _splits(whole)
                if part
            )
            multipliers.append(np.vecmat(local - known, inverse))
            by_t = multipliers[whole] + self._h * sum(
                t[part] * multipliers[rest] for part, rest in _splits(whole)
            )
            products.append(weight.copy())
            products[-1][..., self._entries] += np.vecmat(by_t, self._directions) - local
        return products

    def _solve(self, displacements: Jet) -> tuple[Jet, Jet, Array]:
        """Return the jets of t and of d, and the inverse of the Jacobian C + H[d]."""
        t = [np.matvec(self._directions, each[..., self._entries]) for each in displacements]
        d = [self._newton(displacements[0][..., self._entries], t[0] + self._h * t[0] ** 2 / 2)]
        inverse = self._inverse_jacobian(d[0])
        for whole in range(1, len(t)):
            right = t[whole] + self._h * sum(t[a] * t[b] for a, b in _splits(whole)) / 2
            known = sum(np.matvec(self._bend(d[a]), d[b]) for a, b in _splits(whole) if a and b)
            d.append(np.matvec(inverse, right - known / 2))
        return t, d, inverse

    def _newton(self, d: Array, right: Array) -> Array:
        # Each node stops on its own, so that its result does not depend on the batch.
        is_active = np.ones((*d.shape[:-1], 1), bool)
        for _ in range(_MAX_NEWTON_STEPS):
            residuals = np.matvec(self._directions + self._bend(d) / 2, d) - right
            steps = np.where(is_active, np.matvec(self._inverse_jacobian(d), residuals), 0)
            d = d - steps
            lengths = np.abs([steps, d]).max(axis=-1, keepdims=True)
            is_active = lengths[0] > _LAST_STEP * lengths[1]
            if not is_active.any():
                break
        return np.where(is_active, np.nan, d)

    def _bend(self, d: Array) -> Array:
        """Return the matrix H[d] of each node."""
        return np.asarray(np.matvec(self._hessians, d[..., None, :]))

    def _inverse_jacobian(self, d: Array) -> Array:
        jacobians = self._directions + self._bend(d)
        with np.errstate(all="ignore"):
            jacobians[np.linalg.det(jacobians) == 0] = np.nan
            return np.linalg.inv(jacobians)


def _splits(whole: int) -> Iterator[tuple[int, int]]:
    """Yield each subset of the set bits, with its complement."""
    return ((part, whole - part) for part in range(whole + 1) if part & whole == part)
