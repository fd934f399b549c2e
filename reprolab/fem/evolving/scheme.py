"""BDF2 in steps of any sizes. The first is a backward Euler step, which keeps the order."""

from typing import Self

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.layout import CLOCK
from reprolab.spec.time import SAME_TIME, Time

LEAD = 3  # earlier states that a step reads: two for the scheme, and one more for its first guess


class Scheme:
    """Step n ends at `times[n]`, where du/dt = rate (u - past). Number 0 is the initial state.

    With the last states a, b and c, past = a + lag (a - b).
    """

    def __init__(self, stops: Array, counts: Array, saved: Array) -> None:
        """There are `counts` equal steps from each stop to the next. The saved times are stops."""
        self.steps, lengths = int(counts.sum()), np.diff(stops) / counts
        for span in range(1, len(lengths)):  # or rounding would call for a new factorization
            if abs(lengths[span] / lengths[span - 1] - 1) < SAME_TIME:
                lengths[span] = lengths[span - 1]
        spans = zip(stops, stops[1:], counts, strict=False)
        inner = (a + (b - a) * np.arange(count) / count for a, b, count in spans)
        self.times = np.concatenate([*inner, stops[-1:]])
        self.saved = np.append(0, np.cumsum(counts))[np.searchsorted(stops, saved)]
        self._sizes = sizes = np.append(np.inf, np.repeat(lengths, counts))
        growth = np.append(0, sizes[1:] / sizes[:-1])
        self.rates = (1 + 2 * growth) / (1 + growth) / sizes
        self.lags = growth**2 / (1 + 2 * growth)
        earlier = (self.times[np.maximum(np.arange(self.steps + 1) - age, 0)] for age in (1, 2))
        self.clock = np.column_stack([self.times, self.rates, self.lags, *earlier])
        # For extrapolating. The initial state need not suit the equation, so none goes through it.
        self.growth = np.where(np.arange(self.steps + 1) > 2, growth, 0)

    @classmethod
    def of(cls, time: Time, split: int = 1) -> Self:
        stops, counts = time.spans()
        return cls(stops, split * counts, time.times)

    @classmethod
    def through(cls, times: Array) -> Self:
        """One step to each."""
        stops = np.union1d(times, [0.0])
        return cls(stops, np.ones(len(stops) - 1, int), times)

    def guesses(self, steps: range) -> Array:
        """For each, p and q of the parabola's a + p (a - b) + q (b - c)."""
        numbers = np.array(steps)
        now, last, before = (self._sizes[np.maximum(numbers - age, 1)] for age in range(LEAD))
        bend = np.where(numbers > LEAD, now * (now + last) / (last + before), 0)
        return np.column_stack([self.growth[numbers] + bend / last, -bend / before])

    def clocked(self, m: Array, steps: range | Array) -> Array:
        """(steps, samples, ...): each sample's inputs, then the numbers that `CLOCK` names."""
        rows = np.empty((len(steps), len(m), m.shape[1] + len(CLOCK)))
        at = slice(steps.start, steps.stop) if isinstance(steps, range) else steps
        rows[..., : m.shape[1]], rows[..., m.shape[1] :] = m, self.clock[at, None]
        return rows

    def history(self, steps: int | Array, last: Array, before: Array) -> list[Array]:
        """The last step's change, and the past. With several steps, arrays have those first."""
        change = last - before
        return [change, last + np.asarray(self.lags[steps])[..., None, None] * change]

    def inputs(self, m: Array, step: int, last: Array, before: Array) -> Array:
        """Those of a step's system, for rows of samples."""
        return np.hstack(
            [self.clocked(m, range(step, step + 1))[0], *self.history(step, last, before)]
        )

    def quadrature(self) -> Array:
        """The weights with which the rates of anything add up to its whole change."""
        carried = np.ones(self.steps + 1)
        for step in range(self.steps - 1, 0, -1):
            carried[step] += self.lags[step + 1] * carried[step + 1]
        return np.append(0, carried[1:] / self.rates[1:])
