"""March a transient problem forward in time, with Newton's method in each step.

Samples advance in "groups", side by side in the SIMD lanes of the processor: one sample per lane.
Compiled code takes the steps for as long as plain Newton iterations converge. A sample that gets
stuck takes that step with the safeguarded Newton solver in Python. If that fails too, the sample
is recorded in `failures` and the others go on.

Steps are produced in blocks, so memory does not grow with their number. `m` holds the user's
inputs, with one flat row for each sample of the group, and `scheme` holds the steps' times and
BDF2 coefficients. `scheme.with_clock` appends those to `m`, giving (steps, samples, values). A step
reads the `HISTORY` (three) states before it: two for the formula, and one more for its initial
guess. Step 0 is the initial state.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, ReprolabError, SolveError, warn
from reprolab.fem.constraints.prescribed import prescribe_whole_states
from reprolab.fem.engine.engine import Engine
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Norm
from reprolab.fem.native.lanes import SimdTarget, target
from reprolab.fem.solvers.newton import converge
from reprolab.fem.transient.bdf2 import HISTORY, Bdf2Scheme
from reprolab.fem.transient.capacity import CapacityCheck
from reprolab.fem.transient.native import NativeTimeStepper
from reprolab.fields.layout import past_input_name
from reprolab.spec.sections.time import Time

# A block holds about this many numbers for each sample (512 kB), so that it stays in the cache.
# The limits on its length are choices. Longer blocks spend less time in Python.
_VALUES_PER_BLOCK = 2**16
_MIN_BLOCK_STEPS = 4
_MAX_BLOCK_STEPS = 256

type Failures = dict[int, ReprolabError]  # why a sample failed, by its index in its group


@dataclass(frozen=True)
class StepBlock:
    """The states after some consecutive steps, and the `HISTORY` states before them."""

    steps: range
    states: Array  # (HISTORY + len(steps), samples, state size)

    def at(self, step: int) -> Array:
        """Return a writable view of the states after this step, as (samples, state size)."""
        return np.asarray(self.states[HISTORY + step - self.steps.start])

    def step_inputs(self, scheme: Bdf2Scheme, m: Array, step: int) -> Array:
        """Return the inputs of this step's steady problem, with a row for each sample."""
        return scheme.step_inputs(m, step, self.at(step - 1), self.at(step - 2))


