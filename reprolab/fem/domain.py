"""A Mesh inside DOLFINx, and the translation between its node order and ours."""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from mpi4py import MPI

from reprolab.arrays import Array
from reprolab.errors import InputError
from reprolab.mesh.mapping import with_face_points
from reprolab.mesh.mesh import Mesh, row_keys
from reprolab.spec.geometry import EVERYWHERE
from reprolab.text import suggest


class Domain:
    """What a weak form needs: position `x`, normal `n`, `load`, and the measures `dx` and `ds`."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.dolfinx = _create(mesh)
        self.x = ufl.SpatialCoordinate(self.dolfinx)
        self.n = ufl.FacetNormal(self.dolfinx)
        self.load = fem.Constant(self.dolfinx, 1.0)

        topology = self.dolfinx.topology
        self.cell_numbers: Array = np.asarray(topology.original_cell_index)
        geometry = self.dolfinx.geometry
        self._node_of_point = np.asarray(geometry.input_global_indices)
        self.cell_nodes = self._node_of_point[geometry.dofmaps[0][:, : mesh.cells.shape[1]]]

        side = topology.dim - 1
        topology.create_connectivity(side, topology.dim)
        topology.create_connectivity(topology.dim, side)
        outer = dolfinx_mesh.exterior_facet_indices(topology)
        corners = self._node_of_point[dolfinx_mesh.entities_to_geometry(self.dolfinx, side, outer)]
        self._facets = mesh.boundaries | {EVERYWHERE: corners[:, : _facet_corners(mesh)]}
        outer_keys = row_keys(self._facets[EVERYWHERE])
        self._inner = {
            name
            for name, facets in self._facets.items()
            if not np.isin(row_keys(facets), outer_keys).all()
        }
        # Lists of entities, unlike mesh tags, let groups overlap.
        sides = [
            fem.compute_integration_domains(
                fem.IntegralType.exterior_facet,
                topology,
                outer[np.isin(outer_keys, row_keys(facets))],
            )
            for facets in self._facets.values()
        ]
        regions = [
            np.flatnonzero(np.isin(self.cell_numbers, cells)).astype(np.int32)
            for cells in mesh.regions.values()
        ]
        self._ds = ufl.Measure("ds", self.dolfinx, subdomain_data=_Groups(enumerate(sides)))
        self._dx = ufl.Measure("dx", self.dolfinx, subdomain_data=_Groups(enumerate(regions)))

    def dx(self, region: str | int | None = None, degree: int | None = None) -> Any:
        """The measure of the domain, or of a region of a mesh file."""
        if region is None:
            return self._dx(degree=degree)
        return self._dx(_position("region", str(region), self.mesh.regions), degree=degree)

    def ds(self, boundary: str | int = EVERYWHERE, degree: int | None = None) -> Any:
        """The measure of a named boundary."""
        if str(boundary) in self._inner:
            raise InputError(
                f"'{boundary}' lies inside the domain, where only Dirichlet values apply"
            )
        return self._ds(_position("boundary", str(boundary), self._facets), degree=degree)

    def boundary_nodes(self, name: str) -> Array:
        _position("boundary", name, self._facets)
        return np.unique(self._facets[name])

    @property
    def position(self) -> dict[str, Any]:
        """x, y and z for expressions. A flat mesh keeps the constant coordinates that it had."""
        return {
            name: self.x[axis] if axis < self.mesh.dimension else float(self.mesh.points[0, axis])
            for axis, name in enumerate("xyz")
        }


class Space:
    """Continuous linear elements. Entry `node * components + component` is our order."""

    def __init__(self, domain: Domain, components: int = 1) -> None:
        self.domain = domain
        shape = () if components == 1 else (components,)
        self.dolfinx = fem.functionspace(domain.dolfinx, ("Lagrange", 1, shape))
        self.components = components
        self.size = domain.mesh.nodes * components
        self.cell_entries = self._entries(domain.cell_nodes).reshape(len(domain.cell_nodes), -1)
        node_of_dof = np.empty(domain.mesh.nodes, np.int64)
        node_of_dof[self.dolfinx.dofmap.list] = domain.cell_nodes
        self.entry_of_dof = self._entries(node_of_dof).ravel()

    def _entries(self, nodes: Array) -> Array:
        return np.asarray(nodes[..., None] * self.components + np.arange(self.components), np.int32)


class _Groups(list[tuple[int, Array]]):
    """UFL tells subdomain data apart by this method."""

    def ufl_id(self) -> int:
        return id(self)


def _position(what: str, name: str, known: dict[str, Array]) -> int:
    if name not in known:
        raise InputError(f"unknown {what} '{name}'; {suggest(name, known)}")
    return list(known).index(name)


def _facet_corners(mesh: Mesh) -> int:
    return len(basix.topology(basix.CellType[mesh.cell_type])[-2][0])


def _create(mesh: Mesh) -> Any:
    mesh, degree = with_face_points(mesh), 2 if mesh.is_curved else 1
    element = basix.ufl.element("Lagrange", mesh.cell_type, degree, shape=(mesh.dimension,))
    points = np.ascontiguousarray(mesh.all_points[:, : mesh.dimension])
    cells = np.ascontiguousarray(mesh.all_cells, np.int64)
    return dolfinx_mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points)
