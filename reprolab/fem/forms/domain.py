"""A reprolab `Mesh` inside DOLFINx, with integration measures for its named sets.

DOLFINx reorders the cells. Everything here is in reprolab's own numbering, unless a name says
otherwise. A *side* is one facet of one cell, and has the number
`cell * facets per cell + local facet`. A facet inside the mesh is therefore two sides. A *state* is
an unknown field, and its *points* are its Lagrange nodes. *Periodic sides* are exterior sides that
a periodic condition joins to the opposite boundary. A *spec* is a study's YAML file.
"""

from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.fem.forms import get_integration_domains
from mpi4py import MPI

from reprolab.base.arrays import Array
from reprolab.base.text import suggest
from reprolab.errors import InputError, warn
from reprolab.fem.forms.measures import EntityGroups, TaggedMeasure, Tags
from reprolab.fem.forms.time_derivatives import Clock
from reprolab.fields.field_sets import Field
from reprolab.mesh.cells.mapping import with_face_points
from reprolab.mesh.cells.numbering import nodes_inside_edges, nodes_on_facets
from reprolab.mesh.mesh import FACETS, Mesh, cell_facet_keys, row_keys
from reprolab.spec.sections.base import NORMAL_NAMES
from reprolab.spec.sections.geometry import EVERYWHERE


