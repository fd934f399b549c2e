"""Place fields on the body of one sample, for pictures and for the files that users open.

With `geometry.morph`, the inputs move the mesh. Every sample still has its values at the same
nodes, so a flat row (see `field_sets.py`) fits the unmoved mesh and any moved one alike. `m` is the
flat row of one sample's inputs, or a batch of such rows.
"""

from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout


class MovedLayout(Layout):
    """A layout whose mesh is that of one sample's body.

    `inputs` and `states` are the very fields of the `unmoved` layout, so their `points` are the
    unmoved ones. Everything else that has a position is moved.
    """

    def __init__(self, unmoved: Layout, m: Array) -> None:
        assert unmoved.morph is not None
        vars(self).update(unmoved.__getstate__())
        self.unmoved = unmoved
        self.mesh = unmoved.morph.moved_mesh(m)
        self.morph = None  # nothing may move it again
        self._m = m

    def lagrange_field(
        self, degree: int, name: str = "", components: int = 1, start: int = 0
    ) -> Field:
        field = self.unmoved.lagrange_field(degree, name, components, start)
        points = field.points.copy()
        points[:, : field.dimension] += displacements_at(self.unmoved, field, self._m[None])[0]
        return replace(field, points=points)


def moved_layout(layout: Layout, m: Array) -> Layout:
    """Return the layout on the body of one row of inputs. Without a morph it is `layout` itself."""
    return layout if layout.morph is None else MovedLayout(layout, m)


def displacements_at(layout: Layout, field: Field, m: Array) -> Array:
    """Return how far a batch moves the points of a field, as (samples, points, dimension)."""
    assert layout.morph is not None
    matrix = layout.transfer_matrix(layout.morph.field_at_points(), field)
    moved = [matrix @ displacements for displacements in layout.morph.displacements(m)]
    return np.reshape(moved, (len(m), len(field.points), field.dimension))


def moved_coordinates(layout: Layout, fields: dict[str, Field], m: Array) -> dict[str, Array]:
    """Return the arrays that tell an .npz file's reader where the values are on the moved body.

    "moved.coordinates" has the vertices, and "moved.points.NAME" the points of each named field
    that has others. They have an axis for the samples if `m` has one. There are none without a
    morph.
    """
    if layout.morph is None:
        return {}
    by_name = {"moved.coordinates": layout.lagrange_field(1)}
    for name, field in fields.items():
        if field.is_distributed and field.degree != 1:
            by_name[f"moved.points.{name}"] = field
    arrays = {}
    for name, field in by_name.items():
        points = field.coordinates + displacements_at(layout, field, np.atleast_2d(m))
        arrays[name] = points if m.ndim == 2 else points[0]
    return arrays
