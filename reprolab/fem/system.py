"""The discrete equations R(m, u) = 0 of a problem, and Newton updates for them."""

from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import ufl
from scipy.sparse import csr_array

from reprolab.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.assembly import Fields, MatrixAssembler, VectorAssembler
from reprolab.fem.domain import Domain, Space
from reprolab.fem.floating import Floating
from reprolab.fem.forms import coefficients_of, derivative, split
from reprolab.fem.linear import EXACT, LinearFailure, LinearSolver
from reprolab.fem.quadrature import with_quadrature
from reprolab.spec.expressions import evaluate_at
from reprolab.spec.problem import Equation, Solver


class System:
    """States are flat arrays in our order. It holds one m and one factorization at a time.

    A kind of problem is the module of that name, with `residual` and, if it likes, `check`.
    """

    def __init__(self, equation: Equation, solver: Solver, domain: Domain) -> None:
        self.equation, self.settings, self.domain = equation, solver, domain
        self.parameter_space = Space(domain)
        self.space = (
            self.parameter_space if equation.components == 1 else Space(domain, equation.components)
        )
        self.fields = Fields(self.parameter_space, self.space)
        self.m, self.u = self.fields.functions
        self.fixed, self.fixed_values = _dirichlet(equation, domain)

        self._kind = import_module(f"{__package__}.{equation.kind}")
        form = self._kind.residual(
            equation, self.u, ufl.TestFunction(self.space.dolfinx), self.m, domain
        )
        self.form = with_quadrature(form, solver.quadrature_degree, {self.m, self.u})
        if domain.load not in self.form.constants():
            with_state, loads = split(self.form, lambda term: self.u in coefficients_of(term))
            self.form = with_state if loads.empty() else with_state + domain.load * loads
        varying, steady = split(
            self.form, lambda term: bool({self.m, self.u} & coefficients_of(term))
        )
        self._varying, self._steady = self.vector(varying), self.vector(steady)
        self._steady_values = self._steady()
        if not np.isfinite(self._steady_values).all():
            raise InputError("problem: a source or flux is not finite somewhere on the mesh")
        self._jacobian = MatrixAssembler(
            derivative(self.form, self.u), self.space, self.space, self.fields
        )
        self.linear = LinearSolver(self._jacobian.matrix, self.space, self.fixed, solver)
        self.factored = self._jacobian.matrix.copy()  # the Jacobian whose factors are held
        self._floating = Floating(self.space, self.fixed)
        self.initial = _initial(solver, self.space)
        self.load = 1.0
        self.factorizations = 0

    def vector(self, form: Any) -> VectorAssembler:
        return VectorAssembler(form, self.space, self.fields)

    def set_parameter(self, m: Array) -> None:
        self.fields[self.m][:] = m

    def set_load(self, load: float) -> None:
        if load != self.load:
            self.load = self.domain.load.value = load
            self._steady_values = self._steady()

    def check(self, u: Array | None = None) -> None:
        """Raise an InputError if the equation makes no sense at this m, and at `u` if given."""
        if hasattr(self._kind, "check"):
            self._kind.check(self.equation, self.domain.mesh.points, self.fields[self.m], u)

    def residual(self, u: Array) -> Array:
        """R(m, u), with the Dirichlet rows as assembled."""
        self.fields[self.u][:] = u
        return self._varying() + self._steady_values

    def jacobian(self, u: Array) -> csr_array:
        self.fields[self.u][:] = u
        return self._jacobian()

    def linearize(self, u: Array) -> None:
        self.factorizations += 1
        jacobian = self.jacobian(u)
        if np.isfinite(jacobian.data.sum()) and (cause := self._floating.why_singular(jacobian)):
            raise LinearFailure(cause)
        self.factored.data[:] = jacobian.data
        self.linear.factor(jacobian)

    def update(self, u: Array, accuracy: float = EXACT, residual: Array | None = None) -> Array:
        """-J^-1 R(m, u) for the J last factored. Adding it also imposes the Dirichlet values."""
        right = -(self.residual(u) if residual is None else residual)
        lift = self.load * self.fixed_values - u[self.fixed]
        if lift.any():
            lifted = np.zeros_like(u)
            lifted[self.fixed] = lift
            right -= self.factored @ lifted
        right[self.fixed] = 0
        if not np.isfinite(right @ right):
            raise LinearFailure("the residual is not finite")
        update = self.linear.solve(right, accuracy=accuracy)
        update[self.fixed] = lift
        return update

    def advance(self, u: Array, update: Array) -> Array:
        """u + update, with the Dirichlet values exact instead of rounded."""
        advanced = u + update
        advanced[self.fixed] = self.load * self.fixed_values
        return advanced

    def loads(self) -> Array:
        """The terms that hold no u, as a right-hand side."""
        return -(self._loads_with_m() + self._steady_values)

    @cached_property
    def _loads_with_m(self) -> VectorAssembler:
        with_m, _ = split(
            self.form, lambda term: coefficients_of(term) & {self.m, self.u} == {self.m}
        )
        return self.vector(with_m)


def _initial(solver: Solver, space: Space) -> Array:
    values = [evaluate_at(text or "0", space.domain.mesh.points) for text in solver.initial]
    if not np.isfinite(values).all():
        raise InputError("solver.initial: is not finite somewhere on the mesh")
    return np.broadcast_to(np.transpose(values), (len(values[0]), space.components)).ravel()


def _dirichlet(equation: Equation, domain: Domain) -> tuple[Array, Array]:
    values = np.full((domain.mesh.nodes, equation.components), np.nan)
    for boundary, expressions in equation.fixed_values.items():
        nodes = domain.boundary_nodes(boundary)
        for component, expression in enumerate(expressions):
            if expression is not None:
                values[nodes, component] = evaluate_at(expression, domain.mesh.points[nodes])
                if not np.isfinite(values[nodes, component]).all():
                    raise InputError(
                        f"problem.dirichlet.{boundary}: {expression} is not finite there"
                    )
    fixed = np.flatnonzero(~np.isnan(values))
    return fixed, values.ravel()[fixed]