class Domain:
    """The geometry of a weak form. A user's `residual(u, v, m, domain)` receives one.

    Such a form ends in a measure, as in `v * domain.dx("steel")` or `v * domain.ds("top")`. In a
    time-dependent problem it may use `t` and `rate` too.

    Attributes
    ----------
    x, n
        The position and the outward unit normal, as UFL vectors. With `geometry.morph`, they are
        those of the moved body, and so are gradients, measures and the sizes of cells.
    load
        The load factor, a UFL constant that load stepping raises from 0 to 1.
    dolfinx
        The DOLFINx mesh.
    """

    def __init__(self, mesh: Mesh, periodic_sides: Array) -> None:
        self.mesh = mesh
        self.dolfinx = create_mesh(mesh)
        self.x = ufl.SpatialCoordinate(self.dolfinx)
        self.n = ufl.FacetNormal(self.dolfinx)
        self.load = fem.Constant(self.dolfinx, 1.0)
        self.clock: Clock | None = None  # gives t and time derivatives; `Variables` sets it
        self._periodic_sides = periodic_sides

        # Our number of each DOLFINx cell, and the inverse map.
        self.original_cell_numbers: Array = np.asarray(self.dolfinx.topology.original_cell_index)
        self._dolfinx_cells = np.argsort(self.original_cell_numbers)
        # The unmoved coordinates of DOLFINx's geometry nodes, and the nodes of each of our cells.
        self.points: Array = self.dolfinx.geometry.x.copy()
        self.cell_points: Array = self.dolfinx.geometry.dofmaps[0][self._dolfinx_cells]

        self._facets_per_cell = len(FACETS[mesh.cell_type])  # it lists each facet's local vertices
        keys = cell_facet_keys(mesh.cell_type, mesh.cells)  # equal for the two sides of one facet
        facets, facet_of_side, counts = np.unique(keys, return_inverse=True, return_counts=True)
        self._exterior_sides = np.flatnonzero(counts[facet_of_side] == 1)
        # A boundary lists the vertices of each of its facets, and `row_keys` gives their keys.
        self._named_sides = {
            name: np.flatnonzero(np.isin(facet_of_side, np.searchsorted(facets, row_keys(corners))))
            for name, corners in mesh.boundaries.items()
        }
        # EVERYWHERE is the name by which users refer to the whole boundary, or the whole domain.
        self._named_sides[EVERYWHERE] = np.setdiff1d(self._exterior_sides, periodic_sides)

        # `EntityGroups` numbers sets of cells or sides, and the numbers are UFL's subdomain IDs.
        self._side_groups = EntityGroups(self._dolfinx_sides)
        self._cell_groups = EntityGroups(lambda cells: np.sort(self._dolfinx_cells[cells]))
        for cells in mesh.regions.values():
            self._cell_groups.number_of(cells)  # registers the region as a group

    # What users' forms call

    @property
    def t(self) -> Any:
        """The time, as a UFL scalar."""
        return self._require_clock().t

    def rate(self, expression: Any) -> Any:
        """Return the time derivative of a state, or of any UFL expression in the states and t."""
        return self._require_clock().rate(expression)

    def dx(self, region: Tags | None = None, degree: int | None = None) -> Any:
        """Return the UFL measure of the whole domain, or of regions of it.

        Parameters
        ----------
        region
            A region's name or its number in the mesh file, or a tuple of them for their union.
        degree
            The quadrature degree. By default, each term gets its own.
        """
        if region is None or (region == EVERYWHERE and region not in self.mesh.regions):
            return TaggedMeasure(self.dx_over(None, degree), EVERYWHERE, self.dx)
        cells = _union_of_sets("region", region, self.mesh.regions)
        return TaggedMeasure(self.dx_over(cells, degree), region, self.dx)

    def ds(self, boundary: Tags = EVERYWHERE, degree: int | None = None) -> Any:
        """Return the UFL measure of named boundaries, or of all that is not periodic.

        Parameters
        ----------
        boundary
            A boundary's name or its number in the mesh file, or a tuple of them for their union.
        degree
            The quadrature degree. By default, each term gets its own.
        """
        sides = _union_of_sets("boundary", boundary, self._named_sides)
        if not len(sides) and boundary != EVERYWHERE:
            raise InputError(f"'{boundary}' holds only edges or vertices, and has no measure")
        if not np.isin(sides, self._exterior_sides).all():
            raise InputError(
                f"'{boundary}' lies inside the domain, where only Dirichlet values apply"
            )
        return TaggedMeasure(self.ds_over(sides, degree), boundary, self.ds)

    # Measures and integrals

    def dx_over(self, cells: Array | None, degree: int | None = None) -> Any:
        """Return the measure of these cells, or of all of them."""
        group = "everywhere" if cells is None else self._cell_groups.number_of(cells)
        measure = ufl.Measure("dx", self.dolfinx, subdomain_data=self._cell_groups)
        return measure(group, degree=degree)

    def ds_over(self, sides: Array, degree: int | None = None) -> Any:
        """Return the measure of these exterior sides."""
        measure = ufl.Measure("ds", self.dolfinx, subdomain_data=self._side_groups)
        return measure(self._side_groups.number_of(sides), degree=degree)

    def at_point(self, integrand: Any, cell: int, reference_point: Array) -> Any:
        """Return a form whose value is that of the integrand at one point of a cell.

        It is a one-point quadrature rule of weight 1, with the cell's volume scaling divided out.
        """
        rule = {
            "quadrature_rule": "custom",
            "quadrature_degree": 0,
            "quadrature_points": np.array([reference_point], float),
            "quadrature_weights": np.ones(1),
            # Compiled forms are cached by a signature, which has only a few digits of an array.
            # This extra key puts all the digits into it, so that nearby points share no form.
            "at": repr(reference_point.tolist()),
        }
        measure = self.dx_over(np.array([cell]))(metadata=rule)
        return integrand / abs(ufl.JacobianDeterminant(self.dolfinx)) * measure

    def on_own_measures(self, integral: Any) -> list[Any]:
        """Return a user's integral with any DOLFINx mesh tags replaced by this class's measures.

        The list has one integral, or none if the tag marks nothing.
        """
        integral_type, tag = integral.integral_type(), integral.subdomain_id()
        mesh_tags = integral.subdomain_data()
        is_periodic = len(self._periodic_sides) > 0
        if is_periodic and integral_type == "interior_facet":
            raise InputError("an integral over interior facets would miss the periodic sides")
        if is_periodic and integral_type == "exterior_facet" and mesh_tags is None:
            return _with_measure(integral, self.ds())  # Ours leaves out the periodic sides.
        if integral_type not in ("cell", "exterior_facet"):
            return [integral]
        if mesh_tags is None or isinstance(mesh_tags, EntityGroups):
            return [integral]

        is_cell = integral_type == "cell"
        if tag == "everywhere":
            return _with_measure(integral, self.dx() if is_cell else self.ds())
        marked = self._marked_entities(integral_type, mesh_tags, tag)
        if not len(marked):
            what = "cell" if is_cell else "side on the boundary"
            warn(f"problem: the form's own tag {tag} marks no {what}, so its term does nothing.")
            return []
        return _with_measure(integral, self.dx_over(marked) if is_cell else self.ds_over(marked))

    def covers_periodic_sides(self, integral: Any) -> bool:
        if integral.integral_type() != "exterior_facet":
            return False
        sides = self.entities(integral)
        return sides is not None and bool(np.isin(sides, self._periodic_sides).any())

    def entities(self, integral: Any) -> Array | None:
        """Return the cells or sides of an integral, or None if its measure is not one of ours."""
        group = integral.subdomain_id()
        if group == "everywhere":
            whole = {"cell": self._assembly_order, "exterior_facet": self.sides(EVERYWHERE)}
            return whole.get(integral.integral_type())
        groups = integral.subdomain_data()
        return groups.members[int(group)] if isinstance(groups, EntityGroups) else None

    # Sides and points

    def sides(self, boundary: str) -> Array:
        """Return the sides of a named boundary."""
        _require_known("boundary", boundary, self._named_sides)
        return self._named_sides[boundary]

    def cells_and_facets(self, sides: Array) -> tuple[Array, Array]:
        """Return the cell of each side, and its local facet number in that cell."""
        return np.divmod(sides, self._facets_per_cell)

    def points_on(self, state: Field, sides: Array) -> Array:
        """Return the numbers of the state's points that lie on these sides."""
        return np.unique(nodes_on_facets(self.mesh.cell_type, state.degree, state.cells, sides))

    def points_on_lone_edges(self, state: Field, boundary: str) -> Array:
        """Return the state's points on the lone edges and vertices of a named boundary.

        A *lone* edge or vertex is listed by itself and not as part of a facet, as a hinge line is.
        """
        ends = self.mesh.edge_sets.get(boundary, np.zeros((0, 2), int))
        edges = ends[ends[:, 0] != ends[:, 1]]  # A lone vertex is a row with one number twice.
        return np.union1d(
            ends, nodes_inside_edges(self.mesh.cell_type, state.degree, state.cells, edges)
        )

    def unit_normals(self, sides: Array, points: Array | None = None) -> Array:
        """Return normals of either sign from the sides' corners, of shape (sides, 2 or 3).

        `points` are those of the mesh after it has moved.
        """
        mesh = self.mesh
        points = mesh.points if points is None else points
        cells, facets = self.cells_and_facets(sides)
        corners = points[mesh.cells[cells[:, None], np.array(FACETS[mesh.cell_type])[facets]]]
        first_tangent = corners[:, -1] - corners[:, 0]
        if mesh.dimension == 3:
            second_tangent = corners[:, 2] - corners[:, 1]
        else:
            second_tangent = np.array([0, 0, 1])
        normals = np.cross(first_tangent, second_tangent)[:, : mesh.dimension]
        return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))

    # Names for the formulas of a spec

    @cached_property
    def normal(self) -> dict[str, Any]:
        """The components of the normal, as n_x, n_y and n_z."""
        return {name: self.n[axis] for axis, name in enumerate(NORMAL_NAMES[: self.mesh.dimension])}

    @property
    def position(self) -> dict[str, Any]:
        """The coordinates x, y and z. Those beyond the mesh's dimension are constants."""
        return {
            name: self.x[axis] if axis < self.mesh.dimension else float(self.mesh.points[0, axis])
            for axis, name in enumerate("xyz")
        }

    def _require_clock(self) -> Clock:
        if self.clock is None:
            raise InputError("domain.t and domain.rate need a time section in the spec")
        return self.clock

    @cached_property
    def _assembly_order(self) -> Array:
        """All the cells, in an order that keeps memory accesses close together.

        reprolab's order is kept if most cells' lowest node number is within two of the previous
        cell's, as on a grid. Otherwise DOLFINx's order is used, which is made for locality.
        """
        strides = np.abs(np.diff(self.mesh.cells.min(axis=1), prepend=0))
        return (
            np.arange(len(strides)) if np.mean(strides <= 2) > 0.5 else self.original_cell_numbers
        )

    def _marked_entities(self, integral_type: str, mesh_tags: Any, tag: int) -> Array:
        """Return the cells or sides with this tag, from `MeshTags` or (tag, entities) pairs."""
        dimension = self.mesh.dimension if integral_type == "cell" else self.mesh.dimension - 1
        if isinstance(mesh_tags, list):
            by_tag = dict(mesh_tags)
        elif mesh_tags.dim == dimension:
            by_tag = dict(
                get_integration_domains(fem.IntegralType[integral_type], mesh_tags, [tag])
            )
        else:
            raise InputError(
                f"a measure over entities of dimension {dimension} has mesh tags of dimension "
                f"{mesh_tags.dim}"
            )
        marked: Array = np.asarray(by_tag.get(tag, []), int)
        if integral_type == "cell":
            return np.unique(self.original_cell_numbers[marked])
        cells, facets = marked.reshape(-1, 2).T
        return np.unique(self.original_cell_numbers[cells] * self._facets_per_cell + facets)

    def _dolfinx_sides(self, sides: Array) -> Array:
        """Return the sides as DOLFINx lists them: flattened pairs of a cell and a local facet."""
        cells, facets = self.cells_and_facets(sides)
        return np.column_stack([self._dolfinx_cells[cells], facets]).ravel()


