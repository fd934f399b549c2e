"""The elastic energies by which a motion spreads along the faces of a mesh, and into its body.

Laplace's equation would invert cells next to a wavy boundary. Linear elasticity does better, as it
resists changes of volume. The stiffness does not depend on the cells' sizes, so the motion
converges as the mesh is refined, and a body that is stretched uniformly is stretched uniformly
inside too. Displacements are flattened arrays of shape (points, dimension).
"""

import operator
from functools import partial, reduce

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from reprolab.base.arrays import Array
from reprolab.fields.field_sets import Field
from reprolab.fields.morph.formulas import interpolation_to_all_points
from reprolab.fields.morph.linear_maps import minimizer, selection
from reprolab.fields.morph.surfaces import tangent_projectors
from reprolab.mesh import Mesh
from reprolab.mesh.cells import facets as facet_tools
from reprolab.mesh.cells.mapping import CellMaps
from reprolab.spec.resources.limits import MORPH_FACTORED_NODES

# With the boundary prescribed, the energy is |grad d|^2 + c (div d)^2, where c = 1 + lambda / mu.
# It is given by the mesh's dimension. `python -m benchmarks extension` compares values for 2D.
# Linear tetrahedra lock at values like that one, which inverts slivers.
DIVERGENCE_WEIGHTS = {1: 0.0, 2: 5.0, 3: 1.0}


def extend_into_body(
    mesh: Mesh, nodes: Array, representatives: Array
) -> tuple[LinearOperator, sparse.csr_array]:
    """Return two maps, which lead from the displacements of the boundary's `nodes` to all points'.

    The elements are linear, even in curved cells, whose other inner points follow the vertices. The
    first map gives the displacements of the nodes and then those of the inner vertices. The second
    gives those of `all_points`. `representatives` has the node that stands for each point on a
    periodic side, and for any other point its own number.
    """
    dimension, count = mesh.dimension, len(mesh.all_points)
    is_inner = ~np.isin(representatives, nodes)
    independent = np.concatenate([nodes, np.flatnonzero(is_inner[: mesh.vertex_count])])
    column_of_point = np.zeros(count, int)
    column_of_point[independent] = np.arange(len(independent))
    to_points = selection(column_of_point[representatives], len(independent))
    to_vertices = to_points[: mesh.vertex_count]

    is_follower = is_inner & (np.arange(count) >= mesh.vertex_count)
    vertices = Field("", "points", 1, 1, dimension, mesh.points, mesh.cells, 0)
    following = interpolation_to_all_points(vertices, mesh) @ to_vertices
    to_points = to_points * ~is_follower[:, None] + following * is_follower[:, None]
    to_points = sparse.csr_array(sparse.kron(to_points, sparse.eye_array(dimension)))
    to_points.eliminate_zeros()

    gradients = [each @ to_vertices for each in _weighted_cell_gradients(mesh)]
    energy = elastic_energy(gradients)
    columns = np.arange(len(independent))
    given = selection(columns[: len(nodes)], len(columns), dimension).T
    free = selection(columns[len(nodes) :], len(columns), dimension).T
    is_large = mesh.vertex_count > MORPH_FACTORED_NODES[dimension]
    return minimizer(energy, free, is_large) @ aslinearoperator(given), to_points


def weighted_facet_gradients(
    maps: CellMaps, indices: Array, columns: Array, count: int
) -> list[sparse.csr_array]:
    """Return the surface gradient on these facets, times the roots of the quadrature weights.

    There is a matrix (quadrature points, `count`) for each axis. `columns` numbers the points of
    each facet.
    """
    element = maps.element
    _, local_facets = facet_tools.split_facet_indices(maps.mesh, indices)
    on_facet = np.array(element.entity_closure_dofs[-2])[local_facets, :, None]
    values = []
    quadrature = basix.make_quadrature(facet_tools.facet_type(maps), 2 * element.degree)
    for point, weight in zip(*quadrature, strict=True):
        cells, local = facet_tools.facet_point_to_cell(maps, indices, point)
        normals = facet_tools.area_vectors(maps, indices, local)
        areas = np.linalg.norm(normals, axis=1, keepdims=True)
        gradients = np.take_along_axis(shape_gradients(maps, cells, local), on_facet, axis=1)
        scales = np.sqrt(weight * areas)[..., None]
        values.append(scales * gradients @ tangent_projectors(normals / areas))
    return gradient_matrices(np.concatenate(values), np.tile(columns, (len(values), 1)), count)


def gradient_energy(gradients: list[sparse.csr_array]) -> sparse.csr_array:
    """Return the matrix of the integral of |grad d|^2, given the weighted gradient's matrices."""
    laplacian = sum(each.T @ each for each in gradients)
    return sparse.csr_array(sparse.kron(laplacian, sparse.eye_array(len(gradients))))


def elastic_energy(gradients: list[sparse.csr_array]) -> sparse.csr_array:
    """Return the matrix of the integral of |grad d|^2 + c (div d)^2."""
    axes = np.eye(len(gradients))[:, None]
    divergence = reduce(operator.add, map(partial(sparse.kron, format="csr"), gradients, axes))
    weight = DIVERGENCE_WEIGHTS[len(gradients)]
    return sparse.csr_array(gradient_energy(gradients) + weight * divergence.T @ divergence)


def shape_gradients(maps: CellMaps, cells: Array | slice, local: Array) -> Array:
    """Return the shape functions' gradients, of shape (cells, points per cell, dimension)."""
    derivatives = np.asarray(maps.element.tabulate(1, local))[1:, ..., 0].transpose(1, 2, 0)
    return np.asarray(derivatives @ np.linalg.inv(maps.jacobians(cells, local)))


def gradient_matrices(values: Array, columns: Array, count: int) -> list[sparse.csr_array]:
    """Scatter `values`, of shape (rows, points, dimension), into a sparse matrix for each axis."""
    starts = columns.shape[1] * np.arange(len(columns) + 1)
    return [
        sparse.csr_array((each.ravel(), columns.flatten(), starts), shape=(len(columns), count))
        for each in np.moveaxis(values, 2, 0)
    ]


def _weighted_cell_gradients(mesh: Mesh) -> list[sparse.csr_array]:
    """Return the linear elements' gradient, times the roots of the quadrature weights."""
    maps = CellMaps(mesh.straightened())
    values = []
    quadrature = basix.make_quadrature(maps.reference_cell, 0 if mesh.is_simplicial else 2)
    for point, weight in zip(*quadrature, strict=True):
        volumes = weight * np.abs(np.linalg.det(maps.jacobians(slice(None), point[None])))
        values.append(
            np.sqrt(volumes)[:, None, None] * shape_gradients(maps, slice(None), point[None])
        )
    columns = np.tile(mesh.cells, (len(values), 1))
    return gradient_matrices(np.concatenate(values), columns, mesh.vertex_count)
