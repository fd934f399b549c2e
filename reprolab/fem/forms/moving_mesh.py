"""The coordinates X(m) of a mesh that moves with the inputs m, as the finite elements need them.

`geometry.morph` moves the points of the mesh, and changes nothing else. So the forms of the unmoved
body serve every sample: their assembly reads each cell's coordinates from the sample's row, where
they follow the inputs and the state. X is flat, with the coordinates of one point together.

The derivatives of a function f(m, X(m)) follow from those by m and by X. For higher orders, the
chain rule is Faa di Bruno's formula, which has one term for each partition of the directions.

An `m` or a direction may be longer than the user's inputs, as in a time step. The excess is
ignored, and all leading axes broadcast.
"""

import math
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, warn
from reprolab.fields.layout import TIME, Layout
from reprolab.fields.morph import DISTORTION_WARNING, Morph

# The coordinates of recent samples are kept up to this size, since a solve, its adjoint and its
# quantities all ask for them. It is a choice that holds a usual batch.
_MAX_CACHED_BYTES = 64_000_000
_MIN_CACHED_SAMPLES = 16  # more than are ever solved side by side


class Change(NamedTuple):
    """A direction in which f(m, X) is differentiated: one of m, and one of X."""

    inputs: Array
    coordinates: Array


class ChainRuleTerm(NamedTuple):
    """One term of a derivative of f(m, X(m)), whose last direction v is left open.

    f is differentiated along the `outer` changes, and then along one more. That one changes X by
    its derivative along the `inner` directions and v. It changes m by v only if `inner` is empty.
    """

    outer: list[Change]
    inner: list[Array]


class _Moved(NamedTuple):
    """One sample's mesh."""

    coordinates: Array
    failure: str = ""  # why the sample is refused, in which case the coordinates are NaN
    is_badly_distorted: bool = False