class TimeStepper:
    """Takes the time steps of one problem. `engine` solves a single step's steady problem.

    Attributes
    ----------
    initial_values
        The initial state, as a function of the inputs.
    has_constant_jacobian
        Whether a sample's Jacobian stays the same for as long as the step's size does.
    has_time_derivative
        For each unknown field, whether the equations contain its time derivative. A pressure has
        none. If no state has one, it is true for all.
    block_steps
        The number of steps in a full block.
    """

    def __init__(self, engine: Engine, time: Time) -> None:
        self.engine = engine
        self.system = system = engine.system
        self.initial_values = prescribe_whole_states("time.initial", time.initial, system.variables)
        self._norm = Norm("nodal", system)  # the Euclidean norm of the nodal values
        # The initial values again, but taken from the other side wherever two sides are periodic.
        opposite = prescribe_whole_states(
            "time.initial", time.initial, system.variables, reverse=True
        )
        self._opposite_initial_values = opposite if system.constraints.periodic else None
        self._native_march = cache(self._build_native_march)
        self._capacity_check = CapacityCheck(system.equation, system.variables)

        jacobian_has_time = system.domain.t in system.jacobian_form.coefficients()
        self.has_constant_jacobian = system.is_linear and not jacobian_has_time
        coefficients = system.form.coefficients()
        # A step takes a state's earlier values as an extra input, which enters the form only
        # through that state's time derivative.
        uses_past = [
            system.variables.m[past_input_name(name)] in coefficients
            for name in system.layout.states.names
        ]
        self.has_time_derivative = np.array(uses_past) | (not any(uses_past))
        fitting_steps = _VALUES_PER_BLOCK // system.layout.inputs.size
        self.block_steps = int(np.clip(fitting_steps, _MIN_BLOCK_STEPS, _MAX_BLOCK_STEPS))

    def groups(self, num_samples: int) -> Iterator[slice]:
        """Split a batch into groups. Samples that would fill few lanes go faster one by one."""
        width = self.engine.width
        start = 0
        while start < num_samples:
            remaining = num_samples - start
            size = min(width, remaining) if remaining > width // 4 else 1
            yield slice(start, start + size)
            start += size

    def lanes_for(self, group_size: int) -> SimdTarget | None:
        """Return the SIMD configuration for a group, or None if the engine solves without lanes."""
        if not self.engine.factors_each_sample:
            return None
        return target() if group_size > 1 else target().single_sample

    def prepare(self, group_size: int) -> None:
        """Compile and allocate what groups of this size need, so that no solve is timed with it."""
        if lanes := self.lanes_for(group_size):
            self._native_march(lanes)  # which caches its result

    def initial_states(self, m: Array) -> Array:
        """Return the states at t = 0 as the user gave them. Dirichlet values hold from step 1."""
        u = np.zeros((len(m), self.system.space.size))
        inputs_at_time_zero = np.pad(m, ((0, 0), (0, 1)))  # the time follows the user's inputs
        u[:, self.initial_values.entries] = self.initial_values.values(inputs_at_time_zero)
        return self.system.constraints.periodic.copy_to_repeated(u)  # makes periodic sides agree

    def initial_block(self, scheme: Bdf2Scheme, m: Array, failures: Failures) -> StepBlock:
        """Return a block with no steps, whose history is the initial states.

        A sample is added to `failures` if `system.check` finds a coefficient out of its range.
        """
        states = np.full((HISTORY, len(m), self.system.space.size), np.nan)
        self._warn_if_not_periodic(scheme.with_clock(m, range(1))[0])
        for sample, inputs in enumerate(scheme.with_clock(m, range(1, 2))[0]):
            try:
                self.system.check(inputs)
                states[:, sample] = self.initial_states(m[sample, None])
                self.system.check(inputs, states[0, sample])
            except InputError as error:
                failures[sample] = error
        return StepBlock(range(1, 1), states)

    def dirichlet_values(
        self, scheme: Bdf2Scheme, m: Array, steps: range, failures: Failures
    ) -> Array:
        """Return the Dirichlet values as (steps, samples, values), with one step if constant."""
        constraints = self.system.constraints
        if not constraints.dirichlet.depends_on_time:
            steps = steps[:1]
        inputs = scheme.with_clock(m, steps)
        values = np.zeros((*inputs.shape[:2], len(constraints.dirichlet.entries)))
        with suppress(InputError):
            return constraints.values(inputs.reshape(-1, inputs.shape[2])).reshape(values.shape)
        # Some value is invalid, so go through them one by one to find whose it is.
        for index, sample in np.ndindex(inputs.shape[:2]):
            try:
                if sample not in failures:
                    values[index, sample] = constraints.values(inputs[index, sample])
            except InputError as error:
                failures[sample] = _with_time(error, scheme, steps[index])
        return values

    def march(
        self,
        scheme: Bdf2Scheme,
        m: Array,
        failures: Failures,
        after: StepBlock,
        last_step: int | None = None,
        tolerance: float | None = None,
    ) -> Iterator[StepBlock]:
        """Yield the blocks of steps that follow the block `after`, up to `last_step` or the end.

        Each block overwrites the one before, so copy what you keep. A failed sample's states are
        NaN. `tolerance` can tighten the solver's own tolerance, but not loosen it.
        """
        tolerance = min(tolerance or 1, self.system.settings.tolerance)
        group_size = len(m)
        lanes = self.lanes_for(group_size)
        if lanes:
            native, buffer = self._native_march(lanes)
        else:
            native, buffer = None, self._allocate_buffer(target().single_sample)
        sample_of_lane = np.arange(buffer.shape[2]) % group_size  # spare lanes repeat samples
        if native:
            native.start_group(m[sample_of_lane], tolerance)
        states = buffer.transpose(0, 2, 1)
        states[:HISTORY] = after.states[-HISTORY:, sample_of_lane]

        all_steps = range(after.steps.stop, (last_step or scheme.steps) + 1)
        for offset in range(0, len(all_steps), self.block_steps):
            steps = all_steps[offset : offset + self.block_steps]
            block = StepBlock(steps, states[: HISTORY + len(steps), :group_size])
            dirichlet = self.dirichlet_values(scheme, m, steps, failures)
            dirichlet = _aligned(dirichlet[:, sample_of_lane].transpose(0, 2, 1), lanes)
            done = 0
            while done < len(steps):
                active = [sample for sample in range(group_size) if sample not in failures]
                if not active:
                    break
                if native:  # It stops after a step in which samples got stuck, and counts that one.
                    done, stuck = native.run(scheme, steps, done, buffer, dirichlet, active)
                else:
                    done += 1
                    stuck = active
                self._step_with_safeguards(
                    scheme, m, block, steps[done - 1], stuck, tolerance, failures
                )
            if native and offset == 0:
                self._fail_singular_samples(native, m, failures)
            if native and self.system.constraints.moving_mean:
                # The C++ code takes the mean pressure over the unmoved body.
                self.system.constraints.at(m).prolong(block.states[HISTORY:])
            self.check_coefficients(scheme, m, block, failures)
            if self._capacity_check.is_needed:  # warns if a step skips a peak of the heat capacity
                for sample in set(range(group_size)) - failures.keys():
                    inputs = scheme.with_clock(m, steps[:1])[0, sample]
                    self._capacity_check(inputs, block.states[HISTORY - 1 :, sample])
            block.states[HISTORY:, list(failures)] = np.nan
            yield block
            buffer[:HISTORY] = buffer[len(steps) : HISTORY + len(steps)].copy()

    def check_coefficients(
        self, scheme: Bdf2Scheme, m: Array, block: StepBlock, failures: Failures
    ) -> None:
        """Fail each sample in which a coefficient that depends on t or u has become invalid."""
        if not self.system.is_checked_in_time:
            return
        inputs = scheme.with_clock(m, block.steps)
        states = block.states[HISTORY:]
        for sample in set(range(len(m))) - failures.keys():
            with suppress(InputError):
                self._check(inputs[:, sample], states[:, sample])
                continue
            # Some step is invalid. Find the first, for the message.
            for index, step in enumerate(block.steps):
                try:
                    self._check(inputs[index, sample], states[index, sample])
                except InputError as error:
                    failures[sample] = _with_time(error, scheme, step)
                    break

    def _check(self, inputs: Array, states: Array) -> None:
        """Check the ranges of the coefficients that do not depend on u, then of those that do."""
        self.system.check(inputs)
        self.system.check(inputs, states)

    def _warn_if_not_periodic(self, inputs: Array) -> None:
        """Warn if the initial state differs between two periodic sides."""
        if self._opposite_initial_values is None:
            return
        with suppress(InputError):  # a value that is not finite is reported later
            periodic = self.system.constraints.periodic
            mismatch = periodic.why_not_periodic(
                self.initial_values, self._opposite_initial_values, inputs
            )
            if mismatch:
                warn(f"time.initial: {mismatch}, whose value is ignored.")

    def _allocate_buffer(self, lanes: SimdTarget) -> Array:
        """Return memory for one block's states, as (HISTORY + block_steps, state size, lanes)."""
        size = self.system.space.size
        return lanes.zeros((HISTORY + self.block_steps) * size).reshape(-1, size, lanes.samples)

    def _build_native_march(self, lanes: SimdTarget) -> tuple[NativeTimeStepper | None, Array]:
        structure = self.engine.structure
        native = (
            NativeTimeStepper(structure, lanes, self.has_constant_jacobian) if structure else None
        )
        return native, self._allocate_buffer(lanes)

    def _step_with_safeguards(
        self,
        scheme: Bdf2Scheme,
        m: Array,
        block: StepBlock,
        step: int,
        samples: list[int],
        tolerance: float,
        failures: Failures,
    ) -> None:
        """Solve one step for these samples, and write the result into the block.

        Newton's method starts only from the previous state, because another initial guess could
        lead to a different solution of the nonlinear equations.
        """
        if not samples:
            return

        def solve(equations: Equations, sample: int) -> None:
            start = block.at(step - 1)[sample].copy()
            iterate, _ = converge(equations, self._norm, start, tolerance)
            # `advance` adds the last Newton update, and makes the constrained values exact.
            block.at(step)[sample] = equations.advance(iterate.u, iterate.update)

        reasons = self.engine.try_each(solve, block.step_inputs(scheme, m, step), samples)
        for sample, reason in reasons.items():
            failures[sample] = SolveError(
                f"the step to t = {scheme.times[step]:.6g} failed: {reason}. The solution may "
                "blow up there, or need more time.steps or smoother coefficients"
            )

    def _fail_singular_samples(
        self, native: NativeTimeStepper, m: Array, failures: Failures
    ) -> None:
        """Fail each sample whose Jacobian leaves a rigid body mode free.

        In the built-in equations the time derivative rules that out. Nothing is known of a form
        that a user wrote, which is called opaque.
        """
        rigid_modes = self.system.constraints.rigid_body_modes
        if not (rigid_modes and self.system.equation.has_opaque_form):
            return
        for sample, inputs in enumerate(m):
            if sample in failures:
                continue
            if cause := rigid_modes.at(inputs).why_singular(native.factored_jacobian(sample)):
                failures[sample] = SolveError(cause)


def _aligned(values: Array, lanes: SimdTarget | None) -> Array:
    """Copy (steps, values, lanes) into memory that is aligned for SIMD, if there are lanes."""
    if lanes is None:
        return values
    aligned = lanes.zeros(values.shape[0] * values.shape[1]).reshape(values.shape)
    aligned[:] = values
    return aligned


def _with_time(error: InputError, scheme: Bdf2Scheme, step: int) -> InputError:
    return InputError(f"at t = {scheme.times[step]:.6g}: {error}")
