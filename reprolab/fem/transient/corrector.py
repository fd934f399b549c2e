"""Correct a guessed trajectory, such as a network's, by one Newton step at each time step.

The sweep goes forward in time, and each step uses the history that has been corrected so far. A
guess has states at the saved times alone, so a cubic spline fills in between. A step is linearized
at that spline plus the extrapolated corrections of the steps before.

To estimate the error that remains, a "twin" trajectory takes one further step with each Jacobian
(a chord step), from a history of its own. The "contraction" is the size of the twin's updates
relative to the first ones. If it is small, the twin is much nearer to the solution, and the
difference between the two is a good estimate of the error.

This extends the steady corrector of Jha (CMAME, 2024) to time; the extension is our own. `m` holds
the PDE's inputs, with one flat row for each sample. A "named state" is one unknown field, such as
the pressure. A `StepBlock` holds the solution at some consecutive steps and the `HISTORY` steps
before them, as (steps, samples, state size). The `stepper` holds the equations of one time step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.solvers.newton import ROUND_OFF
from reprolab.fem.transient.bdf2 import HISTORY, Bdf2Scheme
from reprolab.fem.transient.jacobians import StepJacobians
from reprolab.fem.transient.stepping import Failures, StepBlock, TimeStepper

# An error estimate is called reliable up to these. They are choices: larger values would call more
# estimates reliable, at the risk that some differ from the true error by more than a factor of two.
_MAX_CONTRACTION = 0.05
_MAX_ERROR_OF_VARIATION = 0.2


def is_reliable(error: float, error_of_variation: float, contraction: float) -> bool:
    """Return whether to trust an error estimate.

    `error` is the estimate relative to the trajectory's norm. `error_of_variation` is the same
    estimate relative to how much the trajectory varies, which a constant offset does not change.
    """
    is_close = error_of_variation <= _MAX_ERROR_OF_VARIATION and contraction <= _MAX_CONTRACTION
    return bool(is_close or (error <= ROUND_OFF and np.isfinite(contraction)))


@dataclass
class Contraction:
    """Each sample's running mean of the contraction, weighted by the size of the twin's updates."""

    weighted_sum: Array
    total_weight: Array

    @classmethod
    def zeros(cls, num_samples: int) -> Self:
        return cls(np.zeros(num_samples), np.zeros(num_samples))

    def add(self, update_size: Array, twin_update_size: Array) -> None:
        """Include one time step."""
        ratio = np.minimum(twin_update_size / np.where(update_size > 0, update_size, 1), 1)
        self.weighted_sum += twin_update_size * ratio
        self.total_weight += twin_update_size

    @property
    def mean(self) -> Array:
        return np.asarray(self.weighted_sum / np.where(self.total_weight > 0, self.total_weight, 1))


class TrajectoryCorrector:
    def __init__(self, stepper: TimeStepper) -> None:
        self._stepper = stepper
        self._system = stepper.system
        self._jacobians = StepJacobians(stepper, transposed=False)

    def sweep(
        self,
        scheme: Bdf2Scheme,
        m: Array,
        guesses: Array,
        failures: Failures,
        initial: StepBlock,
        contraction: Contraction | None,
    ) -> Iterator[tuple[StepBlock, StepBlock]]:
        """Yield the corrected trajectory and its twin, a block of time steps at a time.

        Parameters
        ----------
        guesses : (samples, saved times, state size) array
        failures
            Errors by the sample's index. Samples with invalid Dirichlet values are added to it. A
            sample whose Newton step cannot be computed is not added, but its states become NaN.
        initial
            The block that holds the initial states.
        contraction
            It is updated as the sweep goes. If None, no twin is computed, and the corrected block
            is yielded in its place.
        """
        from scipy.interpolate import CubicSpline  # slow to import, and only needed here

        is_after_start = scheme.saved > 0  # `saved` holds the numbers of the saved steps
        knots = np.append(0, scheme.times[scheme.saved[is_after_start]])
        knot_states = np.nan_to_num(
            np.concatenate([initial.states[-1:], guesses.swapaxes(0, 1)[is_after_start]])
        )
        # A spline through the identity gives weights for the knots that serve all samples. Applied
        # to each sample separately, they make its result independent of the others, bit for bit.
        spline_weights = CubicSpline(knots, np.eye(len(knots)))
        states = self._system.layout.states
        ranges = np.array(
            [np.ptp(knot_states[..., state.row_slice], axis=(0, 2)) for state in states]
        )

        corrected = twin = initial
        # The corrected state minus the spline, at the previous step and at the one before it.
        correction = earlier_correction = np.zeros(initial.states.shape[1:])
        all_steps = range(1, scheme.steps + 1)
        for offset in range(0, len(all_steps), self._stepper.block_steps):
            steps = all_steps[offset : offset + self._stepper.block_steps]
            corrected = _next_block(corrected, steps)
            twin = _next_block(twin, steps)
            dirichlet_values = self._stepper.dirichlet_values(scheme, m, steps, failures)
            weights = spline_weights(scheme.times[steps.start : steps.stop].clip(max=knots[-1]))
            spline = np.stack([weights @ knot_states[:, i].copy() for i in range(len(m))], axis=1)
            for index, step in enumerate(steps):
                ratio = scheme.step_ratios[step]  # this step's size over that of the one before
                dirichlet = dirichlet_values[index % len(dirichlet_values)]  # one, if constant
                start = spline[index] + correction + ratio * (correction - earlier_correction)
                update = self._step(scheme, m, corrected, step, start, dirichlet, relinearize=True)
                earlier_correction = correction
                correction = corrected.at(step) - spline[index]
                if contraction is None:
                    continue
                # The twin starts from the corrected state, plus its extrapolated distance from it.
                gap = twin.at(step - 1) - corrected.at(step - 1)
                earlier_gap = twin.at(step - 2) - corrected.at(step - 2)
                start = corrected.at(step) + gap + ratio * (gap - earlier_gap)
                twin_update = self._step(scheme, m, twin, step, start, dirichlet, relinearize=False)
                contraction.add(*self._update_sizes(update, twin_update, twin.at(step), ranges))
            yield corrected, (corrected if contraction is None else twin)

    def _step(
        self,
        scheme: Bdf2Scheme,
        m: Array,
        block: StepBlock,
        step: int,
        start: Array,
        dirichlet: Array,
        relinearize: bool,
    ) -> Array:
        """Take a Newton or chord step from `start`, store it in `block`, and return the update."""
        system, constraints = self._system, self._system.constraints.at(m)
        # Set the Dirichlet values, then enforce any periodicity and zero mean pressure.
        start = constraints.prolong(constraints.impose(start, dirichlet))
        # Each row holds all that the forms read: m, the times, the earlier states, and `start`.
        points = system.variables.row(block.step_inputs(scheme, m, step), start)
        if relinearize:
            # The rate is the coefficient of the new state in the BDF2 formula for du/dt.
            self._jacobians.linearize(points, scheme.rates[step], previous_rate=None)
        # The constant residual has the terms without m or u. Its argument is the load factor.
        residual = system.varying_residual.assemble_rows(points) + system.constant_residual(1.0)
        update = -self._jacobians.solve(residual)
        block.at(step)[:] = start + update
        return update

    def _update_sizes(
        self, update: Array, twin_update: Array, u: Array, ranges: Array
    ) -> tuple[Array, Array]:
        """Return the size of both updates for each sample, as maximum norms to catch local errors.

        Each named state counts relative to the maximum minus the minimum of its guess, which
        `ranges` gives as (states, samples). A state with no time derivative, such as a pressure,
        is determined by the other states and is left out.
        """

        def largest(rows: Array) -> Array:
            states = self._system.layout.states
            return np.array([np.abs(rows[:, state.row_slice]).max(axis=1) for state in states])

        # Multiplying by 0, and not assigning it, keeps the NaN of a sample that has failed.
        size, twin_size = largest(update), largest(twin_update)
        twin_size = np.where(twin_size > ROUND_OFF * largest(u), twin_size, 0 * twin_size)
        scales = np.where(ranges > 0, ranges, size)  # the guess may be uniform

        def worst_relative(sizes: Array) -> Array:
            relative = np.where(scales > 0, sizes / scales, 0 * sizes)
            return np.asarray(relative[self._stepper.has_time_derivative].max(axis=0))

        return worst_relative(size), worst_relative(twin_size)


def _next_block(block: StepBlock, steps: range) -> StepBlock:
    """Return a new block for these steps, whose history is the end of `block`."""
    states = np.empty((HISTORY + len(steps), *block.states.shape[1:]))
    states[:HISTORY] = block.states[-HISTORY:]
    return StepBlock(steps, states)
