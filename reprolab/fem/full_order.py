"""The full-order solver: finite element solutions of a steady problem, for batches of inputs.

These are the reference solutions that surrogates are trained on and compared with. A batch m has
one row of PDE inputs for each sample, and the result u has one row of unknowns (a state) for each.
The `Engine` chooses the linear solver and runs *tasks*, which are functions of one sample's
equations and its row number. `labels` name the samples in error messages.

Every sample first goes to the fast Newton solver in C++. Those that it cannot finish go to the
safeguarded solver in Python, which adds load stepping and other fallbacks. A solve starts from the
solution at the *central* inputs, at the middle of their distribution, and never from that of
another sample. So no result depends on its batch.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, SolveError
from reprolab.fem.engine.engine import Engine, Task
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Norm
from reprolab.fem.engine.system import System
from reprolab.fem.solvers.continuation import solve_with_continuation
from reprolab.fem.solvers.native_newton import NativeNewton, NewtonStatus
from reprolab.fem.solvers.newton import converge
from reprolab.model.interface import Labels
from reprolab.spec.resources.linear_solvers import LinearMethod


class FullOrderSolver:
    """Solves the discrete equations of one system.

    Parameters
    ----------
    system
        The discrete equations.
    central_m
        The central inputs.
    has_prior
        Whether the inputs have a distribution. If not, `central_m` is arbitrary, and its solution
        is not used as a start.
    on_solution
        Is called with the m and u of every solution, so that it can warn of a suspect one.
    """

    def __init__(
        self,
        system: System,
        central_m: Array,
        has_prior: bool,
        on_solution: Callable[[Array, Array], None],
    ) -> None:
        self._system = system
        self._central_m = central_m
        self._has_prior = has_prior
        self._on_solution = on_solution
        self._norm = Norm("nodal", system)  # the Euclidean norm of the nodal values
        self.engine = Engine(
            system, central_m, lambda: self.central_solution if has_prior else None
        )
        self.native = NativeNewton(self.engine)

    @cached_property
    def warm_start(self) -> Array | None:
        """The state that solves start from, or None for the problem's own initial guess."""
        system = self._system
        if not (system.settings.warm_start and self._has_prior):
            return None
        # `SHARED` is a Krylov method, preconditioned by one factorization for all samples.
        is_iterative = self.engine.method in (LinearMethod.SHARED, LinearMethod.MULTIGRID)
        # `load_steps` is the number of increments in which the load is applied.
        if is_iterative and system.is_linear and system.equation.load_steps == 1:
            return None  # it would cost a solve, and save few iterations
        return self.central_solution

    @cached_property
    def central_solution(self) -> Array | None:
        """The solution at the central inputs, or None if that solve fails."""

        def solve_from_scratch(equations: Equations, _row: int = 0) -> Array:
            iterate, _ = solve_with_continuation(equations, self._norm, [])  # no starting states
            return iterate.u

        with suppress(InputError, SolveError):
            self._system.check(self._central_m)  # raises if a coefficient is out of range
            if self.engine.method is LinearMethod.SHARED and not self._system.is_linear:
                # The shared preconditioner is built at this solution, so it does not exist yet.
                return self.engine.run_unshared(solve_from_scratch, self._central_m)
            return self.engine.run_each(solve_from_scratch, self._central_m[None])[0]
        return None

    def solve(self, m: Array, labels: Labels = None) -> Array:
        """Return the solutions, or raise the error of the first row that fails, with its label."""
        u, unsolved, task = self._solve_natively(m, range(len(m)), [None] * len(m))
        for row, solution in zip(
            unsolved, self.engine.run_each(task, m, labels, unsolved), strict=True
        ):
            u[row] = solution
        return u

    def solve_where_possible(self, m: Array) -> tuple[Array, dict[int, str]]:
        """Return the solutions with NaN in the rows that fail, and the reason for each of those."""
        u, unsolved, task = self._solve_natively(m, range(len(m)), [None] * len(m))

        def solve_row(equations: Equations, row: int) -> None:
            u[row] = task(equations, row)

        failures = self.engine.try_each(solve_row, m, unsolved)
        u[list(failures)] = np.nan
        return u, failures

    def solve_from(self, m: Array, guesses: Array | None, tolerance: float | None) -> Array:
        """Solve from these guesses, or from the usual start, and stop at a looser `tolerance`.

        A sample whose guess leads nowhere is solved as usual. One that fails even so is NaN.
        """
        if tolerance is not None and tolerance <= self._system.settings.tolerance:
            tolerance = None
        starts = [self.warm_start] * len(m) if guesses is None else list(guesses)
        u, statuses = self.native.solve(m, starts, tolerance)
        target = tolerance or self._system.settings.tolerance

        def solve_row(equations: Equations, row: int) -> None:
            start = u[row] if statuses[row] == NewtonStatus.STALLED else starts[row]
            if start is not None:
                with suppress(SolveError):
                    iterate, _ = converge(equations, self._norm, start, target)
                    u[row] = equations.advance(iterate.u, iterate.update)
                    return
            u[row] = self.solve_safeguarded(equations, [] if guesses is None else [self.warm_start])

        unsolved = np.flatnonzero(statuses != NewtonStatus.CONVERGED).tolist()
        u[list(self.engine.try_each(solve_row, m, unsolved))] = np.nan
        for row in np.flatnonzero(np.isfinite(u).all(axis=1)):
            try:
                self._check_solution(m[row], u[row])
            except InputError:
                u[row] = np.nan
        return u

    def solution_task(
        self, m: Array, rows: Sequence[int], guesses: Sequence[Array | None]
    ) -> Task[Array]:
        """Return a task for the engine that gives the solution of any of these rows of m.

        A caller can run it inside a task of its own, and then use the same equations, for example
        in an adjoint solve. `guesses` has a starting state, or None, for every row of m.
        """
        _, _, task = self._solve_natively(m, rows, guesses)
        return task

    def solve_safeguarded(self, equations: Equations, starts: list[Array | None]) -> Array:
        """Solve one sample with the Python solver, which tries the starts in order."""
        try:
            iterate, _ = solve_with_continuation(equations, self._norm, starts)
        except SolveError as failure:
            # If a coefficient is out of range even at u = 0, that is the likelier cause.
            self._system.check(equations.m, np.zeros(self._system.space.size))
            raise SolveError(f"the solve did not converge: {failure}") from None
        u = equations.advance(iterate.u, iterate.update)  # adds the last computed Newton update
        self._check_solution(equations.m, u)
        return u

    def _solve_natively(
        self, m: Array, rows: Sequence[int], guesses: Sequence[Array | None]
    ) -> tuple[Array, list[int], Task[Array]]:
        """Run the C++ solver on these rows of m.

        Returns its state for each of `rows`, the rows that it left unsolved, and a task that gives
        the solution of any row, by solving it in Python if necessary.
        """
        start = self.warm_start
        starts = [start if guesses[row] is None else guesses[row] for row in rows]
        u, statuses = self.native.solve(m if len(rows) == len(m) else m[list(rows)], starts)
        index_of = {row: index for index, row in enumerate(rows)}
        solved = set()
        for row, index in index_of.items():
            if statuses[index] == NewtonStatus.CONVERGED:
                with suppress(InputError):  # the task will raise it again, with the sample's name
                    self._check_solution(m[row], u[index])
                    solved.add(row)

        def task(equations: Equations, row: int) -> Array:
            index = index_of[row]
            if row in solved:
                return np.asarray(u[index])
            # A stalled solve made no more progress near the solution, perhaps due to round-off.
            is_near = statuses[index] in (NewtonStatus.CONVERGED, NewtonStatus.STALLED)
            return self.solve_safeguarded(
                equations, [u[index] if is_near else None, guesses[row], start]
            )

        return u, [row for row in rows if row not in solved], task

    def _check_solution(self, m: Array, u: Array) -> None:
        self._system.check(m, u)
        self._on_solution(m, u)
