"""A form as loops over cells and facets, with everything but the values prepared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.fem.forms.calculus import coefficients_of, grouped
from reprolab.fem.forms.domain import Domain
from reprolab.fem.forms.variables import Variables
from reprolab.fem.native.calls import indices
from reprolab.fem.native.jit import compile_c, compile_form
from reprolab.fem.native.lanes import HERE

_DECLARATION = """void cell_loop(uintptr_t, const double *, const double *, double *, int64_t,
    const int32_t *, const double *, const int32_t *, int, const int32_t *, int,
    const int32_t *, int);"""


@dataclass(frozen=True, eq=False)
class Loop:
    """One kernel. Each table has a row for each cell or facet that it visits."""

    form: Any  # with one quadrature rule, over "everywhere"
    over: tuple[str, Any]  # the kind of integral, and the group that it really covers
    domain: Domain
    cells: Array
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
        module = compile_c(HERE / "cell_loop.c", _DECLARATION)
        compiled = compile_form(self.form)
        form, pointer = compiled.ufcx_form, module.ffi.from_buffer  # which keeps its array alive
        used = [form.original_coefficient_positions[i] for i in range(form.num_coefficients)]
        tables = [len(self.facets), pointer("int32_t[]", self.facets)]
        tables.append(pointer("double[]", self.domain.points))
        for table in (self.cell_points, self.values_table(used), self.positions):
            tables += [pointer("int32_t[]", table), table.shape[1]]
        return module, compiled, tables


def as_loops(form: Any, variables: Variables, positions: Callable[[Array], Array]) -> list[Loop]:
    """`positions` says, for some cells, where the entries of each one's tensor are added."""
    domain, loops = variables.domain, []
    tables: dict[tuple[str, Any], list[Array]] = {}  # they are large, and rules share them
    groups = grouped(
        form.integrals(), lambda term: (term.integral_type(), term.subdomain_id(), rule_of(term))
    )
    for (kind, group, _), terms in groups.items():
        covered = np.asarray(domain.entities(terms[0]))
        cells, facets = (
            (covered, 0 * covered) if kind == "cell" else domain.cells_and_facets(covered)
        )
        mesh, rule = terms[0].ufl_domain(), terms[0].metadata()
        whole = ufl.Form(
            [ufl.Integral(term.integrand(), kind, mesh, "everywhere", rule, None) for term in terms]
        )
        gathered = {c: indices(variables.cell_entries(c)[cells]) for c in whole.coefficients()}
        if (over := (kind, group)) not in tables:
            own = cells, facets, domain.cell_points[cells], positions(cells)
            tables[over] = list(map(indices, own))
        cells, facets, points, places = tables[over]
        loops.append(Loop(whole, over, domain, cells, facets, points, gathered, places))
    return loops


def rule_of(integral: Any) -> str:
    """Each rule gets a kernel: within one, FFCx lets a one-point rule's values serve the others."""
    return repr(integral.metadata())


def can_loop(integral: Any, variables: Variables) -> bool:
    """Interior facets, and functions that a user made, are left to DOLFINx."""
    is_ours = coefficients_of(integral) <= variables.spaces.keys()
    return is_ours and variables.domain.entities(integral) is not None
