"""Noticing a load that falls between the quadrature points, which no finer element would show."""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from reprolab.base.arrays import Array
from reprolab.errors import warn
from reprolab.fem.assembly.assemblers import ScalarAssembler
from reprolab.fem.assembly.loops import rule_of
from reprolab.fem.engine.system import System
from reprolab.fem.forms.calculus import grouped
from reprolab.fem.forms.quadrature import can_be_narrow, rule_degree
from reprolab.spec.geometry import EVERYWHERE

_TOLERATED = 0.05
_POINTS = 4e6  # over the mesh, unless that leaves fewer than 8 along a cell
_MOST_ALONG = {1: 128, 2: 64, 3: 16}  # by dimension


def warn_of_narrow_loads(system: System, m: Array) -> None:
    """Integrates each doubtful load's magnitude at m and u = 0, by its own rule and a far finer."""
    domain, u = system.domain, np.zeros(system.space.size)
    spread = (term for term in system.form.integrals() if "at" not in term.metadata())
    doubtful = [term for term in spread if can_be_narrow(term.integrand())]
    groups = grouped(doubtful, lambda t: (t.integral_type(), t.subdomain_id(), rule_of(t)))
    for (kind, _, _), terms in groups.items():
        first, cell = terms[0], terms[0].ufl_domain().ufl_cell()
        dimension = domain.mesh.dimension - (kind != "cell")
        load = sum(map_expr_dag(_Total(), expand_derivatives(t.integrand())) for t in terms)
        if (covered := domain.entities(first)) is None or not dimension or not can_be_narrow(load):
            continue
        affordable = 2 ** int(np.log2(_POINTS / len(covered)) / dimension)
        along = min(max(affordable, 8), _MOST_ALONG[dimension])
        over = cell if kind == "cell" else cell.facet_types[0]
        finer = {"quadrature_degree": rule_degree(over.cellname, 2 * along - 1, load)}
        if finer["quadrature_degree"] <= first.metadata()["quadrature_degree"]:
            continue
        used, true = (
            ScalarAssembler(
                ufl.Form([first.reconstruct(integrand=abs(load), metadata=rule)]), system.variables
            )(m, u)
            for rule in (first.metadata(), finer)
        )
        if abs(used - true) > _TOLERATED * true:
            warn(
                f"problem: a load {_place(system, kind, covered)} is too narrow for the cells: "
                f"its magnitude integrates to {used:.3g}, but to {true:.3g} by a far finer rule. "
                "Refine the mesh there, put the load's edges on the cells' sides, or raise "
                "solver.quadrature_degree. The mesh's estimated error leaves this out."
            )


def _place(system: System, kind: str, covered: Array) -> str:
    if kind == "cell":
        return "in the domain"
    names = system.domain.mesh.boundaries
    same = (name for name in names if np.array_equal(system.domain.sides(name), covered))
    return "on the boundary" if (name := next(same, EVERYWHERE)) == EVERYWHERE else f"on '{name}'"


class _Total(MultiFunction):  # type: ignore[misc]
    """Makes the test function uniform, with unlike components so that a vector's do not cancel."""

    expr = MultiFunction.reuse_if_untouched

    def grad(self, node: Any) -> Any:
        return classes.Zero(node.ufl_shape) if extract_type(node, classes.Argument) else node

    def argument(self, node: Any) -> Any:
        if not node.ufl_shape:
            return ufl.as_ufl(1.0)
        return ufl.as_vector([1 + 0.01 * np.pi * index for index in range(node.ufl_shape[0])])
