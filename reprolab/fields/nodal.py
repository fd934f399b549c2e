"""Arrays from users, checked and put in the mesh's node order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reprolab.arrays import Array
from reprolab.errors import InputError


@dataclass(frozen=True)
class Layout:
    points: Array  # (nodes, 3)
    dimension: int
    components: int

    @property
    def coordinates(self) -> Array:
        return self.points[:, : self.dimension].copy()

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (len(self.points),) + (self.components,) * (self.components > 1)

    def parameters(self, m: ArrayLike, coordinates: ArrayLike | None = None) -> tuple[Array, bool]:
        """m as (samples, nodes), and whether it was a single field."""
        return self._rows("m", m, (len(self.points),), coordinates)

    def states(self, u: ArrayLike, coordinates: ArrayLike | None, name: str) -> tuple[Array, bool]:
        """u as (samples, nodes * components), and whether it was a single field."""
        return self._rows(name, u, self.state_shape, coordinates)

    def shaped(self, flat: Array) -> Array:
        return flat.reshape(*flat.shape[:-1], *self.state_shape)

    def order_of(self, coordinates: ArrayLike) -> Array:
        """For each node, the row of `coordinates` that lies on it."""
        from scipy.spatial import KDTree

        given = _numbers("coordinates", coordinates)
        given = given[:, None] if given.ndim == 1 else given
        if given.ndim != 2 or not self.dimension <= given.shape[1] <= 3:
            raise InputError(
                f"coordinates have shape {given.shape}; expected (points, {self.dimension})"
            )
        if not np.isfinite(given).all():
            raise InputError(
                f"coordinates are not finite in row {np.argwhere(~np.isfinite(given))[0, 0]}"
            )
        nodes = self.coordinates
        distance, order = KDTree(given[:, : self.dimension]).query(nodes, k=2)
        # Rounded coordinates match; anything near halfway to a neighbour does not.
        reach = 0.05 * KDTree(nodes).query(nodes, k=2)[0][:, 1]
        for wrong, fault in (
            (distance[:, 0] > reach, "no point"),
            (distance[:, 1] <= reach, "two points"),
        ):
            if wrong.any():
                node = int(np.argmax(wrong))
                raise InputError(
                    f"the coordinates have {fault} at node {node}, {nodes[node].tolist()} "
                    f"({wrong.sum()} of {len(nodes)} nodes); fields must be given once at each node"
                )
        return np.asarray(order[:, 0])

    def _rows(
        self, name: str, given: Any, shape: tuple[int, ...], coordinates: Any
    ) -> tuple[Array, bool]:
        array = _numbers(name, given)
        order = None if coordinates is None else self.order_of(coordinates)
        expected = shape if order is None else (len(coordinates), *shape[1:])
        single = array.shape == expected
        if not single and (array.shape[1:] != expected or not len(array)):
            sizes = ", ".join(map(str, expected))
            hint = (
                "; transpose it"
                if array.ndim > 1 and array.shape[::-1][-len(expected) :] == expected
                else ""
            )
            raise InputError(
                f"{name} has shape {array.shape}; expected {expected} or (samples, {sizes}){hint}"
            )
        batch = array[None] if single else array
        if order is not None:
            batch = batch[:, order]
        if not np.isfinite(batch).all():
            place = tuple(np.argwhere(~np.isfinite(batch))[0])
            value = "NaN" if np.isnan(batch[place]) else "infinite"
            raise InputError(f"{name} is {value} at node {place[1]} of sample {place[0]}")
        return batch.reshape(len(batch), -1), single


def _numbers(name: str, given: Any) -> Array:
    if hasattr(given, "detach"):  # a torch tensor, perhaps on a GPU or with a gradient
        given = given.detach().cpu().double().numpy()
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array.astype(np.float64, copy=False)