class MovingMesh:
    """Evaluates, checks and differentiates X(m).

    Attributes
    ----------
    field
        X as a Lagrange field, of the degree of the cells' geometry.
    unmoved
        X of the unmoved mesh.
    """

    def __init__(self, layout: Layout, morph: Morph) -> None:
        self._morph = morph
        self._row_size = layout.inputs.size
        self._input_size = layout.inputs[TIME].start if layout.is_time_step else self._row_size
        self.field = morph.field_at_points(components=morph.mesh.dimension)
        self.unmoved = self.field.coordinates.ravel()
        # Samples that agree in these entries of m share their mesh.
        self._spans = [layout.inputs[name].row_slice for name in morph.input_names]
        sample_bytes = 8 * (self.field.size + sum(span.stop - span.start for span in self._spans))
        self._capacity = max(_MAX_CACHED_BYTES // sample_bytes, _MIN_CACHED_SAMPLES)
        self._cache: OrderedDict[bytes, _Moved] = OrderedDict()  # the most recently used come last

    def prepare(self, m: Array) -> None:
        """Move the meshes of a batch together, which is faster than when each is asked for."""
        self._meshes(m[: self._capacity])

    def check(self, m: Array) -> None:
        """Raise an InputError if a sample has an inverted cell, and warn of bad distortion."""
        for moved in self._examine(m):
            if moved.failure:
                raise InputError(moved.failure)

    def distinct(self, m: Array) -> list[Array]:
        """Return one row of `m` for each different mesh."""
        return list(dict(self._keys_and_rows(m)).values())

    def is_valid(self, m: Array) -> Array:
        """Return whether `check` passes, for each sample of a batch."""
        return np.array([not moved.failure for moved in self._examine(m)], bool)

    def coordinates(self, m: Array) -> Array:
        """Return X(m), which must not be changed.

        It is NaN for a sample that `check` refuses, so that nothing assembled there is a number.
        """
        rows = [moved.coordinates for moved in self._meshes(m)]
        return rows[0] if m.ndim == 1 else np.reshape(rows, (*m.shape[:-1], self.field.size))

    def positions(self, m: Array) -> dict[str, Array]:
        """Return the points' moved coordinates by their names in formulas. Vertices come first."""
        coordinates, dimension = self.coordinates(m), self.field.dimension
        return {"xyz"[axis]: coordinates[..., axis::dimension] for axis in range(dimension)}

    def points(self, m: Array) -> Array:
        """Return one sample's points as (points, 3). Vertices come first."""
        points = self.field.points.copy()
        points[:, : self.field.dimension] = self.coordinates(m).reshape(len(points), -1)
        return points

    def jvp(self, m: Array, directions: Sequence[Array]) -> Array:
        """Return the derivative of X along all the `directions` in turn."""
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in (m, *directions)))
        if not self._vary_inputs(directions):
            return np.zeros((*shape, self.field.size))
        inputs, *directions = (array[..., : self._input_size] for array in (m, *directions))
        change = self._morph.jvp(inputs, directions)
        return change.reshape(*shape, self.field.size)

    def vjp(self, m: Array, weights: Array, directions: Sequence[Array] = ()) -> Array:
        """Return the gradient by m of weights @ `jvp(m, directions)`, with zeros for the excess."""
        shape = weights.shape[:-1]
        gradients = np.zeros((*shape, self._row_size))
        inputs, *directions = (array[..., : self._input_size] for array in (m, *directions))
        by_point = weights.reshape(*shape, len(self.field.points), self.field.dimension)
        gradients[..., : self._input_size] = self._morph.vjp(inputs, by_point, directions)
        return gradients

    def chain_rule(self, m: Array, directions: Sequence[Array]) -> Iterator[ChainRuleTerm]:
        """Yield the terms of the derivative of f(m, X(m)) along `directions` and one more."""
        for is_inner in product((False, True), repeat=len(directions)):
            inner = list(compress(directions, is_inner))
            if not self._vary_inputs(inner):
                continue
            others = list(compress(directions, np.logical_not(is_inner)))
            for blocks in _partitions(others):
                outer = [self.change(m, block) for block in blocks]
                if all(change.inputs.any() or change.coordinates.any() for change in outer):
                    yield ChainRuleTerm(outer, inner)

    def change(self, m: Array, directions: Sequence[Array]) -> Change:
        """Return the derivative of (m, X(m)) along all the `directions` in turn."""
        of_inputs = directions[0] if len(directions) == 1 else np.zeros_like(directions[0])
        return Change(of_inputs, self.jvp(m, directions))

    def _vary_inputs(self, directions: Sequence[Array]) -> bool:
        return all(direction[..., : self._input_size].any() for direction in directions)

    def _keys_and_rows(self, m: Array) -> list[tuple[bytes, Array]]:
        inputs = np.asarray(m[..., : self._input_size], float)
        rows = inputs.reshape(math.prod(m.shape[:-1]), self._input_size)
        return [(b"".join(row[span].tobytes() for span in self._spans), row) for row in rows]

    def _examine(self, m: Array) -> list[_Moved]:
        """Return each sample's mesh. The warning does not depend on what was cached before."""
        meshes = self._meshes(m)
        if any(moved.is_badly_distorted for moved in meshes):
            warn(DISTORTION_WARNING)
        return meshes

    def _meshes(self, m: Array) -> list[_Moved]:
        samples, cache = self._keys_and_rows(m), self._cache
        if new := {key: row for key, row in samples if key not in cache}:
            results = self._morph.examine_each(np.array(list(new.values())))
            cache.update(zip(new, map(self._describe, results), strict=True))
        meshes = [cache[key] for key, _ in samples]
        for key, _ in samples:
            cache.move_to_end(key)
        while len(cache) > self._capacity:
            cache.popitem(last=False)
        return meshes

    def _describe(self, result: tuple[Array, bool] | InputError) -> _Moved:
        if isinstance(result, InputError):
            return _Moved(np.full(self.field.size, np.nan), str(result))
        displacements, is_badly_distorted = result
        return _Moved(self.unmoved + displacements.ravel(), "", is_badly_distorted)


def _partitions[T](items: list[T]) -> Iterator[list[list[T]]]:
    """Yield every way of dividing the items into blocks that are not empty."""
    if not items:
        yield []
        return
    first, *others = items
    for blocks in _partitions(others):
        yield [[first], *blocks]
        for index, block in enumerate(blocks):
            yield [*blocks[:index], [first, *block], *blocks[index + 1 :]]
