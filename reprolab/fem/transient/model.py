"""The finite element model of a time-dependent problem.

`m` is a batch of inputs and `u` a batch of trajectories, each with one flat row for each sample. A
trajectory holds the states (unknown fields) at the saved times, its "frames", which may be far
fewer than the time steps. `system` holds the equations of a single step. That step's inputs are
`m`, followed by the time, the scheme's coefficients and the earlier states.

A quantity is a scalar output that the spec (the user's settings) asks for, and its `column` is its
index. `labels` name the samples in error messages. Methods without a docstring implement the
protocols in `reprolab.model`, which document them.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from reprolab.base.arrays import Array, safe_ratio
from reprolab.errors import InputError, SolveError, prefix_errors
from reprolab.fem.engine.engine import Engine
from reprolab.fem.functionals.functional import BatchFunction
from reprolab.fem.functionals.narrow_loads import mean_inputs, mesh_at, warn_of_narrow_loads
from reprolab.fem.model import FemModel
from reprolab.fem.results import estimate_quantity
from reprolab.fem.transient.batches import Trajectories, TrajectorySolver
from reprolab.fem.transient.bdf2 import HISTORY, Bdf2Scheme
from reprolab.fem.transient.corrector import is_reliable
from reprolab.fem.transient.norms import TrajectoryNorm
from reprolab.fem.transient.recorder import TrajectoryRecorder
from reprolab.fem.transient.reductions import TimeReduction
from reprolab.fem.transient.signals import (
    breakpoints_by_quantity,
    breakpoints_of,
    signals_of_problem,
    signals_of_quantity,
    warn_if_unresolved,
)
from reprolab.fem.transient.stepping import Failures, StepBlock, TimeStepper
from reprolab.fields.layout import Layout
from reprolab.model.interface import Labels
from reprolab.model.results import BatchResult, Correction, DiscretizationErrors, PartialSolutions
from reprolab.spec.expressions.breakpoints import NO_BREAKPOINTS
from reprolab.spec.model import Spec
from reprolab.spec.sections.evaluation import Integral
from reprolab.spec.sections.time import Time

# Halving the steps removes 3/4 of a second-order error, so the error is 4/3 of the change.
_RICHARDSON_FACTOR = 4 / 3
# An error within this many solver tolerances is noise, and never "worse" than the guess. A choice.
_NOISE_IN_TOLERANCES = 10
_MIN_STEP_TOLERANCE = 1e-14  # about fifty rounding errors


class TransientModel(FemModel):
    """Solves, corrects and differentiates a transient problem by BDF2 time stepping.

    `check_loads` asks for warnings about loads that the mesh or the time steps cannot resolve.

    Attributes
    ----------
    scheme
        The time steps and their coefficients.
    central_inputs
        The row of `m` at which each random input has its median.
    """

    def __init__(self, spec: Spec, layout: Layout, check_loads: bool = True) -> None:
        super().__init__(spec, layout, layout.time_step_layout())
        self._time = spec.section(Time)
        # Signals are the expressions that contain t, and breakpoints the times when they switch.
        self._signals = signals_of_problem(self.system)
        self._breakpoints = breakpoints_of(self._signals, self._time.end)
        self._quantity_breakpoints = breakpoints_by_quantity(
            spec.evaluation.quantities, self._time.end
        )
        self.scheme = scheme = Bdf2Scheme.from_settings(self._time, self._breakpoints)

        zeros = np.zeros((1, self.system.space.size))
        middle_step = (scheme.steps + 1) // 2
        self._typical_inputs = scheme.step_inputs(
            self.central_inputs[None], middle_step, zeros, zeros
        )[0]
        # The engine chooses the linear solver. The lambda says that there is no typical solution.
        self.engine = Engine(self.system, self._typical_inputs, lambda: None)
        self._stepper = TimeStepper(self.engine, self._time)
        # The third argument of its `solve` lists a reduction for each quantity to compute: the rule
        # that makes one number of its values at all steps, such as a maximum. [] computes none.
        self._solver = TrajectorySolver(self._stepper, layout.states, self._check_solution)

        self.quantities = self._build_functionals(self._typical_inputs, self._typical_state)
        self._reductions = self._reductions_for(scheme)
        # For each quantity, whether the frames suffice to compute it, without the steps between.
        self._is_covered = [reduction.is_covered_by(scheme.saved) for reduction in self._reductions]
        self.quantities_need_solve = not all(self._is_covered)
        if check_loads:
            self._warn_of_narrow_features()

    @cached_property
    def warm_start_state(self) -> None:
        """None, since each sample starts from its initial state. Reading it compiles the solver."""
        self._stepper.prepare(self.batch_width)

    @property
    def step_times(self) -> Array:
        return self.scheme.times

    # Solving

    def check_well_posed(self, m: Array, u: Array) -> None:
        """Raise an InputError if one sample's problem is ill-posed at its initial state."""
        failures: Failures = {}
        # This call is made only to fill `failures`.
        self._stepper.initial_block(self.scheme, m[None], failures)
        if failures:
            raise failures[0]

    def solve(self, m: Array, labels: Labels = None) -> Array:
        return self._solver.solve(self.scheme, m, []).raise_failures(labels).u

    def solve_with_quantities(self, m: Array, labels: Labels = None) -> tuple[Array, Array]:
        result = self._solver.solve(self.scheme, m, self._reductions).raise_failures(labels)
        return result.u, result.quantities

    def solve_where_possible(self, m: Array, with_quantities: bool = False) -> PartialSolutions:
        result = self._solver.solve(self.scheme, m, self._reductions if with_quantities else [])
        result.u[list(result.failures)] = np.nan
        result.quantities[list(result.failures)] = np.nan
        causes = {row: str(failure) for row, failure in result.failures.items()}
        return PartialSolutions(result.u, result.quantities, causes)

    def try_solve(
        self,
        m: Array,
        state_gradient: Callable[[Array, Array], Array] | None = None,
        initial_guess: Array | None = None,
        predictor: Callable[[Array], Array] | None = None,
    ) -> BatchResult:
        is_finite = np.isfinite(m).all(axis=1)
        # `scatter` below puts results back into the whole batch, with NaN for the other samples.
        rows = np.flatnonzero(is_finite).tolist()
        result = self._solver.solve(
            self.scheme,
            m[is_finite],
            [],
            guesses=predictor(is_finite) if predictor and rows else None,
            cotangents=state_gradient and (lambda group, u: state_gradient(m[rows[group]], u)),
        )
        u = result.scatter(result.u, is_finite)
        errors = {rows[index]: error for index, error in result.failures.items()}
        refused = {row: str(why) for row, why in errors.items() if isinstance(why, InputError)}
        return BatchResult(
            u=u,
            # There is one gradient or none, so this sum only removes the first axis.
            gradients=result.scatter(result.gradients.sum(axis=0), is_finite),
            done=np.isfinite(u.sum(axis=1)),
            tried=[row for row in rows if row not in refused],
            refused=refused,
            failed={row: str(why) for row, why in errors.items() if isinstance(why, SolveError)},
        )

    # Quantities

    def evaluate_with_gradients(self, m: Array, columns: Sequence[int]) -> tuple[Array, Array]:
        is_finite = np.isfinite(m).all(axis=1)
        functionals = list(self.quantities.values())
        differentiated = [(column, functionals[column]) for column in columns]
        result = self._solver.solve(
            self.scheme, m[is_finite], self._reductions, differentiated=differentiated
        )
        quantities = result.scatter(result.quantities, is_finite)
        return quantities, result.scatter(result.gradients, is_finite)

    def quantities_in_split_steps(self, m: Array, split: int) -> Array:
        """Return the (samples, quantities) array with each time step cut into `split` parts."""
        return self._solve_in_split_steps(m, split).raise_failures().quantities

    def quantities_at(self, m: Array, u: Array) -> Array:
        """Return the (samples, quantities) array for the trajectories `u`.

        A quantity that needs the steps between the frames requires a solve. Its value is then
        q(solution, all steps) + q(`u`, frames only) - q(solution, frames only).
        """
        from_frames = self.quantities_from_state(m, u)
        if not self.quantities_need_solve:
            return from_frames
        solutions, from_steps = self.solve_with_quantities(m)
        shifts = from_frames - self.quantities_from_state(m, solutions)
        return np.where(self._is_covered, from_frames, from_steps + shifts)

    @np.errstate(all="ignore")
    def quantities_from_state(self, m: Array, u: Array) -> Array:
        if not self._reductions or not len(m):
            return np.zeros((len(m), len(self._reductions)))
        recorder, _ = self._record_frames_as_steps(m, u)
        return self._nan_if_inverted(m, recorder.quantities)

    @np.errstate(all="ignore")
    def quantity_partials(self, m: Array, u: Array, column: int) -> tuple[Array, Array]:
        recorder, block = self._record_frames_as_steps(m, u)
        partials = recorder.partials(column, list(self.quantities.values())[column])
        by_inputs, by_frames = self._solver.sensitivity.partials_at_fixed_frames(
            self._frame_scheme, m, block, partials
        )
        by_state = self._solver.from_frames(by_frames)
        return self._nan_if_inverted(m, by_inputs), self._nan_if_inverted(m, by_state)

    def histories(self, m: Array) -> dict[str, Array]:
        functions = dict[str, BatchFunction](self.quantities)
        settings = dict(self.spec.evaluation.quantities)
        for state in self.system.layout.states:
            name = f"{state.name}, root mean square"
            functions[name] = partial(_root_mean_square, state.row_slice)
            settings[name] = Integral()  # a placeholder, to carry the `time` setting below
        # A maximum over time evaluates its quantity at every step, and we keep those values.
        scheme, batch = self.scheme, m[None]
        reductions = [
            TimeReduction(functions[name], quantity.model_copy(update={"time": "max"}), scheme)
            for name, quantity in settings.items()
        ]
        recorder = TrajectoryRecorder(self._stepper, scheme, batch, reductions)
        initial = self._stepper.initial_block(scheme, batch, {})
        for block in self._stepper.march(scheme, batch, {}, initial):
            recorder.record(block)
        return {name: values[0] for name, values in zip(settings, recorder.values, strict=True)}

    def system_rows(self, m: Array, u: Array) -> tuple[Array, Array]:
        """Return `system`'s inputs and states for one sample: a row per frame, with du/dt = 0."""
        frames = self._solver.to_frames(u[None])[0]
        steps = np.maximum(self.scheme.saved, 1)
        inputs = [
            # The frame also stands for both earlier states, which makes du/dt zero.
            self.scheme.step_inputs(m[None], step, frame[None], frame[None])
            for step, frame in zip(steps, frames, strict=True)
        ]
        return np.vstack(inputs), frames

    # Derivatives of the trajectory

    def vjp(self, m: Array, cotangents: Array, labels: Labels = None) -> Array:
        """Return cotangent @ du/dm for each sample, shaped like `m`. It solves the adjoint."""
        result = self._solver.solve(self.scheme, m, [], cotangents=lambda rows, _: cotangents[rows])
        return np.asarray(result.raise_failures(labels).gradients[0])

    def jvp(self, m: Array, directions: Array, labels: Labels = None) -> Array:
        """Return du/dm @ direction for each sample, shaped like `u`. It solves the tangent."""
        return self._solver.jvp(self.scheme, m, directions).raise_failures(labels).u

    def jacobians(self, m: Array, u: Array, outputs: Array, labels: Labels = None) -> list[Array]:
        """Return d(outputs @ u)/dm for each sample, by jvp or vjp, whichever needs fewer."""
        num_inputs = m.shape[1]
        count = min(num_inputs, len(outputs))
        jacobians = []
        for row, inputs in enumerate(m):
            copies = np.tile(inputs, (count, 1))
            names = [labels[row] if labels else f"sample {row}"] * count
            if count == num_inputs:
                jacobians.append(outputs @ self.jvp(copies, np.eye(count), names).T)
            else:
                jacobians.append(self.vjp(copies, outputs, names))
        return jacobians

    # Correcting, and estimating errors

    def default_guess(self, m: Array) -> Array:
        """Return trajectories that stay at their initial states."""
        initial = self._stepper.initial_states(m)[:, None]
        return self._solver.from_frames(np.repeat(initial, len(self.layout.times), axis=1))

    def newton_step(
        self, m: Array, guesses: Array, strict: bool = True, labels: Labels = None
    ) -> Array:
        result = self._solver.solve(self.scheme, m, [], guesses=guesses)
        if strict:
            result.raise_failures(labels)
        result.u[list(result.failures)] = guesses[list(result.failures)]
        return result.u

    def correct(
        self,
        m: Array,
        guesses: Array,
        bound: bool = False,
        quantities: bool = True,
        norm: str = "nodal",
    ) -> list[Correction]:
        _refuse_bound(bound)
        reductions = self._reductions if quantities else []
        corrected, twins, contractions = self._solver.correct(self.scheme, m, reductions, guesses)
        corrected.raise_failures(of_type=InputError)
        return self._build_corrections(m, guesses, norm, corrected, twins, contractions)

    def correct_to(
        self, m: Array, guesses: Array, tolerance: float, bound: bool = False, norm: str = "nodal"
    ) -> list[Correction]:
        """Solve afresh. A solve reuses its factorizations, so it is cheaper than one correction."""
        _refuse_bound(bound)
        step_tolerance = max(tolerance / self.scheme.steps, _MIN_STEP_TOLERANCE)
        step_tolerance = min(step_tolerance, self.spec.solver.tolerance)
        solved = self._solver.solve(self.scheme, m, self._reductions, tolerance=step_tolerance)
        solved.raise_failures()
        errors = dict.fromkeys(self.layout.states.names, step_tolerance)
        # `fell_back` tells the caller that the guess was not used.
        return [
            replace(correction, error=step_tolerance, errors=errors, fell_back=True, method="solve")
            for correction in self._build_corrections(
                m, guesses, norm, solved, solved, np.zeros(len(m))
            )
        ]

    def discretization_error(
        self, m: Array, u: Array, labels: Labels = None
    ) -> DiscretizationErrors:
        """Add the error that higher-degree elements reveal to the one that halved steps reveal."""
        # This model has the higher degree, and `prolong` interpolates solutions to its elements.
        enriched = self.enriched
        u, quantities = self.solve_with_quantities(m, labels)
        with prefix_errors("in steps of half the size"):
            halved = self._solve_in_split_steps(m, 2).raise_failures(labels)
        with prefix_errors("in the next higher degree"):
            enriched_u, enriched_quantities = enriched.solve_with_quantities(m, labels)
        u_mesh_error = enriched_u - self.prolong(u)
        u_time_error = _RICHARDSON_FACTOR * self.prolong(halved.u - u)
        quantity_mesh_error = enriched_quantities - quantities
        quantity_time_error = _RICHARDSON_FACTOR * (halved.quantities - quantities)
        exact = enriched_u + u_time_error

        def describe(u_error: Array, quantity_error: Array) -> DiscretizationErrors:
            samples = zip(m, u_error, exact, strict=True)
            relative = np.array([enriched.relative_errors("L2", *sample) for sample in samples])
            return DiscretizationErrors(relative, quantity_error, enriched_u, u_error, exact)

        parts = {
            "mesh": self._on_moved_body(m, describe(u_mesh_error, quantity_mesh_error)),
            "time": describe(u_time_error, quantity_time_error),
        }
        total = describe(u_mesh_error + u_time_error, quantity_mesh_error + quantity_time_error)
        return replace(self._on_moved_body(m, total), parts=parts)

    def relative_errors(self, norm: str, m: Array, difference: Array, truth: Array) -> list[float]:
        """Return the norm of `difference` over that of `truth` for each state of one sample."""
        last_frame = self._solver.to_frames(truth[None])[:, -1]
        inputs = self.scheme.step_inputs(m[None], self.scheme.steps, last_frame, last_frame)[0]
        return cast(TrajectoryNorm, self.norm(norm)).relative_errors(difference, truth, inputs)

    @np.errstate(all="ignore")
    def _build_corrections(
        self,
        m: Array,
        guesses: Array,
        norm: str,
        corrected: Trajectories,
        twins: Trajectories,
        contractions: Array,
    ) -> list[Correction]:
        """Describe each corrected trajectory, with estimates of its errors.

        Each twin has had one more Newton step, and stands in for the solution. `contractions` is
        each sample's ratio of the second Newton update to the first.
        """
        state_names = self.layout.states.names
        has_quantities = corrected.quantities.size > 0
        predicted = self.quantities_from_state(m, guesses) if has_quantities else twins.quantities
        noise = _NOISE_IN_TOLERANCES * self.spec.solver.tolerance
        corrections = []
        for row, (guess, u, twin) in enumerate(zip(guesses, corrected.u, twins.u, strict=True)):
            has_step = bool(np.isfinite(u.sum() + twin.sum()))
            if has_step:
                errors = self.relative_errors(norm, m[row], twin - u, twin)
                guess_error = max(self.relative_errors(norm, m[row], twin - guess, twin))
                factors = self._norms_over_variations(norm, m[row], twin)
                error_of_variation = max(np.multiply(errors, factors))
                values, best_values = corrected.quantities[row], twins.quantities[row]
            else:
                u = guess
                errors = [np.inf] * len(state_names)
                guess_error = error_of_variation = np.inf
                values, best_values = predicted[row], np.full(len(predicted[row]), np.inf)
            estimates = map(
                estimate_quantity, predicted[row].tolist(), values.tolist(), best_values.tolist()
            )
            correction = Correction(
                u=u,
                guess_error=guess_error,
                error=max(errors),
                reliable=is_reliable(max(errors), error_of_variation, contractions[row]),
                worse=not has_step or max(errors) > max(guess_error, noise),
                steps=int(has_step),
                fell_back=False,
                bound=None,
                quantities=dict(zip(self.quantities, estimates, strict=False)),
                errors=dict(zip(state_names, errors, strict=True)),
            )
            corrections.append(correction)
        return corrections

    def _norms_over_variations(self, norm_name: str, m: Array, u: Array) -> list[float]:
        """Return each state's norm over the larger of its variation and its change since t = 0.

        The variation is the norm of the state less its mean.
        """
        norm = self.norm(norm_name)
        changes = norm.by_state(u - self.default_guess(m[None])[0])
        return list(map(safe_ratio, norm.by_state(u), map(max, norm.variations(u), changes)))

    # Helpers

    def _solve_in_split_steps(self, m: Array, split: int) -> Trajectories:
        scheme = Bdf2Scheme.from_settings(self._time, self._breakpoints, split)
        return self._solver.solve(scheme, m, self._reductions_for(scheme))

    def _reductions_for(self, scheme: Bdf2Scheme) -> list[TimeReduction]:
        """Return, for each quantity, how its values at these steps make one number."""
        breakpoints = self._quantity_breakpoints
        return [
            TimeReduction(self.quantities[name], quantity, scheme, breakpoints.get(name))
            for name, quantity in self.spec.evaluation.quantities.items()
        ]

    @cached_property
    def _frame_scheme(self) -> Bdf2Scheme:
        """The scheme that has one step for each frame."""
        return Bdf2Scheme.one_step_to_each(self._time.times)

    @cached_property
    def _frame_reductions(self) -> list[TimeReduction]:
        return self._reductions_for(self._frame_scheme)

    def _record_frames_as_steps(self, m: Array, u: Array) -> tuple[TrajectoryRecorder, StepBlock]:
        """Evaluate the quantities as if the frames were all the time steps."""
        scheme = self._frame_scheme
        frames = self._solver.to_frames(u).swapaxes(0, 1)
        initial = frames[0]
        if scheme.saved[0] != 0:
            with suppress(InputError):  # an extreme sample may have no valid initial state
                initial = self._stepper.initial_states(m)
        # A block begins with the `HISTORY` states that precede its first step.
        states = np.concatenate([[initial] * HISTORY, frames[-scheme.steps :]])
        block = StepBlock(range(1, scheme.steps + 1), states)
        recorder = TrajectoryRecorder(self._stepper, scheme, m, self._frame_reductions)
        recorder.record(block)
        return recorder, block

    def _typical_state(self) -> Array | None:
        """Return the last frame of the solution at the central inputs, if there is one."""
        result = self._solver.solve(self.scheme, self.central_inputs[None], [])
        return None if result.failures else np.asarray(self._solver.to_frames(result.u)[0, -1])

    def _build_norm(self, name: str) -> TrajectoryNorm:
        return TrajectoryNorm(name, self.system, self.layout.states)

    def _warn_of_narrow_features(self) -> None:
        """Warn of loads and quantities that are too narrow for the mesh or for the time steps."""
        quantities = self.spec.evaluation.quantities
        # A quantity may be nonzero only between two steps, so look at its own breakpoints too.
        # Column 0 of `clock` is the time at which each step evaluates its loads.
        sensor_times = [times.just_before for times in self._quantity_breakpoints.values()]
        active_times = np.sort(np.concatenate([self.scheme.clock[1:, 0], *sensor_times]))
        warn_of_narrow_loads(
            self.system, self._typical_inputs, quantities, self._time.initial, active_times
        )
        inputs = mean_inputs(self.system, self._typical_inputs)
        mesh = mesh_at(self.system, self._typical_inputs)
        for signal in self._signals:
            warn_if_unresolved(signal, mesh, inputs, self.step_times)
        for name, quantity in quantities.items():
            if not isinstance(getattr(quantity, "time", None), str):  # it is taken at one time
                continue
            breakpoints = self._quantity_breakpoints.get(name, NO_BREAKPOINTS)
            times = np.union1d(self.step_times, breakpoints.excluding(self.step_times))
            for signal in signals_of_quantity(name, quantity):
                warn_if_unresolved(signal, mesh, inputs, times)


def _root_mean_square(span: slice, m: Array, u: Array) -> Array:
    return np.asarray(np.sqrt(np.square(u[:, span]).mean(axis=1)))


def _refuse_bound(bound: bool) -> None:
    """Refuse a request for the guaranteed error bound in the energy norm."""
    if bound:
        raise InputError("the bound is for steady problems")
