"""Means with a control variate, and how far from normal their errors are."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from reprolab.base.arrays import Array
from reprolab.questions.propagation.tallies import Tally
from reprolab.questions.propagation.unseen import Hints, missed_variance

UNSEEN = 2  # disagreements of an event with its variate, assumed besides those that were seen
_SKEW = 1.45  # Cornish and Fisher's term at 95%
_HEAVY = np.array([6, 15])  # kurtoses between which a state's tails come to count as heavy


@dataclass(frozen=True)
class Regression:
    """The mean of `true`, with the variance that each solve and each cheap value adds."""

    value: float
    beta: float
    of_a_solve: float
    of_a_prediction: float
    missed: float  # variance that the probes show and the solves lack
    skewness: float  # of what the variate leaves unexplained
    kurtosis: float
    largest: float

    @classmethod
    def of(
        cls, true: Array, variate: Array, mean: float, variance: float, hints: Hints
    ) -> "Regression":
        """`mean` and `variance` are the variate's, from the cheap values."""
        a, b, count = true - true.mean(), variate - variate.mean(), len(true)
        spread, shift = b @ b, variate.mean() - mean
        varies = spread > 1e-24 * (variate @ variate)
        beta = float(a @ b / spread) if varies else 0.0
        rest = a - beta * b
        size = float(rest.std())
        standard = rest / (size or 1)
        squares = standard**2
        leverage = count * shift**2 / spread if varies else 0.0  # beta is itself uncertain
        probed = hints.true - true.mean() - beta * (hints.variate - variate.mean())
        return cls(
            float(true.mean() - beta * shift),
            beta,
            float(size**2 * count / (count - 2) * (1 + leverage)),
            # The cheap values, too, may have missed a rare input.
            beta**2 * max(variance, float(hints.shares @ (hints.variate - mean) ** 2)),
            missed_variance(rest, probed, hints.shares),
            float(np.mean(squares * standard)),
            float(np.mean(squares**2)),
            float(np.abs(rest).max()),
        )

    def half_width(self, count: int, predictions: float, unseen: float) -> float:
        """`unseen` is a variance of the mean, for what the solves cannot have shown."""
        of_solves = self.of_a_solve / count
        variance = of_solves + self.of_a_prediction / predictions + unseen
        freedom = _freedom(count, self.kurtosis)
        freedom *= min(variance / of_solves, 1e3) ** 2 if of_solves else 1
        half = stdtrit(freedom, 0.975) * np.sqrt(variance)
        return float(half + _SKEW * abs(self.skewness) * np.sqrt(self.of_a_solve) / count)


def _freedom(count: int, kurtosis: float | Array) -> Array:
    """Heavy tails make the variance itself uncertain, as fewer degrees of freedom would."""
    return np.asarray(2 * (count - 2) / np.maximum(kurtosis - 1, 2))


def field_statistics(
    solved: Tally, predicted: Tally, probes: Tally, abrupt: bool
) -> dict[str, Array]:
    """Entry by entry: the mean less the centre, its error, and the standard deviation."""
    count, predictions = len(solved["true"]), predicted["powers"][0, 0]
    a, b, aa, ab, bb = solved["fields"].swapaxes(0, 1) / count
    cheap, spread = predicted["fields"] / predictions, bb - b * b
    beta = np.divide(ab - a * b, spread, out=np.zeros_like(a), where=spread > 1e-12 * bb)
    mean, square = a - beta * (b - cheap)
    a, b, aa, ab, bb, beta, spread = (each[0] for each in (a, b, aa, ab, bb, beta, spread))
    own, of_cheap = np.maximum(aa - a * a, 0), cheap[1] - cheap[0] ** 2
    rest = np.maximum(own - beta**2 * spread, 0)

    # The tails are the state's where the network explains little, and else its error's.
    helps = rest < own / 4
    second = np.where(helps, aa - 2 * ab + bb, aa)
    fourth = np.where(helps, *solved["fourths"]) / count
    kurtosis = np.divide(fourth, second**2, out=np.ones_like(a), where=second**2 > 0).clip(1, count)
    half = stdtrit(_freedom(count, kurtosis), 0.975) * np.sqrt(rest / (count - 2))
    half += 2 * _SKEW * np.sqrt(np.maximum(kurtosis - 3, 0) * rest) / count

    probed = probes["shares"] @ (probes["u"] - a - beta * (probes["predicted"] - b)) ** 2
    unseen = np.maximum(probed - rest, 0) + beta**2 * np.maximum(of_cheap - 2 * spread, 0)
    # A state that switches, or has heavy tails, may differ from the network where no solve looked.
    peak = np.sqrt(solved["fourths"][1])  # at least the largest square
    heavy = np.interp(peak / np.where(aa > 0, aa * count**0.5, 1), _HEAVY**0.5, (0, 1))
    unseen += UNSEEN * np.maximum(abrupt, heavy) * peak / count
    half += heavy * 2 * np.sqrt(peak) / count
    of_cheap = np.maximum(of_cheap, probes["shares"] @ (probes["predicted"] - cheap[0]) ** 2)
    others = unseen / count + beta**2 * of_cheap / predictions
    return {
        "mean": mean,
        "mean_error": np.sqrt(half**2 + 1.96**2 * others),
        "std": np.sqrt(np.maximum(square - mean**2, 0)),
    }
