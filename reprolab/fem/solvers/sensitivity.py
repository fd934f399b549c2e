"""Derivatives of the discrete equations, and of their solution with respect to the inputs.

With inputs m and state u, the equations are H(m, u) = 0. H is the finite element residual R, except
in the Dirichlet rows, where it is u - g(m) for the prescribed values g. We write z for m followed
by u, and J for dR/du. For a closed flow on a moving mesh, H also holds the mean pressure, as
`constraints/mean_pressure.py` explains.

By the implicit function theorem, du/dm = -(dH/du)^-1 dH/dm. `tangents` solves with dH/du, for the
forward mode, and `Adjoint` with its transpose, for the reverse mode. Products with derivatives of
H, of any order, are here too. Automatic differentiation builds higher derivatives of u from them.

Of the constraints' methods, `dirichlet_part` reads the Dirichlet entries, and `impose` sets them in
place. `restrict` reduces a right-hand side to the unconstrained equations, and `prolong` fills in a
solution's periodic entries. `constraints.dirichlet` is the function g. A `System` holds the weak
form and its function spaces, and `Equations` are those of one sample m, whose `linearize(u)`
assembles and factors J.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.fem.assembly.assemblers import MatrixAssembler
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.system import System
from reprolab.fem.forms.calculus import derivative, directional_derivative
from reprolab.fem.forms.variables import Variables
from reprolab.fem.linear.petsc import LinearFailure


class PartialDerivatives:
    """Products with the partial derivatives of H, of any order.

    Each product takes a point z and a list of `directions` in which H has already been
    differentiated. Its matrix is the Jacobian of that directional derivative with respect to z, so
    with no directions it is dH/dz. A direction may be as short as m, and then leaves u unchanged.
    UFL derives and compiles the forms of each order when they are first needed. If the mesh moves,
    the derivatives by m include its motion.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._constraints = system.constraints
        self._input_size = system.layout.inputs.size
        self._moving_mesh = system.variables.moving_mesh
        # These four take the number of directions.
        self.directional_form = cache(self._create_directional_form)
        self.input_assemblers = cache(self._create_input_assemblers)
        self.shape_assemblers = cache(self._create_shape_assemblers)
        self._state_assemblers = cache(self._create_state_assemblers)

    def jvp(self, z: Array, directions: Sequence[Array], vectors: Array) -> Array:
        """Return the Jacobian-vector product for each row of `vectors`.

        The rows have the length of z, or that of m if u does not change.
        """
        constraints = self._constraints
        column_count = vectors.shape[1]
        products = np.zeros((len(vectors), self._system.space.size))
        for order, row, inner in self._system.variables.derivative_rows(z, directions):
            for columns, matrix in () if inner else self._blocks(order, row, column_count):
                products += vectors[:, columns] @ matrix.T
            if self._moving_mesh:
                velocities = self._moving_mesh.jvp(z, [*inner, vectors])
                for assemble in self.shape_assemblers(order) if velocities.any() else ():
                    products += velocities @ assemble(row).T
        if mean := constraints.moving_mean:
            mean.replace_total(products, vectors @ mean.gradient(z, directions)[:column_count])
        dirichlet_rows = -constraints.dirichlet.jvp(z, directions, vectors)
        if column_count > self._input_size and not directions:  # u - g(m) is linear in u
            dirichlet_rows += constraints.dirichlet_part(vectors[:, self._input_size :])
        return constraints.impose(products, dirichlet_rows)

    def vjp(
        self, z: Array, directions: Sequence[Array], vectors: Array, column_count: int
    ) -> Array:
        """Return the vector-Jacobian product for each row of `vectors`, which are as long as u.

        `column_count` is the length of z for the whole product, or that of m for its first part.
        """
        constraints = self._constraints
        dirichlet_part = constraints.dirichlet_part(vectors)
        residual_part = constraints.impose(vectors.copy(), 0)
        products = np.zeros((len(vectors), column_count))
        if mean := constraints.moving_mean:
            products += mean.split_off(residual_part) * mean.gradient(z, directions)[:column_count]
        if column_count > self._input_size and not directions:  # u - g(m) is linear in u
            constraints.impose(products[:, self._input_size :], dirichlet_part)
        for order, row, inner in self._system.variables.derivative_rows(z, directions):
            for columns, matrix in () if inner else self._blocks(order, row, column_count):
                products[:, columns] += residual_part @ matrix
            if self._moving_mesh:
                for assemble in self.shape_assemblers(order):
                    by_inputs = self._moving_mesh.vjp(z, residual_part @ assemble(row), inner)
                    products[:, : self._input_size] += by_inputs
        products[:, : self._input_size] -= constraints.dirichlet.vjp(z, directions, dirichlet_part)
        return products

    def _blocks(
        self, order: int, row: Array, column_count: int
    ) -> Iterator[tuple[slice, csr_array]]:
        """Yield matrices whose sum is the derivative of R, each with the columns that it covers.

        The mesh is held fixed. `row` holds the point and `order` directions.
        """
        for assemble in self.input_assemblers(order):
            yield slice(self._input_size), assemble(row)
        if column_count > self._input_size:
            for assemble in self._state_assemblers(order):
                yield slice(self._input_size, None), assemble(row)

    def _create_input_assemblers(self, order: int) -> list[MatrixAssembler]:
        return self._create_assemblers(order, list(self._system.variables.m.values()))

    def _create_shape_assemblers(self, order: int) -> list[MatrixAssembler]:
        return self._create_assemblers(order, [self._system.variables.coordinates])

    def _create_state_assemblers(self, order: int) -> list[MatrixAssembler]:
        if order == 0:
            return [self._system.jacobian]
        return self._create_assemblers(order, [self._system.variables.state])

    def _create_assemblers(self, order: int, functions: list[Any]) -> list[MatrixAssembler]:
        """Return an assembler for each of these UFL functions whose derivative is not zero."""
        form, variables = self.directional_form(order)
        assemblers = []
        for function in functions:
            partial = derivative(form, function)
            if not partial.empty():
                columns = variables.spaces[function]
                assemblers.append(MatrixAssembler(partial, variables, columns=columns))
        return assemblers

    def _create_directional_form(self, order: int) -> tuple[Any, Variables]:
        """Return R differentiated in `order` directions, and variables that include those."""
        if order == 0:
            return self._system.form, self._system.variables
        form, previous_variables = self.directional_form(order - 1)
        # `direction` maps the UFL function of each part of a row to a new one for its change.
        variables, direction = previous_variables.with_direction()
        return directional_derivative(form, direction), variables


