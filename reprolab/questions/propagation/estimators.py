"""Estimates and their 95% intervals, from few solves and many cheap values of a variate.

Each is a mean over the solves, less beta times what the same samples get wrong of the variate's
mean. That is right for any variate. A good one only makes the interval shorter.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from reprolab.base.arrays import Array, ratio
from reprolab.questions.propagation.regression import UNSEEN, Regression
from reprolab.questions.propagation.result import Interval
from reprolab.questions.propagation.unseen import Hints, beyond_the_largest, tail_index

_FEW, _FLAWLESS, _ROUND_OFF = 10, 1e-3, 1e-12
_TIED = 1e-10
_HEAVY = 0.25, 0.4  # tail indices: from the first on, a variance has no variance of its own
_FARTHEST, _EXTRAPOLATION = 4, 10


@dataclass(frozen=True)
class Quantity:
    true: Array  # for each solve
    variate: Array  # for the same samples
    powers: Array  # sums of (cheap value - centre) to the powers 0 to 4
    centre: float
    edges: Array
    below: Array  # how many cheap values are at most each edge
    hints: Hints = field(default_factory=Hints)

    @property
    def predictions(self) -> float:
        return float(self.powers[0])

    @property
    def network_alone(self) -> float:
        return float(self.centre + self.powers[1] / self.predictions)

    @cached_property
    def regression(self) -> Regression:
        variance = self._central_moments[0]
        return Regression.of(self.true, self.variate, self.network_alone, variance, self.hints)

    @cached_property
    def is_constant(self) -> bool:
        return not (self._varies(np.append(self.true, self.hints.true)) or self.hints.may_switch)

    @property
    def never_varied(self) -> bool:
        """Though it could."""
        return not (self._varies(self.true) or self.is_constant)

    @property
    def rests_on_few(self) -> bool:
        """Whether a few solves, or inputs that only probes have met, make most of the variance."""
        if not self._varies(self.true):
            return False
        squares = np.sort((self.true - self.true.mean()) ** 2)
        few = squares[-min(_FEW, len(squares) // 32) :]
        return bool(few.sum() > squares.sum() / 2 or self.regression.missed > squares.mean())

    @cached_property
    def unseen(self) -> float:
        """A variance of the mean, for errors of the network that no solve has shown."""
        fit, count = self.regression, len(self.true)
        events = UNSEEN * (self._disagreement(self.true, self.hints.true, fit) / count) ** 2
        return events + fit.missed / count + self._far_beyond_the_solves(1) ** 2

    def mean(self) -> Interval:
        fit, count, (index, error) = self.regression, len(self.true), self._tail
        half = fit.half_width(count, self.predictions, self.unseen)
        half += beyond_the_largest(index) * fit.largest / count
        if self._has_no_scale or index - error >= 1:
            half = np.inf
        return Interval(fit.value, fit.value - half, fit.value + half)

    def std(self) -> Interval:
        (second, fourth), count, hints = self._central_moments, len(self.true), self.hints
        (true, variate), probed = (
            ((ours - self.regression.value) ** 2, (cheap - self.network_alone) ** 2)
            for ours, cheap in ((self.true, self.variate), (hints.true, hints.variate))
        )
        hints = replace(hints, true=probed[0], variate=probed[1])
        fit = Regression.of(true, variate, second, max(fourth - second**2, 0), hints)
        unseen = UNSEEN * (self._disagreement(true, hints.true, fit) / count) ** 2
        half = fit.half_width(count, self.predictions, unseen + fit.missed / count)
        half += max(self._doubt_of_the_tails(fit, true, variate), self._far_beyond_the_solves(2))
        # Few squares tend to miss their tail, and their spread and skewness with it.
        tail, (index, error) = 3 * fit.skewness * np.sqrt(fit.of_a_solve) / count, self._tail
        # The largest square may happen to be small, so the tail is also followed from further in.
        rank = int(count**0.5)
        expected = np.sort(true)[-rank] * rank ** min(2 * index, 1)
        largest = max(fit.largest, self._heaviness * max(true.max(), expected))
        above = max(tail, beyond_the_largest(2 * (index + error)) * largest / count)
        if self._has_no_scale or index - error >= 0.5:
            above = np.inf
        ends = fit.value, fit.value - half + min(tail, 0), fit.value + half + above
        return Interval(*np.sqrt(np.maximum(ends, 0)))

    def exceedance(self, threshold: float) -> Interval:
        # A value that the quantity takes again and again does not exceed itself by round-off.
        slack = min(_TIED * max(abs(threshold), np.abs(self.true).mean()), 1e-6 * self.true.std())
        share, half = (part[0] for part in self.distribution(np.array([threshold + slack])))
        return Interval(*np.clip(1 - share + np.array([0, -half, half]), 0, 1))

    def quantile(self, level: float) -> Interval:
        """The thresholds whose share might be `level`. Without enough solves an end is infinite."""
        if self.is_constant:
            return self.mean()
        thresholds, share, half = self._whole_distribution
        # Noise may make the shares fall here and there, so crossings are counted, not sought.
        bounds = share, share + half, share - half
        middle, low, high = (int(np.sum(bound < level)) for bound in bounds)
        padded = np.concatenate([[-np.inf], thresholds, [np.inf]])
        value, ends = thresholds[min(middle, len(thresholds) - 1)], (padded[low], padded[high + 1])
        if self._is_abrupt:  # it may be bounded, and the network would not know
            value = np.clip(np.clip(value, self.true.min(), self.true.max()), *ends)
        return Interval(value, *ends)

    def distribution(self, thresholds: Array) -> tuple[Array, Array]:
        """The share of samples at or below each rising threshold, and its half-width."""
        count, fit = len(self.true), self.regression
        # The variate's event is that it lies below the edge that best predicts the threshold.
        edge = np.searchsorted(self._predicted_edges, thresholds).clip(max=len(self.edges) - 1)
        edge = edge if fit.beta > 0 else 0 * edge
        known = self.below[edge] / self.predictions
        a, b, both = self._counts(thresholds, self.edges[edge])
        saa, sbb, sab = a - a * a / count, b - b * b / count, both - a * b / count
        explained = max(0, 1 - fit.of_a_solve / (self.true.var() or 1)) * (fit.beta > 0)
        beta = np.clip((sab + explained) / (sbb + 1), 0, 1)  # a rare event says little of it
        rest = saa - 2 * beta * sab + beta**2 * sbb + UNSEEN
        variance = rest / count**2 + beta**2 * known * (1 - known) / self.predictions
        return a / count - beta * (b / count - known), stdtrit(count - 2, 0.975) * np.sqrt(variance)

    @staticmethod
    def _varies(values: Array) -> bool:
        return bool(np.ptp(values) > _ROUND_OFF * np.abs(values).max())

    @property
    def _has_no_scale(self) -> bool:
        """Nothing has shown how large the event is that may yet come."""
        return self.hints.may_switch and not self._varies(np.append(self.true, self.hints.true))

    @cached_property
    def _tail(self) -> tuple[float, float]:
        return tail_index(self.true) if self._varies(self.true) else (0.0, 0.0)

    @property
    def _heaviness(self) -> float:
        """From 0 to 1. A heavy tail matters most where no network was trained or tested."""
        index, error = self._tail
        return float(np.interp(index - error, _HEAVY, (0, 1)))

    @cached_property
    def _is_abrupt(self) -> bool:
        """Indicators and hinges give themselves away by taking one value many times."""
        repeats = np.unique(self.true, return_counts=True)[1].max()
        return self.hints.switches_on_state or int(repeats) > max(2, len(self.true) / 100)

    def _disagreement(self, true: Array, probed: Array, fit: Regression) -> float:
        """The size of an error that the network may make too rarely for these solves to show."""
        if self._is_abrupt:
            return float(np.ptp(true if self._varies(self.true) else np.append(true, probed)))
        # Solves that show no error at all say nothing of how large one would be.
        flawless = fit.of_a_solve < _FLAWLESS**2 * true.var()
        return float(max(flawless * true.std(), self._heaviness * np.ptp(true)))

    def _far_beyond_the_solves(self, power: int) -> float:
        """What cheap values far outside those of the solved samples add to a central moment."""
        low, high, middle = self.variate.min(), self.variate.max(), self.network_alone
        margin = (high - low) / 2
        shares = np.diff(self.below, prepend=0, append=self.predictions) / self.predictions
        above, below = self.edges > high + margin, self.edges < low - margin
        sizes = np.abs(self.regression.beta * (self.edges - middle)) ** power
        return float((shares[1:] * above + shares[:-1] * below) @ sizes)

    def _doubt_of_the_tails(self, fit: Regression, true: Array, variate: Array) -> float:
        """Much of a variance lies beyond the farthest solve, where nothing has tested the network.

        That part is doubted by a multiple of the relative error at the farthest solves.
        """
        farthest = np.argsort(variate)[-_FARTHEST:]
        error = ratio(np.abs(true - fit.beta * variate)[farthest].sum(), variate[farthest].sum())
        squares = (self.edges - self.network_alone) ** 2
        shares = np.diff(self.below, prepend=0) / self.predictions
        untested = max(self._central_moments[0] - shares @ np.minimum(squares, variate.max()), 0)
        return float(abs(fit.beta) * untested * min(1, _EXTRAPOLATION * error))

    def _counts(self, thresholds: Array, edges: Array) -> Array:
        """How many solves are below each threshold, below its edge, and below both. Both rise."""
        a, b = np.searchsorted(thresholds, self.true), np.searchsorted(edges, self.variate)
        firsts = [np.bincount(each, minlength=len(edges) + 1) for each in (a, b, np.maximum(a, b))]
        return np.cumsum(firsts, axis=1, dtype=float)[:, :-1]

    @cached_property
    def _predicted_edges(self) -> Array:
        return self.regression.value + self.regression.beta * (self.edges - self.network_alone)

    @cached_property
    def _whole_distribution(self) -> tuple[Array, Array, Array]:
        ranked = np.sort(self.true)
        ranks = np.linspace(0, len(ranked) - 1, len(self.edges)).round().astype(int)
        thresholds = np.union1d(ranked[ranks], self._predicted_edges)
        return thresholds, *self.distribution(thresholds)

    @cached_property
    def _central_moments(self) -> tuple[float, float]:
        _, a, b, c, d = self.powers / self.predictions
        return max(b - a**2, 0), d - 4 * a * c + 6 * a**2 * b - 3 * a**4
