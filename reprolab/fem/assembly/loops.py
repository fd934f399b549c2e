"""Splits a UFL form into loops over cells or boundary facets, and prepares their index tables.

A loop evaluates one element kernel on each of its cells. Its tables say where the kernel's inputs
come from and where its results go, so that assembling needs no search. The form's coefficients
read their values from a *row*, one flat array with a sample's inputs followed by its state. If the
mesh moves, its coordinates are read from the row too. The *load* is a constant of the form that
scales the external forces during load stepping.

A loop can run in plain C (native/cell_loop.c), or be compiled to SIMD code by `kernels.py`.
`Variables` holds the UFL functions of the inputs and the state, and their mesh, the `Domain`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.fem.forms.calculus import coefficients_of, group_by
from reprolab.fem.forms.domain import Domain
from reprolab.fem.forms.variables import Variables
from reprolab.fem.native.calls import as_int32
from reprolab.fem.native.jit import compile_c, compile_form
from reprolab.fem.native.lanes import SOURCE_FOLDER

_DECLARATION = """void cell_loop(
    uintptr_t kernel, const double *constants, const double *row, double *out,
    int64_t cell_count, const int32_t *facets, const double *points,
    int axes, const int32_t *cell_points, int point_count,
    const int32_t *cell_values, int value_count,
    const int32_t *positions, int entry_count);"""

type _Region = tuple[str, Any]  # UFL's integral type and subdomain id


@dataclass(frozen=True, eq=False)
class CellLoop:
    """One element kernel and its tables, which have a row for each cell or facet it visits."""

    form: Any  # has one quadrature rule and no subdomain, since `cells` restricts it to its region
    region: _Region
    domain: Domain
    cells: Array
    facets: Array  # each facet's number within its cell, or 0 in a cell integral
    cell_points: Array  # indices into the points of the mesh
    coefficient_indices: dict[Any, Array]  # by coefficient: where the row has each cell's values
    positions: Array  # the index in the output of each entry of the element tensor
    # If the mesh moves: where the row has each cell's coordinates, as (cells, points * axes).
    coordinate_indices: Array | None = None

    @property
    def geometry_table(self) -> Array:
        """The table by which the compiled loops find each cell's coordinates."""
        return self.cell_points if self.coordinate_indices is None else self.coordinate_indices

    def constants(self, load: float) -> Array:
        """Return the values of the form's constants as one flat array, at this load."""
        values = [
            np.ravel(load if constant is self.domain.load else constant.value)
            for constant in self.form.constants()
        ]
        return np.concatenate([[], *values])

    def value_indices(self, used_coefficients: list[int]) -> Array:
        """Return each cell's indices into the row, for these positions in `form.coefficients()`."""
        coefficients = self.form.coefficients()
        tables = [self.coefficient_indices[coefficients[number]] for number in used_coefficients]
        no_columns = self.positions[:, :0]  # gives the shape if there are no coefficients
        return np.hstack([no_columns, *tables], dtype=np.int32)

    def add_to(self, out: Array, row: Array, load: float) -> None:
        """Add the form, evaluated at the row, to `out` with the C loop."""
        module, compiled, tables = self._compiled
        form = compiled.ufcx_form
        # This offset counts the cell and boundary integrals, which may all have simplified away.
        if not form.form_integral_offsets[2]:
            return
        kernel = compiled.module.ffi.cast(
            "uintptr_t", form.form_integrals[0].tabulate_tensor_float64
        )
        arrays = self.constants(load), row, out
        pointers = [module.ffi.from_buffer("double[]", array) for array in arrays]
        module.lib.cell_loop(int(kernel), *pointers, *tables)

    @cached_property
    def _compiled(self) -> tuple[Any, Any, list[Any]]:
        """The module of the C loop, the compiled form, and the arguments from `cell_count` on."""
        module = compile_c(SOURCE_FOLDER / "cell_loop.c", _DECLARATION)
        compiled = compile_form(self.form)
        form = compiled.ufcx_form
        used = [form.original_coefficient_positions[i] for i in range(form.num_coefficients)]
        pointer = module.ffi.from_buffer  # whose result keeps its array alive
        is_fixed = self.coordinate_indices is None
        arguments = [
            len(self.facets),
            pointer("int32_t[]", self.facets),
            pointer("double[]", self.domain.points) if is_fixed else module.ffi.NULL,
            self.domain.mesh.dimension,
            pointer("int32_t[]", self.geometry_table),
            self.cell_points.shape[1],
        ]
        for table in (self.value_indices(used), self.positions):
            arguments += [pointer("int32_t[]", table), table.shape[1]]
        return module, compiled, arguments


def build_loops(
    form: Any, variables: Variables, output_positions: Callable[[Array], Array]
) -> list[CellLoop]:
    """Return a loop for each region and quadrature rule of the form.

    `output_positions` takes an array of cells. It returns a row for each, with the indices in the
    output that the entries of its element tensor are added to.
    """
    domain = variables.domain
    groups = group_by(
        form.integrals(),
        lambda integral: (
            (integral.integral_type(), integral.subdomain_id()),
            quadrature_key(integral),
        ),
    )
    tables: dict[_Region, list[Array]] = {}  # they are large, so a region's loops share them
    loops = []
    for (region, _), integrals in groups.items():
        if region not in tables:
            cells, facets = _cells_and_facets(integrals[0], domain)
            arrays = cells, facets, domain.cell_points[cells], output_positions(cells)
            tables[region] = list(map(as_int32, arrays))
        cells, facets, cell_points, positions = tables[region]
        kernel_form = _over_everywhere(integrals)
        indices = {
            coefficient: as_int32(variables.cell_entries(coefficient)[cells])
            for coefficient in kernel_form.coefficients()
        }
        loop = CellLoop(kernel_form, region, domain, cells, facets, cell_points, indices, positions)
        if variables.moving_mesh:
            in_row = as_int32(variables.cell_entries(variables.coordinates)[cells])
            loop = replace(loop, coordinate_indices=in_row)
        loops.append(loop)
    return loops


def quadrature_key(integral: Any) -> str:
    """Return a key for the integral's quadrature rule.

    Each rule needs a kernel of its own. Within one kernel, FFCx would reuse the values that it has
    computed for a one-point rule in the other rules.
    """
    return repr(integral.metadata())


def fits_our_loops(integral: Any, variables: Variables) -> bool:
    """Return False for an integral over interior facets, or with a function that a user created."""
    # `spaces` has the functions of the inputs and the state. `entities` gives an integral's cells
    # or boundary facets, or None for any other measure.
    reads_only_the_row = coefficients_of(integral) <= variables.spaces.keys()
    return reads_only_the_row and variables.domain.entities(integral) is not None


def _cells_and_facets(integral: Any, domain: Domain) -> tuple[Array, Array]:
    entities = np.asarray(domain.entities(integral))
    if integral.integral_type() == "cell":
        return entities, np.zeros_like(entities)
    return domain.cells_and_facets(entities)


def _over_everywhere(integrals: list[Any]) -> Any:
    """Return a form of these integrals without their subdomain, which the kernel does not need."""
    first = integrals[0]
    measure = first.integral_type(), first.ufl_domain(), "everywhere", first.metadata(), None
    return ufl.Form([ufl.Integral(integral.integrand(), *measure) for integral in integrals])