def create_mesh(mesh: Mesh) -> Any:
    """Return the mesh as a serial DOLFINx mesh, with quadratic geometry if it is curved."""
    degree = 2 if mesh.is_curved else 1
    mesh = with_face_points(mesh)  # completes cells of 8 or 20 nodes to 9 or 27
    element = basix.ufl.element("Lagrange", mesh.cell_type, degree, shape=(mesh.dimension,))
    points = np.ascontiguousarray(mesh.all_points[:, : mesh.dimension])
    cells = np.ascontiguousarray(mesh.all_cells, np.int64)
    return dolfinx_mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points)


def _with_measure(integral: Any, measure: Any) -> list[Any]:
    return list((integral.integrand() * measure(metadata=integral.metadata())).integrals())


def _union_of_sets(noun: str, tags: Tags, sets: dict[str, Array]) -> Array:
    """Return the members of the regions or boundaries that `tags` names."""
    listed = tags if isinstance(tags, tuple | list) and tags else [tags]
    names = [str(tag) for tag in listed]
    for name in names:
        _require_known(noun, name, sets)
    if len(names) == 1:
        return sets[names[0]]
    return np.unique(np.concatenate([sets[name] for name in names]))


def _require_known(noun: str, name: str, sets: dict[str, Array]) -> None:
    if name not in sets:
        raise InputError(f"unknown {noun} '{name}'; {suggest(name, sets)}")
