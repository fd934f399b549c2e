"""Differentiate a trajectory with respect to the user's inputs m.

The time scheme itself is differentiated, so the results are exact for the discrete trajectory. The
discrete adjoint runs backward in time and gives vector-Jacobian products (vjp). The tangent runs
forward and gives Jacobian-vector products (jvp). See Griewank and Walther, Evaluating Derivatives
(SIAM, 2008), for both and for checkpointing.

Step n solves R(inputs, u[n]) = 0. A step's inputs are m, then the "clock" (the time and the
scheme's coefficients), then change = u[n-1] - u[n-2], then past = u[n-1] + lag * change. The BDF2
scheme takes du/dt = rate * (u[n] - past), with a `rate` and a `lag` for each step. Step 0 is the
initial state. A "frame" is the state at a saved time. A `StepBlock` has the states of consecutive
steps, and the `HISTORY` states before them.

Unless stated otherwise, an array has one row for each sample. The "cotangent" of a variable is the
derivative, by that variable, of the scalar that is being differentiated. `partials(block, step)`
gives that scalar's partial derivatives by the step's inputs and by its state. `failures` collects
the error of each sample whose time stepping fails.

Periodic boundaries repeat some unknowns. `copy_to_repeated` fills those in from their sources, and
`add_to_sources` is its transpose. `scheme.with_clock(m, range(1))[0]` is m with step 0's clock.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import VectorAssembler
from reprolab.fem.forms.calculus import derivative, directional_derivative
from reprolab.fem.transient.bdf2 import HISTORY, Bdf2Scheme
from reprolab.fem.transient.jacobians import StepJacobians
from reprolab.fem.transient.recorder import StepPartials
from reprolab.fem.transient.stepping import Failures, StepBlock, TimeStepper
from reprolab.fields.layout import STEP_SCALARS

# The most numbers of one sample's states that are kept for the backward pass (32 MB). It is a
# choice: beyond it, checkpointing saves memory at the cost of solving once more.
_MAX_TAPE_VALUES = 4_000_000


class Tape:
    """Keeps the forward pass for the adjoint: every step if they are few, and else checkpoints.

    There are about sqrt(steps) checkpoints, from which the steps between are computed again.
    """

    def __init__(
        self, stepper: TimeStepper, scheme: Bdf2Scheme, m: Array, initial: StepBlock
    ) -> None:
        self._stepper = stepper
        self.scheme = scheme
        self.m = m
        self._keeps_all_steps = scheme.steps * stepper.system.space.size <= _MAX_TAPE_VALUES
        self._blocks = [] if self._keeps_all_steps else [initial]

    def record(self, block: StepBlock) -> None:
        if self._keeps_all_steps:
            self._blocks.append(StepBlock(block.steps, block.states.copy()))
            return
        # A checkpoint holds HISTORY states, so this spacing needs the least memory overall.
        spacing = math.isqrt(HISTORY * self.scheme.steps)
        next_step = block.steps.stop
        if self._blocks[-1].steps.stop + spacing <= next_step <= self.scheme.steps:
            no_steps = range(next_step, next_step)
            self._blocks.append(StepBlock(no_steps, block.states[-HISTORY:].copy()))

    def reversed_blocks(self, failures: Failures) -> Iterator[StepBlock]:
        """Yield blocks that hold all the steps, the last block first."""
        if self._keeps_all_steps:
            yield from reversed(self._blocks)
            return
        last_step = self.scheme.steps
        for checkpoint in reversed(self._blocks):
            blocks = self._stepper.march(self.scheme, self.m, failures, checkpoint, last_step)
            yield from reversed([StepBlock(block.steps, block.states.copy()) for block in blocks])
            last_step = checkpoint.steps.stop - 1


class TrajectorySensitivity:
    """The adjoint and the tangent of one problem's time stepping."""

    def __init__(self, stepper: TimeStepper) -> None:
        self._stepper = stepper
        self._system = stepper.system
        # Forms in these variables read a row, followed by a direction in which it changes.
        self._variables, self._directions = self._system.variables.with_direction()
        self._jacobians = StepJacobians(stepper, transposed=False)
        self._transposed_jacobians = StepJacobians(stepper, transposed=True)
        self._input_functions = self._system.variables.differentiable_inputs
        self._moving_mesh = self._variables.moving_mesh

    @np.errstate(all="ignore")
    def vjp(self, tape: Tape, partials: StepPartials, last_step: int, failures: Failures) -> Array:
        """Return the gradient by m of a scalar that has these partial derivatives, shaped like m.

        The scalar must not depend on any step after `last_step`.
        """
        scheme, m = tape.scheme, tape.m
        num_inputs = m.shape[1]
        constraints = self._system.constraints
        gradients = np.zeros(m.shape)
        # The mesh has the same coordinates in every step, so their cotangents are added up first.
        moving_mesh = self._moving_mesh
        by_coordinates = np.zeros((len(m), moving_mesh.field.size if moving_mesh else 0))
        previous_rate = None  # lets `linearize` keep a constant Jacobian's factors at the same rate
        # What the later steps have contributed to the cotangents of u[step] and of u[step - 1].
        pending, pending_earlier = np.zeros((2, len(m), self._system.space.size))
        for block in tape.reversed_blocks(failures):
            for step in reversed(block.steps):
                if step > last_step:
                    continue
                by_inputs, by_state = partials(block, step)
                state_cotangent = pending + by_state
                inputs = block.step_inputs(scheme, m, step)
                points = self._variables.row(inputs, block.at(step))
                self._transposed_jacobians.linearize(points, scheme.rates[step], previous_rate)
                adjoint = self._transposed_jacobians.solve(state_cotangent)
                rows = np.hstack([points, np.zeros(inputs.shape), adjoint, 0 * by_coordinates])
                if moving_mesh:
                    by_coordinates -= self._shape_vjp.assemble_rows(rows)
                input_cotangent = by_inputs - sum(
                    vjp.assemble_rows(rows) for vjp in self._input_vjps
                )
                # The inputs may also act through the Dirichlet values.
                if constraints.dirichlet.depends_on_inputs:
                    unbalanced = state_cotangent - self._state_vjp.assemble_rows(rows)
                    reactions = constraints.dirichlet_part(
                        constraints.periodic.add_to_sources(unbalanced)
                    )
                    # The list takes directions for higher derivatives, so here it is always empty.
                    input_cotangent += constraints.dirichlet.vjp(inputs, [], reactions)
                if mean := constraints.moving_mean:
                    by_level = mean.total(state_cotangent)
                    input_cotangent += by_level * mean.level_gradient(inputs, block.at(step))
                gradients += input_cotangent[:, :num_inputs]
                pending, pending_earlier = _pass_to_earlier_states(
                    scheme, step, input_cotangent, pending_earlier
                )
                previous_rate = scheme.rates[step]
        if moving_mesh:
            gradients += moving_mesh.vjp(m, by_coordinates)[:, :num_inputs]
        by_inputs, by_state = partials(block, 0)
        through_initial_state = self._initial_state_vjp(scheme, m, pending + by_state)
        return np.asarray(gradients + by_inputs[:, :num_inputs] + through_initial_state)

    def partials_at_fixed_frames(
        self, scheme: Bdf2Scheme, m: Array, block: StepBlock, partials: StepPartials
    ) -> tuple[Array, Array]:
        """Differentiate a scalar with the frames as independent variables, solving nothing.

        Every step of `scheme` must be saved, and `block` must hold them all.

        Returns
        -------
        by_inputs : array shaped like m
        by_frames : (samples, saved times, state size) array
        """
        gradients = np.zeros(m.shape)
        state_cotangents = []  # from the last step to the first
        pending, pending_earlier = np.zeros((2, len(m), self._system.space.size))
        for step in range(scheme.steps, -1, -1):
            by_inputs, by_state = partials(block, step)
            gradients += by_inputs[:, : m.shape[1]]
            state_cotangents.append(pending + by_state)
            pending, pending_earlier = _pass_to_earlier_states(
                scheme, step, by_inputs, pending_earlier
            )
        if scheme.saved[0] > 0:  # the initial state is no frame, so it follows from m
            gradients += self._initial_state_vjp(scheme, m, state_cotangents.pop())
        return gradients, np.stack(state_cotangents[::-1], axis=1)

    def partials_of_weighted_frames(self, scheme: Bdf2Scheme, weights: Array) -> StepPartials:
        """Return the partials of sum(weights * frames), for (samples, saved times, state size)."""
        frame_of_step = _frame_of_step(scheme)
        layout = self._system.layout
        zero_by_inputs = np.zeros((len(weights), layout.inputs.size))
        zero_by_state = np.zeros((len(weights), layout.states.size))

        def partials(_: StepBlock, step: int) -> tuple[Array, Array]:
            if step in frame_of_step:
                return zero_by_inputs, weights[:, frame_of_step[step]]
            return zero_by_inputs, zero_by_state

        return partials

    @np.errstate(all="ignore")
    def jvp(self, scheme: Bdf2Scheme, m: Array, directions: Array, failures: Failures) -> Array:
        """Return the frames' derivatives along `directions` of m, as (samples, times, size)."""
        stepper, constraints = self._stepper, self._system.constraints
        frame_of_step = _frame_of_step(scheme)
        directions = np.pad(directions, ((0, 0), (0, len(STEP_SCALARS))))  # the clock does not vary
        initial_block = stepper.initial_block(scheme, m, failures)
        mesh_tangents = [self._moving_mesh.jvp(m, [directions])] if self._moving_mesh else []

        # These are the tangents of u[step - 1] and of u[step - 2].
        previous = np.zeros((len(m), self._system.space.size))
        initial_values = stepper.initial_values  # formulas for some `entries` of the initial state
        inputs = scheme.with_clock(m, range(1))[0]
        previous[:, initial_values.entries] = initial_values.jvp(inputs, [], directions)
        # This fills in the periodic images of `previous` in place, and returns the same array.
        earlier = constraints.periodic.copy_to_repeated(previous)
        frame_tangents = np.repeat(previous[:, None], len(frame_of_step), axis=1)
        previous_rate = None
        for block in stepper.march(scheme, m, failures, initial_block):
            for step in block.steps:
                inputs = block.step_inputs(scheme, m, step)
                points = self._variables.row(inputs, block.at(step))
                self._jacobians.linearize(points, scheme.rates[step], previous_rate)
                dirichlet_tangent = constraints.impose(
                    np.zeros(previous.shape), constraints.dirichlet.jvp(inputs, [], directions)
                )
                history_tangents = scheme.history(step, previous, earlier)  # of change and past
                rows = np.hstack(
                    [points, directions, *history_tangents, dirichlet_tangent, *mesh_tangents]
                )
                tangent = constraints.periodic.copy_to_repeated(
                    dirichlet_tangent
                    - self._jacobians.solve(self._residual_jvp.assemble_rows(rows))
                )
                if mean := constraints.moving_mean:
                    by_inputs = mean.level_gradient(inputs, block.at(step))[
                        :, : directions.shape[1]
                    ]
                    tangent[:, mean.span] += np.vecdot(by_inputs, directions)[:, None]
                if step in frame_of_step:
                    frame_tangents[:, frame_of_step[step]] = tangent
                earlier, previous = previous, tangent
                previous_rate = scheme.rates[step]
        return frame_tangents

    def _initial_state_vjp(self, scheme: Bdf2Scheme, m: Array, cotangent: Array) -> Array:
        """Return the gradient by m that comes from this cotangent of the initial state."""
        initial_values = self._stepper.initial_values
        inputs = scheme.with_clock(m, range(1))[0]
        # Add up the entries that periodic boundaries identify with each other.
        folded = self._system.constraints.periodic.add_to_sources(cotangent)
        return initial_values.vjp(inputs, [], folded[:, initial_values.entries])[:, : m.shape[1]]

    @cached_property
    def _residual_jvp(self) -> VectorAssembler:
        """Assembles the derivative of R along a change of the inputs, the state and the mesh."""
        moving = [self._variables.coordinates] if self._moving_mesh else []
        functions = [*self._input_functions, self._variables.state, *moving]
        direction = {function: self._directions[function] for function in functions}
        return VectorAssembler(
            directional_derivative(self._system.form, direction), self._variables
        )

    @cached_property
    def _input_vjps(self) -> list[VectorAssembler]:
        """Assemblers whose sum is adjoint @ dR/d(inputs). Those of empty forms are left out."""
        assemblers = map(self._residual_vjp, self._input_functions)
        # Each integral of a form is assembled either by one of our `loops` or by DOLFINx.
        return [assembler for assembler in assemblers if assembler.loops or assembler.dolfinx_forms]

    @cached_property
    def _state_vjp(self) -> VectorAssembler:
        return self._residual_vjp(self._variables.state)

    @cached_property
    def _shape_vjp(self) -> VectorAssembler:
        return self._residual_vjp(self._variables.coordinates)

    def _residual_vjp(self, function: Any) -> VectorAssembler:
        """Return an assembler of adjoint @ dR/d(function).

        It reads the adjoint from the part of its row that otherwise holds the state direction.
        """
        form, variables = self._system.form, self._variables
        tested = ufl.replace(form, {form.arguments()[0]: self._directions[variables.state]})
        return VectorAssembler(derivative(tested, function), variables, variables.spaces[function])


def _pass_to_earlier_states(
    scheme: Bdf2Scheme, step: int, input_cotangent: Array, pending: Array
) -> tuple[Array, Array]:
    """Return the pending cotangents of u[step - 1] and u[step - 2], with this step's part added.

    `pending` is what the later steps have contributed to that of u[step - 1].
    """
    size = pending.shape[1]
    by_past = input_cotangent[:, -size:]
    by_change = input_cotangent[:, -2 * size : -size] + scheme.lags[step] * by_past
    return pending + by_past + by_change, -by_change


def _frame_of_step(scheme: Bdf2Scheme) -> dict[int, int]:
    return {int(step): frame for frame, step in enumerate(scheme.saved)}
