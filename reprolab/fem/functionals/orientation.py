"""Find out which way round a user's weak form is written.

a(u, v) - L(v) = 0 and L(v) - a(u, v) = 0 have the same solution. But fluxes, forces and the
compliance are read from the residual, so their signs depend on the choice. We take the standard
orientation to be the one in which the stiffness, the terms in grad(u) and grad(v), is positive.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from ufl import classes
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from reprolab.base.arrays import Array
from reprolab.errors import warn
from reprolab.fem.assembly.assemblers import MatrixAssembler
from reprolab.fem.engine.system import System
from reprolab.fem.forms.calculus import derivative, split_integrals

_RELATIVE_ROUND_OFF = 1e-12  # of the largest diagonal entry; some thousand rounding errors


def residual_signs(system: System, m: Array, solve: Callable[[], Array | None]) -> Array:
    """Return the factor, +1 or -1, that puts each entry of the residual in the form a - L.

    Each component of each state (an unknown field) has one equation, and so one sign. An equation
    with no stiffness, such as a Lagrange multiplier's, takes that of the first equation with one.

    Parameters
    ----------
    system
        Holds the user's weak form (`form`), its UFL variables and its assembled Jacobian.
    m
        Typical values of the PDE's inputs (its parameters), as one flat vector.
    solve
        Returns the solution for `m`, or None if there is none. It is called only if needed.
    """
    variables = system.variables
    signs = np.ones(system.space.size)
    u = system.initial_guess(m)
    # This row is the one vector that assemblers take. The signs do not depend on the body's shape.
    diagonal = system.jacobian(variables.unmoved_row(m, u)).diagonal()
    if (diagonal > 0).all():
        return signs
    solution = None if system.is_linear else solve()
    if solution is not None:
        u = solution
        diagonal = system.jacobian(variables.unmoved_row(m, u)).diagonal()
    if not (diagonal < 0).any():
        return signs

    # A reaction term or a wave number can also make the diagonal negative, so leave those out.
    cell_terms, _ = split_integrals(system.form, lambda term: term.integral_type() == "cell")
    tangent = derivative(cell_terms, variables.state)
    stiffness_form = map_integrand_dags(_KeepGradientTerms(), tangent)
    stiffness = MatrixAssembler(stiffness_form, variables)(variables.unmoved_row(m, u)).diagonal()
    equations = list(_entries_by_equation(system))
    sign_sets = [_distinct_signs(stiffness[entries]) for entries in equations]
    definite_signs = [min(sign_set) for sign_set in sign_sets if len(sign_set) == 1]
    if not definite_signs or any(len(sign_set) > 1 for sign_set in sign_sets):
        warn(
            "problem: the form's sign cannot be told from its stiffness. flux, force and "
            "compliance take it to be a(u, v) - L(v), and have the wrong sign if it is L - a."
        )
        return signs
    for entries, sign_set in zip(equations, sign_sets, strict=True):
        signs[entries] = min(sign_set, default=definite_signs[0])
    return signs


def _entries_by_equation(system: System) -> Iterator[Array]:
    """Yield the residual's entries for each component of each state."""
    for state in system.layout.states:
        # `entries` gives the indices of these nodes' values, as (nodes, components).
        yield from state.entries(np.arange(len(state.points))).T


def _distinct_signs(values: Array) -> set[float]:
    is_significant = np.abs(values) > _RELATIVE_ROUND_OFF * np.abs(values).max()
    return set(np.sign(values[is_significant]))


class _KeepGradientTerms(MultiFunction):  # type: ignore[misc]
    """Replaces a test or trial function by zero, unless it stands inside a gradient."""

    expr = MultiFunction.reuse_if_untouched

    def grad(self, node: Any) -> Any:
        return node

    def argument(self, node: Any) -> Any:
        return classes.Zero(node.ufl_shape)