class Adjoint:
    """The adjoint equations at a solution u.

    Each row of `outputs` is a linear function of u, typically the gradient of a quantity of
    interest. For the matrix Q of those rows, Q du/dm = -(J^-T Q^T)^T dR/dm, plus a term for the
    Dirichlet values. That takes one solve for each row, however many inputs there are.
    """

    def __init__(self, equations: Equations, u: Array, is_linearized: bool = False) -> None:
        if not is_linearized:  # the caller may have factored the Jacobian at u already
            with _reporting_no_derivative():
                equations.linearize(u)
        self._equations = equations
        self._constraints = equations.constraints.for_adjoint
        self._u = u
        self._jacobian = equations.factored_jacobian
        self._solve_transposed = equations.transposed_solver()

    def jacobian(self, outputs: Array, partials: PartialDerivatives) -> Array:
        """Return the derivative of `outputs @ u` with respect to m, as (outputs, inputs)."""
        m = self._equations.m
        adjoints = self._solve_free_part(outputs)
        jacobian = np.zeros((len(outputs), m.shape[-1]))
        for assembler in partials.input_assemblers(0):
            jacobian -= adjoints @ self._equations.assemble_matrix(assembler, self._u)
        if moving_mesh := self._equations.system.variables.moving_mesh:
            for assembler in partials.shape_assemblers(0):
                by_coordinates = adjoints @ self._equations.assemble_matrix(assembler, self._u)
                jacobian -= moving_mesh.vjp(m, by_coordinates)
        if mean := self._constraints.moving_mean:
            jacobian += mean.total(outputs) * mean.level_gradient(m, self._u)
        dirichlet = self._constraints.dirichlet
        if dirichlet.depends_on_inputs:
            jacobian += dirichlet.vjp(m, [], self._dirichlet_part(outputs, adjoints))
        return jacobian

    def solve(self, outputs: Array) -> Array:
        """Solve with the transpose of dH/du, for each row of `outputs`."""
        adjoints = self._solve_free_part(outputs)
        self._constraints.impose(adjoints, self._dirichlet_part(outputs, adjoints))
        if mean := self._constraints.moving_mean:
            adjoints[:, mean.span] += mean.total(outputs) / mean.weights(self._equations.m).sum()
        return adjoints

    def _solve_free_part(self, outputs: Array) -> Array:
        """Return the adjoint solutions, with zeros in the Dirichlet entries."""
        rhs = self._constraints.restrict(outputs.astype(float))
        with _reporting_no_derivative():
            return self._constraints.prolong(self._solve_transposed(rhs))

    def _dirichlet_part(self, outputs: Array, adjoints: Array) -> Array:
        """Return the Dirichlet entries, which are the reactions of the adjoint problem."""
        # `add_to_sources` moves the value of each periodic copy onto the entry that it copies.
        reactions = self._constraints.periodic.add_to_sources(outputs - adjoints @ self._jacobian)
        return self._constraints.dirichlet_part(reactions)


def tangents(equations: Equations, u: Array, rhs: Array) -> Array:
    """Solve with dH/du at the solution u, for each row of `rhs`."""
    with _reporting_no_derivative():
        equations.linearize(u)
        return equations.solve_linearized(rhs)


@contextmanager
def _reporting_no_derivative() -> Iterator[None]:
    try:
        yield
    except LinearFailure as failure:
        raise SolveError(f"the solution has no derivative: {failure}") from None
