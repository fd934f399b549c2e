"""A form as loops over cells and facets, with everything but the values prepared."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.fem.forms.calculus import coefficients_of
from reprolab.fem.forms.domain import Domain
from reprolab.fem.forms.variables import Variables
from reprolab.fem.native.jit import compile_c, compile_form

_DECLARATION = """void cell_loop(uintptr_t, const double *, const double *, double *, int64_t,
    const int32_t *, const double *, const int32_t *, int, const int32_t *, int,
    const int32_t *, int);"""


@dataclass(frozen=True, eq=False)
class Loop:
    """One kernel. Each table has a row for each cell or facet that it visits."""

    form: Any  # with one quadrature rule, over "everywhere"
    over: tuple[str, Any]  # the kind of integral, and the group that it really covers
    domain: Domain
    facets: Array
    cell_points: Array
    gathered: dict[Any, Array]  # by coefficient: where its values stand in the row
    positions: Array

    def constants(self, load: float) -> Array:
        values = (load if c is self.domain.load else c.value for c in self.form.constants())
        return np.concatenate([[], *map(np.ravel, values)])

    def values_table(self, used: list[int]) -> Array:
        tables = [self.gathered[self.form.coefficients()[index]] for index in used]
        return np.hstack([self.positions[:, :0], *tables], dtype=np.int32)

    def add_to(self, out: Array, row: Array, load: float) -> None:
        module, compiled, tables = self._prepared
        form, ffi = compiled.ufcx_form, compiled.module.ffi
        arrays = [module.ffi.from_buffer("double[]", a) for a in (self.constants(load), row, out)]
        if form.form_integral_offsets[2]:  # a form may simplify to nothing
            kernel = int(ffi.cast("uintptr_t", form.form_integrals[0].tabulate_tensor_float64))
            module.lib.cell_loop(kernel, *arrays, *tables)

    @cached_property
    def _prepared(self) -> tuple[Any, Any, list[Any]]:
        module = compile_c(Path(__file__).parents[1] / "native" / "cell_loop.c", _DECLARATION)
        compiled = compile_form(self.form)
        form, pointer = compiled.ufcx_form, module.ffi.from_buffer  # which keeps its array alive
        used = [form.original_coefficient_positions[i] for i in range(form.num_coefficients)]
        tables = [len(self.facets), pointer("int32_t[]", self.facets)]
        tables.append(pointer("double[]", self.domain.points))
        for table in (self.cell_points, self.values_table(used), self.positions):
            tables += [pointer("int32_t[]", table), table.shape[1]]
        return module, compiled, tables


def as_loops(
    form: Any, domain: Domain, variables: Variables | None, positions: Array
) -> list[Loop]:
    """`positions` says, for each cell, where the entries of its tensor are added."""
    groups: dict[tuple[str, Any, str], list[Any]] = {}
    for integral in form.integrals():
        # A kernel for each rule: within one, FFCx lets a one-point rule's values serve the others.
        key = integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())
        groups.setdefault(key, []).append(integral)
    loops = []
    for (kind, group, _), integrals in groups.items():
        cells = domain.entities(integrals[0])
        assert cells is not None
        cells, facets = (cells, 0 * cells) if kind == "cell" else domain.cells_and_facets(cells)
        whole = ufl.Form(
            [
                ufl.Integral(
                    term.integrand(), kind, term.ufl_domain(), "everywhere", term.metadata(), None
                )
                for term in integrals
            ]
        )
        gathered = {c: variables.cell_entries(c)[cells] for c in whole.coefficients() if variables}
        facets, points, places = (
            np.ascontiguousarray(table, np.int32)
            for table in (facets, domain.cell_points[cells], positions[cells])
        )
        loops.append(Loop(whole, (kind, group), domain, facets, points, gathered, places))
    return loops


def can_loop(integral: Any, domain: Domain, variables: Variables | None) -> bool:
    """Interior facets, and functions that a user made, are left to DOLFINx."""
    ours = set(variables.spaces) if variables else set()
    return domain.entities(integral) is not None and coefficients_of(integral) <= ours
