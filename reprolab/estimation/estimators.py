"""Estimates and their 95% intervals, from few solves and many cheap values of a control.

Each is a mean over the solves, less beta times what the same samples get wrong of the control's
mean. That is right for any control. A good one only makes the interval shorter.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from reprolab.base.arrays import Array, ratio

_UNSEEN = 2  # disagreements of an event with its control, assumed besides those that were seen
_FARTHEST, _EXTRAPOLATION = 4, 10
_THRESHOLDS_AT_ONCE = 2**20  # over the number of solves


@dataclass(frozen=True)
class Interval:
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Regression:
    """The mean of `true`, with the variance that each solve and each cheap value adds."""

    value: float
    beta: float
    of_a_solve: float
    of_a_prediction: float
    skewness: float  # of what the control leaves unexplained
    kurtosis: float

    @classmethod
    def of(cls, true: Array, control: Array, mean: float, variance: float) -> "Regression":
        """`mean` and `variance` are the control's, from the cheap values."""
        a, b, count = true - true.mean(), control - control.mean(), len(true)
        spread, shift = b @ b, control.mean() - mean
        varies = spread > 1e-24 * (control @ control)
        beta = float(a @ b / spread) if varies else 0.0
        rest = a - beta * b
        size = float(rest.std())
        standard = rest / (size or 1)
        leverage = count * shift**2 / spread if varies else 0.0  # beta is itself uncertain
        return cls(
            float(true.mean() - beta * shift),
            beta,
            float(size**2 * count / (count - 2) * (1 + leverage)),
            beta**2 * variance,
            float(np.mean(standard**3)),
            float(np.mean(standard**4)),
        )


@dataclass(frozen=True)
class Quantity:
    true: Array  # for each solve
    control: Array  # for the same samples
    powers: Array  # sums of (cheap value - centre) to the powers 0 to 4
    centre: float
    edges: Array
    below: Array  # how many cheap values are at most each edge

    @property
    def predictions(self) -> float:
        return float(self.powers[0])

    @property
    def network_alone(self) -> float:
        return float(self.centre + self.powers[1] / self.predictions)

    @cached_property
    def regression(self) -> Regression:
        return Regression.of(self.true, self.control, self.network_alone, self._central_moments[0])

    def mean(self) -> Interval:
        return self._interval(self.regression)

    def std(self) -> Interval:
        second, fourth = self._central_moments
        squares = (self.true - self.regression.value) ** 2, (self.control - self.network_alone) ** 2
        fit = Regression.of(*squares, second, max(fourth - second**2, 0))
        variance, doubt = self._interval(fit), self._doubt_of_the_tails(fit, *squares)
        # Few squares tend to miss their tail, and their spread and skewness with it.
        tail = 3 * fit.skewness * np.sqrt(fit.of_a_solve) / len(self.true)
        low, high = variance.low - doubt + min(tail, 0), variance.high + doubt + max(tail, 0)
        ends = variance.value, low, high
        return Interval(*np.sqrt(np.maximum(ends, 0)))

    def exceedance(self, threshold: float) -> Interval:
        share, half = (part[0] for part in self.distribution(np.array([threshold])))
        return Interval(*np.clip(1 - share + np.array([0, -half, half]), 0, 1))

    def quantile(self, level: float) -> Interval:
        """The thresholds whose share might be `level`. Without enough solves an end is infinite."""
        thresholds, share, half = self._whole_distribution
        # Noise may make the shares fall here and there, so crossings are counted, not sought.
        bounds = share, share + half, share - half
        middle, low, high = (int(np.sum(bound < level)) for bound in bounds)
        padded = np.concatenate([[-np.inf], thresholds, [np.inf]])
        return Interval(thresholds[min(middle, len(thresholds) - 1)], padded[low], padded[high + 1])

    def distribution(self, thresholds: Array) -> tuple[Array, Array]:
        """The share of samples at or below each threshold, and the half-width of its interval."""
        count, fit = len(self.true), self.regression
        # The control's event is that it lies below the edge that best predicts the threshold.
        edge = np.searchsorted(self._predicted_edges, thresholds).clip(max=len(self.edges) - 1)
        edge = edge if fit.beta > 0 else 0 * edge
        known = self.below[edge] / self.predictions
        a, b, both = self._counts(thresholds, self.edges[edge])
        saa, sbb, sab = a - a * a / count, b - b * b / count, both - a * b / count
        explained = max(0, 1 - fit.of_a_solve / (self.true.var() or 1)) * (fit.beta > 0)
        beta = np.clip((sab + explained) / (sbb + 1), 0, 1)  # a rare event says little of it
        rest = saa - 2 * beta * sab + beta**2 * sbb + _UNSEEN
        variance = rest / count**2 + beta**2 * known * (1 - known) / self.predictions
        return a / count - beta * (b / count - known), stdtrit(count - 2, 0.975) * np.sqrt(variance)

    def _doubt_of_the_tails(self, fit: Regression, true: Array, control: Array) -> float:
        """Much of a variance lies beyond the farthest solve, where nothing has tested the network.

        That part is doubted by a multiple of the relative error at the farthest solves.
        """
        farthest = np.argsort(control)[-_FARTHEST:]
        error = ratio(np.abs(true - fit.beta * control)[farthest].sum(), control[farthest].sum())
        squares = (self.edges - self.network_alone) ** 2
        shares = np.diff(self.below, prepend=0) / self.predictions
        untested = max(self._central_moments[0] - shares @ np.minimum(squares, control.max()), 0)
        return float(abs(fit.beta) * untested * min(1, _EXTRAPOLATION * error))

    def _counts(self, thresholds: Array, edges: Array) -> Array:
        """How many solves are below each threshold, below its edge, and below both."""
        counts, step = [], max(1, _THRESHOLDS_AT_ONCE // len(self.true))
        for start in range(0, len(thresholds), step):
            a = self.true <= thresholds[start : start + step, None]
            b = self.control <= edges[start : start + step, None]
            counts.append([np.count_nonzero(event, axis=1) for event in (a, b, a & b)])
        return np.hstack(counts).astype(float)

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

    def _interval(self, fit: Regression) -> Interval:
        count = len(self.true)
        of_solves = fit.of_a_solve / count
        variance = of_solves + fit.of_a_prediction / self.predictions
        # Heavy tails make the variance itself uncertain, as fewer degrees of freedom would.
        freedom = 2 * (count - 2) / max(fit.kurtosis - 1, 2)
        freedom *= min(variance / of_solves, 1e3) ** 2 if of_solves else 1
        half = float(stdtrit(freedom, 0.975)) * np.sqrt(variance)
        half += 1.45 * abs(fit.skewness) * np.sqrt(fit.of_a_solve) / count  # Cornish-Fisher's term
        return Interval(fit.value, fit.value - half, fit.value + half)


def field_statistics(
    solved: Array, count: int, cheap: Array, predictions: float
) -> dict[str, Array]:
    """Entry by entry, from the tallies' sums: the mean less the centre, its error, and the std."""
    a, b, aa, ab, bb = solved.swapaxes(0, 1) / count
    spread = bb - b * b
    beta = np.divide(ab - a * b, spread, out=np.zeros_like(a), where=spread > 1e-12 * bb)
    mean, square = a - beta * (b - cheap / predictions)
    rest = np.maximum(aa - a * a - beta**2 * spread, 0)
    variance = (rest / (count - 2) + beta**2 * spread / predictions)[0]
    return {
        "mean": mean,
        "mean_error": 1.96 * np.sqrt(np.maximum(variance, 0)),
        "std": np.sqrt(np.maximum(square - mean**2, 0)),
    }
