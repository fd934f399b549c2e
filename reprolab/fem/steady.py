"""The finite element model of a steady problem, R(m, u) = 0.

`m` is a batch of inputs and `u` a batch of states, each with one flat row for each sample. Most
methods define a task for one sample, which `engine.run_each` runs over the batch with a suitable
linear solver. A task receives the `equations`, which are the compiled forms (`system`) bound to
that sample's inputs, and the sample's `row`. `labels` name the samples in error messages.
`central_inputs` is the sample with every random input at its median.

The corrector is one Newton step from a guess, as proposed for neural operators by Cao,
O'Leary-Roseberry, Jha, Oden and Ghattas (J. Comput. Phys., 2023) and by Jha (CMAME, 2024).

Methods without a docstring implement the protocols in `reprolab.model`, which document them.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Norm
from reprolab.fem.full_order import FullOrderSolver
from reprolab.fem.functionals.design import TopologyIntegrals
from reprolab.fem.functionals.narrow_loads import warn_of_narrow_loads
from reprolab.fem.model import FemModel
from reprolab.fem.results import build_correction
from reprolab.fem.solvers import corrector
from reprolab.fem.solvers.batch_solver import BatchSolver
from reprolab.fem.solvers.corrector import CorrectorResult
from reprolab.fem.solvers.globalization import correct_reliably, solve_instead
from reprolab.fem.solvers.residual_products import ResidualProducts
from reprolab.fem.solvers.sensitivity import Adjoint, PartialDerivatives, tangents
from reprolab.fields.layout import Layout
from reprolab.model.interface import Labels
from reprolab.model.results import BatchResult, Correction, DiscretizationErrors, PartialSolutions
from reprolab.spec.model import Spec


class SteadyModel(FemModel):
    """Solves, corrects and differentiates a steady problem.

    Attributes
    ----------
    full_order_solver
        Runs Newton's method to convergence.
    partials
        The partial derivatives of the residual, for adjoints and tangents.
    products
        The residual and its derivatives for a whole batch, with one vector for each sample.
    """

    def __init__(self, spec: Spec, layout: Layout, check_loads: bool = True) -> None:
        # A layout says where inputs and states have their values on the mesh. The second is that of
        # the equations that are solved, which differs only in a transient problem.
        super().__init__(spec, layout, layout)
        self.full_order_solver = FullOrderSolver(
            self.system, self.central_inputs, spec.has_prior, self._check_solution
        )
        self.engine = self.full_order_solver.engine
        self.partials = PartialDerivatives(self.system)
        self.products = ResidualProducts(self.system, self.partials)
        self.quantities = self._build_functionals(
            self.central_inputs, lambda: self.full_order_solver.central_solution
        )
        if check_loads:
            self._warn_of_narrow_features()
            if spec.problem.has_springs:  # elastic supports, maybe too soft to hold the body still
                self._warn_of_soft_springs()

    @property
    def warm_start_state(self) -> Array | None:
        """The state that solves start from, or None for the problem's own initial guess."""
        return self.full_order_solver.warm_start

    @cached_property
    def design_integrals(self) -> TopologyIntegrals:
        """The integrals that topology optimization needs, such as the compliance."""
        return TopologyIntegrals(self.system)

    # Solving

    def check_well_posed(self, m: Array, u: Array) -> None:
        self.system.check(m, u)  # raises if a coefficient is out of its range

    def solve(self, m: Array, labels: Labels = None) -> Array:
        return self.full_order_solver.solve(m, labels)

    def solve_where_possible(self, m: Array, with_quantities: bool = False) -> PartialSolutions:
        u, failures = self.full_order_solver.solve_where_possible(m)
        quantities = np.full((len(m), len(self.quantities) if with_quantities else 0), np.nan)
        solved = [row for row in range(len(m)) if row not in failures]
        if with_quantities and solved:
            quantities[solved] = self.quantities_at(m[solved], u[solved])
        return PartialSolutions(u, quantities, failures)

    def solve_from(self, m: Array, guesses: Array | None, tolerance: float | None = None) -> Array:
        return self.full_order_solver.solve_from(m, guesses, tolerance)

    def try_solve(
        self,
        m: Array,
        state_gradient: Callable[[Array, Array], Array] | None = None,
        initial_guess: Array | None = None,
        predictor: Callable[[Array], Array] | None = None,
    ) -> BatchResult:
        start = initial_guess if self.spec.solver.warm_start else None
        state_gradients = [] if state_gradient is None else [state_gradient]
        batch = self._solve_with_adjoints(m, state_gradients, start, predictor)
        return BatchResult(
            batch.u, batch.gradients, batch.done, batch.tried, batch.refused, batch.failed
        )

    def jacobians(self, m: Array, u: Array, outputs: Array, labels: Labels = None) -> list[Array]:
        def differentiate(equations: Equations, row: int) -> Array:
            return Adjoint(equations, u[row]).jacobian(outputs, self.partials)

        return self.engine.run_each(differentiate, m, labels)

    def tangents(
        self, m: Array, u: Array, directions: Sequence[Array], labels: Labels = None
    ) -> list[Array]:
        """Return du/dm times each row of a sample's `directions`, for each sample's solution u."""

        def differentiate(equations: Equations, row: int) -> Array:
            z = np.concatenate([m[row], u[row]])
            return tangents(equations, u[row], -self.partials.jvp(z, [], directions[row]))

        return self.engine.run_each(differentiate, m, labels)

    @np.errstate(all="ignore")
    def _solve_with_adjoints(
        self,
        m: Array,
        state_gradients: Sequence[Callable[[Array, Array], Array]],
        start: Array | None = None,
        predictor: Callable[[Array], Array] | None = None,
    ) -> BatchSolver:
        """Solve where possible, and find df/du @ du/dm for each df/du in `state_gradients`.

        `predictor` maps a mask of rows to guesses of their states. If it is given, one Newton step
        from each guess replaces the full solve.
        """
        batch = BatchSolver(self.engine, self.partials, m, state_gradients)
        batch.solve_in_lockstep()  # a fast path, for the problems that one linear solve settles
        if batch.done.all():
            return batch
        is_pending = ~batch.done
        if predictor is None:
            rows = np.flatnonzero(is_pending).tolist()
            batch.solve_remaining(self.full_order_solver.solution_task(m, rows, [start] * len(m)))
        else:
            guesses = np.empty_like(batch.u)
            guesses[is_pending] = predictor(is_pending)
            batch.solve_remaining(
                lambda equations, row: corrector.newton_step(equations, guesses[row])
            )
        return batch

    # Quantities

    def quantities_at(self, m: Array, u: Array) -> Array:
        columns = [functional(m, u) for functional in self.quantities.values()]
        return self._nan_if_inverted(m, np.reshape(columns, (len(columns), len(m))).T)

    @np.errstate(all="ignore")
    def evaluate_with_gradients(self, m: Array, columns: Sequence[int]) -> tuple[Array, Array]:
        functionals = [list(self.quantities.values())[column] for column in columns]
        state_gradients = [functional.state_gradients for functional in functionals]
        batch = self._solve_with_adjoints(m, state_gradients)
        # So far, these hold only dQ/du @ du/dm for each quantity Q. The loop below adds dQ/dm.
        gradients = batch.all_gradients[: len(functionals)]
        quantities = np.full((len(m), len(self.quantities)), np.nan)
        done = batch.done
        if done.any():
            quantities[done] = self.quantities_at(m[done], batch.u[done])
            for gradient, functional in zip(gradients, functionals, strict=True):
                gradient[done] += functional.input_gradients(m[done], batch.u[done])
        return quantities, gradients

    def quantity_partials(self, m: Array, u: Array, column: int) -> tuple[Array, Array]:
        functional = list(self.quantities.values())[column]
        by_inputs, by_state = functional.input_gradients(m, u), functional.state_gradients(m, u)
        return self._nan_if_inverted(m, by_inputs), self._nan_if_inverted(m, by_state)

    # Correcting, and estimating errors

    def newton_step(
        self, m: Array, guesses: Array, strict: bool = True, labels: Labels = None
    ) -> Array:
        def step(equations: Equations, row: int) -> Array:
            try:
                return corrector.newton_step(equations, guesses[row])
            except SolveError:
                if strict:
                    raise
                return np.asarray(guesses[row])

        return np.array(self.engine.run_each(step, m, labels))

    def correct(
        self,
        m: Array,
        guesses: Array,
        bound: bool = False,
        quantities: bool = True,
        norm: str = "nodal",
        single_step: bool = False,
        labels: Labels = None,
    ) -> list[Correction]:
        """Correct as the protocol says. With `single_step`, an unreliable step is kept too."""
        given_up: dict[int, CorrectorResult] = {}

        def correct_sample(equations: Equations, row: int) -> Correction:
            method = corrector.correct if single_step else correct_reliably
            result = method(equations, self.norm(norm), guesses[row])
            if not (result.reliable or single_step):
                given_up[row] = result
            return self._describe_with_bound(equations, guesses[row], result, bound, quantities)

        def solve_sample(equations: Equations, row: int) -> Correction:
            result = given_up[row]
            with suppress(SolveError):  # the guess then remains, and is flagged
                result = solve_instead(equations, self.norm(norm), result, fallback_start)
            return self._describe_with_bound(equations, guesses[row], result, bound, quantities)

        # The C++ corrector takes one step. Rows for which that is not enough are done in Python.
        native = {} if bound else self.full_order_solver.native.correct(m, guesses, self.norm(norm))
        corrections = {
            row: self._describe(m[row], guesses[row], result, quantities)
            for row, result in native.items()
            if result.reliable or single_step
        }
        rows = [row for row in range(len(m)) if row not in corrections]
        corrections |= zip(rows, self.engine.run_each(correct_sample, m, labels, rows), strict=True)
        if rows := sorted(given_up):
            fallback_start = self.warm_start_state  # costs a solve, so it waits until it is needed
            corrections |= zip(
                rows, self.engine.run_each(solve_sample, m, labels, rows), strict=True
            )
        return [corrections[row] for row in range(len(m))]

    def correct_to(
        self,
        m: Array,
        guesses: Array,
        tolerance: float,
        bound: bool = False,
        norm: str = "nodal",
        labels: Labels = None,
    ) -> list[Correction]:
        fallback_start = self.warm_start_state

        def correct_sample(equations: Equations, row: int) -> Correction:
            result = correct_reliably(equations, self.norm(norm), guesses[row], tolerance)
            try:
                if not result.reliable:
                    result = solve_instead(
                        equations, self.norm(norm), result, fallback_start, tolerance
                    )
            except SolveError as failure:
                raise SolveError(
                    f"neither correcting nor solving afresh reached {tolerance:g}: {failure}"
                ) from None
            self.system.check(equations.m, result.u)
            return self._describe_with_bound(
                equations, guesses[row], result, bound, quantities=True
            )

        return self.engine.run_each(correct_sample, m, labels)

    def discretization_error(
        self, m: Array, u: Array, labels: Labels = None
    ) -> DiscretizationErrors:
        """Estimate the errors by one Newton step from `u`, with elements one degree higher."""
        enriched = self.enriched  # the model with those elements
        prolonged = self.prolong(u)  # u, interpolated into them
        norm = enriched.norm("L2")

        def improve(equations: Equations, row: int) -> tuple[Array, list[float]]:
            step = corrector.correct(equations, norm, prolonged[row])
            if step.reliable:
                improved = step.estimate
            else:  # the mesh is far too coarse, and the problem is far from linear
                improved = enriched.full_order_solver.solve_safeguarded(equations, [prolonged[row]])
            return improved, equations.errors(norm, prolonged[row], improved)

        results = enriched.engine.run_each(improve, m, labels)
        enriched_u = np.array([state for state, _ in results])
        estimate = DiscretizationErrors(
            states=np.array([errors for _, errors in results]),
            quantities=enriched.quantities_at(m, enriched_u) - self.quantities_at(m, u),
            enriched=enriched_u,
            corrections=enriched_u - prolonged,
            exact=enriched_u,  # the best estimate of the exact solution
        )
        return self._on_moved_body(m, estimate)

    @np.errstate(over="ignore", invalid="ignore")
    def _describe_with_bound(
        self,
        equations: Equations,
        guess: Array,
        result: CorrectorResult,
        bound: bool,
        quantities: bool,
    ) -> Correction:
        """Build one sample's `Correction`. `bound` adds a guaranteed energy-norm error bound."""
        # The bound makes its own check of the diffusivity, and raises instead of warning.
        correction = self._describe(equations.m, guess, result, quantities, check=not bound)
        if not bound:
            return correction
        has_step = result.metric is not None
        return replace(
            correction, bound=self.energy_bound(equations, result.u) if has_step else np.inf
        )

    @np.errstate(over="ignore", invalid="ignore")
    def _describe(
        self, m: Array, guess: Array, result: CorrectorResult, quantities: bool, check: bool = True
    ) -> Correction:
        if check and result.reliable:
            self._check_solution(m, result.u)  # warns if the solution may be meaningless
        functionals = self.quantities if quantities else {}
        return build_correction(m, guess, result, self.states.names, functionals)

    def _warn_of_soft_springs(self) -> None:
        system, m = self.system, self.central_inputs
        if self.has_valid_shape(m[None]).all():
            stiffness = system.jacobian(system.variables.row(m))
            system.constraints.rigid_body_modes.at(m).warn_of_soft_modes(stiffness)

    def _build_norm(self, name: str) -> Norm:
        return Norm(name, self.system)

    def _warn_of_narrow_features(self) -> None:
        """Warn of features, such as a peaked load, that are too narrow for the quadrature."""
        warn_of_narrow_loads(self.system, self.central_inputs, self.spec.evaluation.quantities)
