"""Describe a problem's mesh and fields to someone who has only an exported file.

A *field* is an input of the PDE or a state (an unknown). A description is a dict of plain values
and arrays, which an HDF5 file stores as attributes and datasets, and a model's file as JSON.
"""

from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.version import __version__
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout

type Description = dict[str, Any]

_FORMAT = 1  # the version of the layout of exported files
_LOCATIONS = {"points": "nodes", "cells": "cells", "zones": "regions or blocks", "scalar": "none"}
_CONVENTIONS = (
    "Values have the units of the spec. `points` are the mesh's vertices, and `cells` lists each "
    "cell's vertices, counted from 0. Quadrilaterals and hexahedra list theirs with x varying "
    "fastest, as in Basix, and not around the perimeter. Each entry of `fields` gives the `shape` "
    "and the `axes` of one sample, and the `points` at which it has its values. On a regular grid, "
    "indexing the axis of points with `grid_index` gives an image that is indexed [i_x, i_y, i_z]."
)


def describe_layout(layout: Layout) -> Description:
    """Return the mesh, the names of the inputs and of the states, and each field's description."""
    description = {
        "format": _FORMAT,
        "written_by": f"reprolab {__version__}",
        "conventions": _CONVENTIONS,
        "inputs": layout.inputs.names,
        "states": layout.states.names,
        "cell_type": layout.mesh.cell_type,
        "points": layout.coordinates,
        "cells": layout.mesh.cells,
        "fields": {
            field.name: _describe_field(field, layout) for field in (*layout.inputs, *layout.states)
        },
    }
    if len(layout.times):
        description["times"] = layout.times
    if layout.periodicity.axes:  # The points on both ends of such an axis are listed.
        description["periodic_axes"] = ["xyz"[axis] for axis in layout.periodicity.axes]
    return description


def format_batch_shape(field: Field) -> str:
    """Format the shape of a batch of the field, as in "(samples, 121)"."""
    return f"({', '.join(['samples', *map(str, field.shape)])}{'' if field.shape else ','})"


def _describe_field(field: Field, layout: Layout) -> Description:
    description: Description = {"shape": list(field.shape), "at": _LOCATIONS[field.location]}
    has_axis = {"time": field.times, "point": field.shape, "component": field.components > 1}
    description["axes"] = [axis for axis, is_present in has_axis.items() if is_present]
    if field.shape:
        description |= {"degree": field.degree, "points": field.coordinates}
    if (grid_index := _grid_index(field, layout)) is not None:
        description |= {"grid_shape": list(grid_index.shape), "grid_index": grid_index}
    return description


def _grid_index(field: Field, layout: Layout) -> Array | None:
    """Return the number of the point at [i_x, i_y, i_z], or None if the points form no lattice."""
    if field.name in layout.blocks:
        shape = np.array(layout.blocks[field.name])
    elif layout.grid is None or not field.is_distributed or field.degree > 2:
        return None  # the nodes of higher degrees are not evenly spaced
    else:
        shape = field.degree * np.array(layout.grid) + 1 if field.degree else np.array(layout.grid)
    if shape.prod() != len(field.points):  # as for a value in each of a grid's triangles
        return None
    vertices = layout.coordinates
    fractions = (field.coordinates - vertices.min(axis=0)) / np.ptp(vertices, axis=0)
    indices = np.rint(fractions * (shape - 1)) if field.degree else np.floor(fractions * shape)
    grid_index = np.empty(shape, np.int64)
    grid_index[*indices.astype(int).T] = np.arange(len(field.points))
    return grid_index
