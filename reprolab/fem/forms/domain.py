"""A Mesh inside DOLFINx, with its named boundaries and regions."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from mpi4py import MPI

from reprolab.base.arrays import Array
from reprolab.base.text import suggest
from reprolab.errors import InputError
from reprolab.fields.parts import Part
from reprolab.mesh.mapping import lagrange, with_face_points
from reprolab.mesh.mesh import FACETS, Mesh, row_keys, side_keys
from reprolab.spec.geometry import EVERYWHERE


class Domain:
    """What a weak form needs: position `x`, normal `n`, `load`, and the measures `dx` and `ds`.

    Cells go by our numbers. A side is cell * facets of a cell + the facet's number in the cell.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.dolfinx = _create(mesh)
        self.x = ufl.SpatialCoordinate(self.dolfinx)
        self.n = ufl.FacetNormal(self.dolfinx)
        self.load = fem.Constant(self.dolfinx, 1.0)
        self.cell_numbers: Array = np.asarray(self.dolfinx.topology.original_cell_index)
        self._their_cells = np.argsort(self.cell_numbers)
        geometry = self.dolfinx.geometry
        self.cell_points: Array = geometry.dofmaps[0][self._their_cells]
        self.points: Array = geometry.x

        self._facets_of_a_cell = len(FACETS[mesh.cell_type])
        keys = side_keys(mesh.cell_type, mesh.cells)
        distinct, shared, counts = np.unique(keys, return_inverse=True, return_counts=True)
        self._sides = {
            name: np.flatnonzero(np.isin(shared, np.searchsorted(distinct, row_keys(corners))))
            for name, corners in mesh.boundaries.items()
        } | {EVERYWHERE: np.flatnonzero(counts[shared] == 1)}
        # Lists of entities, unlike mesh tags, let groups overlap.
        self._side_groups, self._sides_of_group = _Groups(), list[Array]()
        self._cell_groups = _Groups(
            enumerate(
                np.sort(self._their_cells[cells]).astype(np.int32)
                for cells in mesh.regions.values()
            )
        )

    def dx(self, region: str | int | None = None, degree: int | None = None) -> Any:
        """The measure of the domain, or of a region of a mesh file."""
        measure = ufl.Measure("dx", self.dolfinx, subdomain_data=self._cell_groups)
        if region is None:
            return measure(degree=degree)
        _require("region", str(region), self.mesh.regions)
        return measure(list(self.mesh.regions).index(str(region)), degree=degree)

    def ds(self, boundary: str | int = EVERYWHERE, degree: int | None = None) -> Any:
        """The measure of a named boundary."""
        if not np.isin(sides := self.sides(str(boundary)), self._sides[EVERYWHERE]).all():
            raise InputError(
                f"'{boundary}' lies inside the domain, where only Dirichlet values apply"
            )
        return self.ds_over(sides, degree)

    def ds_over(self, sides: Array, degree: int | None = None) -> Any:
        same = (i for i, known in enumerate(self._sides_of_group) if np.array_equal(known, sides))
        if (group := next(same, None)) is None:
            group, (cells, facets) = len(self._sides_of_group), self.cells_and_facets(sides)
            pairs = np.column_stack([self._their_cells[cells], facets]).astype(np.int32)
            self._side_groups.append((group, pairs.ravel()))
            self._sides_of_group.append(sides)
        return ufl.Measure("ds", self.dolfinx, subdomain_data=self._side_groups)(
            group, degree=degree
        )

    def sides(self, boundary: str) -> Array:
        _require("boundary", boundary, self._sides)
        return self._sides[boundary]

    def cells_and_facets(self, sides: Array) -> tuple[Array, Array]:
        return np.divmod(sides, self._facets_of_a_cell)

    def points_on(self, state: Part, sides: Array) -> Array:
        """The numbers of the state's points that lie on these sides."""
        on_facet = np.array(lagrange(self.mesh.cell_type, state.degree).entity_closure_dofs[-2])
        cells, facets = self.cells_and_facets(sides)
        return np.unique(state.cells[cells[:, None], on_facet[facets]])

    def normal_lines(self, sides: Array) -> Array:
        """(sides, dimension): unit normals of either sign, from the corners, in 2D or 3D."""
        mesh, (cells, facets) = self.mesh, self.cells_and_facets(sides)
        corners = mesh.points[mesh.cells[cells[:, None], np.array(FACETS[mesh.cell_type])[facets]]]
        along = corners[:, -1] - corners[:, 0]
        across = corners[:, 2] - corners[:, 1] if mesh.dimension == 3 else np.array([0, 0, 1])
        normals = np.cross(along, across)[:, : mesh.dimension]
        return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))

    def entities(self, integral: Any) -> Array | None:
        """The cells or sides that an integral covers; None if it is not on one of our measures."""
        kind, group = integral.integral_type(), integral.subdomain_id()
        if group == "everywhere":
            whole = {
                "cell": self.cell_numbers,  # in DOLFINx's order, where neighbours are close in time
                "exterior_facet": self.sides(EVERYWHERE),
            }
            return whole.get(kind)
        if integral.subdomain_data() is self._side_groups:
            return self._sides_of_group[int(group)]
        if integral.subdomain_data() is self._cell_groups:
            return list(self.mesh.regions.values())[int(group)]
        return None

    @property
    def position(self) -> dict[str, Any]:
        """x, y and z for expressions. A flat mesh keeps the constant coordinates that it had."""
        return {
            name: self.x[axis] if axis < self.mesh.dimension else float(self.mesh.points[0, axis])
            for axis, name in enumerate("xyz")
        }


class _Groups(list[tuple[int, Array]]):
    """UFL tells subdomain data apart by this method."""

    def ufl_id(self) -> int:
        return id(self)


def _require(what: str, name: str, known: dict[str, Array]) -> None:
    if name not in known:
        raise InputError(f"unknown {what} '{name}'; {suggest(name, known)}")


def _create(mesh: Mesh) -> Any:
    mesh, degree = with_face_points(mesh), 2 if mesh.is_curved else 1
    element = basix.ufl.element("Lagrange", mesh.cell_type, degree, shape=(mesh.dimension,))
    points = np.ascontiguousarray(mesh.all_points[:, : mesh.dimension])
    cells = np.ascontiguousarray(mesh.all_cells, np.int64)
    return dolfinx_mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points)
