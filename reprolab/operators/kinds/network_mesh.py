"""The description of the mesh that a user's `build(inputs, outputs, mesh)` receives.

A network on nodal values maps one flat row, which holds all inputs of a sample, to another, which
holds all its states (the unknown fields of the PDE). `NetworkMesh` says where on the mesh each
entry of those rows sits. It holds only NumPy arrays, which are copies that the user may change.
"""

from dataclasses import dataclass
from typing import Self

import basix
import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fields.field_sets import Field, Location
from reprolab.fields.layout import Layout
from reprolab.mesh.cells.facets import volumes
from reprolab.mesh.cells.numbering import shape_function_values


@dataclass(frozen=True, eq=False)
class FieldOnMesh:
    """Where one input or state has its values, on the mesh and in a row.

    Attributes
    ----------
    columns : slice
        The field's part of a row.
    shape : tuple of int
        ``row[columns]`` has this shape: ([times,] points[, components]), or () for one number.
    location : {"points", "cells", "zones", "scalar"}
        Whether there is a value at each node of continuous Lagrange elements, in each cell, in each
        block or region, or just one.
    degree : int
        The degree of the elements, or 0 for a field that is constant in each cell.
    points : (points, dimension) array
        The positions of the values. The vertices come first among nodes. For cells and zones, these
        are their centres.
    cells : (cells, points per cell) array
        The numbers of each cell's points, in Basix's order.
    volumes : (points,) array
        Positive quadrature weights, whose sum is the body's volume, area or length.
    representatives : (points,) array
        For each point, the lowest number among it and its periodic images.
    to_vertices : (vertices, points) SciPy sparse array
        It evaluates the field at the mesh's vertices. A discontinuous field gets the mean over the
        cells at a vertex.
    """

    columns: slice
    shape: tuple[int, ...]
    location: Location
    degree: int
    points: Array
    cells: Array
    volumes: Array
    representatives: Array
    to_vertices: csr_array


@dataclass(frozen=True, eq=False)
class NetworkMesh:
    """The mesh of a problem, with the places of its inputs and states.

    Attributes
    ----------
    points : (vertices, dimension) array
        The vertices, in the spec's unit of length. Fields of degree 1 have their values there.
    cells : (cells, vertices per cell) array
        The vertex numbers of each cell, in Basix's order.
    cell_type : str
        "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
    edges : (edges, 2) array
        The two vertex numbers of each edge, the lower one first.
    volumes : (vertices,) array
        The part of the body's volume, area or length that belongs to each vertex.
    boundaries : dict of array
        The vertex numbers on each named boundary.
    regions : dict of array
        The cell numbers in each named region.
    times : (times,) array or None
        The times at which the states are saved, or None for a steady problem.
    inputs, states : dict of FieldOnMesh
        The fields by name, in the order in which a row holds them.
    """

    points: Array
    cells: Array
    cell_type: str
    edges: Array
    volumes: Array
    boundaries: dict[str, Array]
    regions: dict[str, Array]
    times: Array | None
    inputs: dict[str, FieldOnMesh]
    states: dict[str, FieldOnMesh]

    @classmethod
    def from_layout(cls, layout: Layout) -> Self:
        mesh = layout.mesh
        vertices = layout.lagrange_field(1)

        def describe(field: Field) -> FieldOnMesh:
            return FieldOnMesh(
                columns=field.row_slice,
                shape=field.shape,
                location=field.location,
                degree=field.degree,
                points=field.coordinates,
                cells=field.cells.astype(np.int64),
                volumes=point_volumes(layout, field),
                representatives=field.point_representatives.astype(np.int64),
                to_vertices=layout.transfer_matrix(field, vertices),
            )

        cells = mesh.cells.astype(np.int64)  # the type in which torch wants indices
        cell_edges = cells[:, basix.topology(layout.maps.reference_cell)[1]].reshape(-1, 2)
        # An edge set is the part of a boundary that lies on none of its facets, such as a hinge.
        boundaries = {
            name: np.union1d(facets, mesh.edge_sets.get(name, facets)).astype(np.int64)
            for name, facets in mesh.boundaries.items()
        }
        return cls(
            points=layout.coordinates,
            cells=cells,
            cell_type=mesh.cell_type,
            edges=np.unique(np.sort(cell_edges, axis=1), axis=0),
            volumes=point_volumes(layout, vertices),
            boundaries=boundaries,
            regions={name: members.astype(np.int64) for name, members in mesh.regions.items()},
            times=layout.times.copy() if len(layout.times) else None,
            inputs={field.name: describe(field) for field in layout.inputs},
            states={field.name: describe(field) for field in layout.states},
        )


def point_volumes(layout: Layout, field: Field) -> Array:
    """Return the part of the body's volume that belongs to each of a field's points.

    A cell is divided in proportion to the diagonal of its reference mass matrix (Hinton, Rock and
    Zienkiewicz, Earthq. Eng. Struct. Dyn. 4, 1976). The sums of that matrix's rows would be zero or
    negative at the vertices of quadratic triangles and tetrahedra.
    """
    points, weights = basix.make_quadrature(layout.maps.reference_cell, 2 * field.degree)
    values = shape_function_values(layout.mesh.cell_type, field.degree, np.asarray(points))
    diagonal = np.asarray(weights) @ values**2
    parts = np.outer(volumes(layout.maps), diagonal / diagonal.sum())
    return np.bincount(field.cells.ravel(), parts.ravel(), len(field.points))
