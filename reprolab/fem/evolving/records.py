"""What is kept of a group's steps as they pass: the saved states, and the quantities' values."""

from collections.abc import Callable

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.evolving.scheme import LEAD, Scheme
from reprolab.fem.evolving.stepping import Stepper, Stretch
from reprolab.fem.measures.quantities import Functional, Measure
from reprolab.spec.evaluation import Flux, Force, Quantity
from reprolab.spec.time import SAME_TIME

# A number's derivatives by one step's inputs and by its state, for each sample.
type Sources = Callable[[Stretch, int], tuple[Array, Array]]


class Timed:
    """A quantity of one step, and how its values at a scheme's times make one number."""

    def __init__(self, measure: Functional, quantity: Quantity, scheme: Scheme) -> None:
        self.measure, self.needs_rate = measure, isinstance(quantity, Flux | Force)
        when, times = getattr(quantity, "time", None), scheme.times
        self.is_max, self.weights = when == "max", np.zeros(len(times))
        if isinstance(when, str):
            halves = np.diff(times) / 2
            trapezoid = np.pad(halves, (0, 1)) + np.pad(halves, (1, 0))
            # What has flowed in is then exactly what is stored, however suddenly it came.
            self.weights = scheme.quadrature() if self.needs_rate and not self.is_max else trapezoid
            self.weights /= times[-1] if when == "mean" else 1
        else:
            self._at(times, times[-1] if when is None else min(when, times[-1]))

    def _at(self, times: Array, time: float) -> None:
        """Between steps, from the parabola through the nearest three."""
        nearest = np.argsort(np.abs(times - time), kind="stable")
        if abs(times[nearest[0]] - time) <= SAME_TIME * times[-1]:
            self.weights[nearest[0]] = 1
            return
        middle = max(1, min(int(nearest[0]), len(times) - 2))
        steps = np.arange(middle - 1, min(middle + 2, len(times)))
        for step in steps:
            others = times[steps[steps != step]]
            self.weights[step] = np.prod((time - others) / (times[step] - others))

    def is_held_by(self, saved: Array) -> bool:
        """Whether the states of these steps are all that it needs."""
        return not (self.needs_rate or self.weights[0]) and bool(
            np.isin(np.flatnonzero(self.weights), saved).all()
        )

    def reduced(self, values: Array) -> Array:
        """From (samples, times)."""
        if self.is_max:
            return np.asarray(values.max(axis=1))
        used = np.flatnonzero(self.weights)
        return np.asarray((values.take(used, axis=1) * self.weights[used]).sum(axis=1))

    def slopes(self, values: Array) -> Array:
        """Of `reduced`, by the values of the steps at which they are taken."""
        slopes = np.tile(self.weights, (len(values), 1))
        if self.is_max:
            slopes = 1.0 * (np.arange(values.shape[1]) == values.argmax(axis=1)[:, None])
        if self.needs_rate:
            slopes[:, 0], slopes[:, 1] = 0, slopes[:, 0] + slopes[:, 1]
        return slopes


class Record:
    """`frames` are (samples, saved times, entries), and `values` (quantities, samples, times)."""

    def __init__(self, stepper: Stepper, scheme: Scheme, m: Array, timed: list[Timed]) -> None:
        self._stepper, self._scheme, self._m, self._timed = stepper, scheme, m, timed
        self.frames = np.full((len(m), len(scheme.saved), stepper.system.space.size), np.nan)
        self.values = np.full((len(timed), len(m), len(scheme.times)), np.nan)

    @property
    def quantities(self) -> Array:
        """(samples, quantities)."""
        found = [one.reduced(values) for one, values in zip(self._timed, self.values, strict=True)]
        return np.reshape(found, (len(found), len(self._m))).T

    def see(self, stretch: Stretch) -> None:
        scheme, steps = self._scheme, stretch.steps
        first = 0 if steps.start == 1 else steps.start
        for frame in range(*np.searchsorted(scheme.saved, [first, steps.stop])):
            self.frames[:, frame] = stretch.at(scheme.saved[frame])
        for one, values in zip(self._timed, self.values, strict=True):
            if len(wanted := np.flatnonzero(one.weights[first : steps.stop]) + first):
                # The rate is first known in step 1.
                taken = np.maximum(wanted, 1) if one.needs_rate else wanted
                found = one.measure(*self._rows(stretch, taken))
                values[:, wanted] = found.reshape(len(wanted), -1).T

    def sources(self, column: int, measure: Measure) -> Sources:
        """Of one quantity, once every step has been seen."""
        weights, layout = (
            self._timed[column].slopes(self.values[column]),
            self._stepper.system.layout,
        )
        follows = ~layout.states.spread(self._stepper.evolves)

        def at(stretch: Stretch, step: int) -> tuple[Array, Array]:
            m, u = self._rows(stretch, np.array([step]))
            by_inputs, by_state = np.zeros(m.shape), np.zeros(u.shape)
            if len(rows := np.flatnonzero(weights[:, step])):
                own = weights[rows, step, None]
                by_inputs[rows] = own * measure.slopes_by_inputs(m[rows], u[rows])
                by_state[rows] = own * measure.slopes(m[rows], u[rows])
            if step == 1:
                by_state += follows * at(stretch, 0)[1]
            return by_inputs, by_state

        def sources(stretch: Stretch, step: int) -> tuple[Array, Array]:
            by_inputs, by_state = at(stretch, step)
            return by_inputs, by_state if step else by_state * ~follows

        return sources

    def _rows(self, stretch: Stretch, steps: Array) -> tuple[Array, Array]:
        scheme, places = self._scheme, LEAD + steps - stretch.steps.start
        u, last, before = (stretch.states[places - age] for age in range(3))
        if steps[0] == 0:  # a state with no rate has no initial value either
            follows = ~self._stepper.system.layout.states.spread(self._stepper.evolves)
            u[0][:, follows] = stretch.at(1)[:, follows]
        parts = scheme.clocked(self._m, steps), *scheme.history(steps, last, before)
        inputs = np.concatenate(parts, axis=2)
        return inputs.reshape(-1, inputs.shape[2]), u.reshape(-1, u.shape[2])
