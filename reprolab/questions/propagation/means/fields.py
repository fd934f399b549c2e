"""The state's mean and spread, entry by entry, with the network as a control variate."""

from collections.abc import Iterable

import numpy as np
from scipy.special import stdtrit

from reprolab.base.arrays import Array
from reprolab.questions.propagation.regression import FLAWLESS, SKEW, UNSEEN, freedom
from reprolab.questions.propagation.tallies import Tally, merged
from reprolab.sampling.scrambles import SCRAMBLES

_HEAVY = np.array([6, 15])  # kurtoses between which a state's tails come to count as heavy


def field_statistics(
    scrambles: Iterable[tuple[Tally, Tally]], probes: Tally, abrupt: bool
) -> dict[str, Array]:
    """The mean less the centre, its error, and the standard deviation.

    Each scramble brings its tallies of solves and of predictions. One at a time is in memory.
    """
    total: Tally = {}
    for solved, predicted in scrambles:
        total = merged([total, _of_a_scramble(solved, predicted)])
    count, predictions = int(total["count"]), total["predictions"]
    a, b, aa, ab, bb = total["fields"].swapaxes(0, 1) / count
    cheap, spread = total["cheap"] / predictions, bb - b * b
    slope = np.divide(ab - a * b, spread, out=np.zeros_like(a), where=spread > 1e-12 * bb)
    beta, of_solves, of_predictions = _by_scrambles(total, slope)
    mean, square = a - beta * (b - cheap)
    a, b, aa, ab, bb, beta, spread = (each[0] for each in (a, b, aa, ab, bb, beta, spread))
    own, of_cheap = np.maximum(aa - a * a, 0), cheap[1] - cheap[0] ** 2
    rest = np.maximum(own - 2 * beta * (ab - a * b) + beta**2 * spread, 0)

    # The tails are the state's where the network explains little, and else its error's.
    helps = rest < own / 4
    second = np.where(helps, aa - 2 * ab + bb, aa)
    fourth = np.where(helps, *total["fourths"]) / count
    kurtosis = np.divide(fourth, second**2, out=np.ones_like(a), where=second**2 > 0).clip(1, count)
    half = stdtrit(freedom(count, kurtosis), 0.975) * np.sqrt(of_solves)
    half += 2 * SKEW * np.sqrt(np.maximum(kurtosis - 3, 0) * of_solves / count)

    probed = probes["shares"] @ (probes["u"] - a - beta * (probes["predicted"] - b)) ** 2
    unseen = np.maximum(probed - rest, 0) + beta**2 * np.maximum(of_cheap - 2 * spread, 0)
    # A state that switches, or has heavy tails, may differ from the network where no solve looked.
    peak = np.sqrt(total["fourths"][1])  # at least the largest square
    heavy = np.interp(peak / np.where(aa > 0, aa * count**0.5, 1), _HEAVY**0.5, (0, 1))
    unseen += UNSEEN * np.maximum(abrupt, heavy) * peak / count
    unseen += UNSEEN * (rest < FLAWLESS**2 * own) * own / count
    half += heavy * 2 * np.sqrt(peak) / count
    lacking = np.maximum(probes["shares"] @ (probes["predicted"] - cheap[0]) ** 2 - of_cheap, 0)
    others = unseen / count + beta**2 * (of_predictions + lacking / predictions)
    return {
        "mean": mean,
        "mean_error": np.sqrt(half**2 + stdtrit(SCRAMBLES - 1, 0.975) ** 2 * others),
        "std": np.sqrt(np.maximum(square - mean**2, 0)),
    }


def _of_a_scramble(solved: Tally, predicted: Tally) -> Tally:
    a, b = solved["fields"][:, :2].swapaxes(0, 1) / solved["count"]
    c = predicted["fields"] / predicted["count"]
    own = {"cheap": predicted["fields"], "predictions": predicted["count"]}
    return solved | own | {"means": np.array([a, b, c, a * a, a * b, b * b, c * c])}


def _by_scrambles(total: Tally, slope: Array) -> tuple[Array, Array, Array]:
    """Beta, as in `Regression`, and the mean's variances from solves and from predictions."""
    a, b, c, aa, ab, bb, cc = total["means"] / SCRAMBLES
    aa, ab, bb, cc = aa - a * a, ab - a * b, bb - b * b, cc - c * c
    beta = np.divide(ab, bb, out=slope.copy(), where=bb > 0)
    beta = beta.clip(np.minimum(slope, 0), np.maximum(slope, 0))
    rest = (aa - 2 * beta * ab + beta**2 * bb) / (SCRAMBLES - 2)
    return beta, np.maximum(rest[0], 0), np.maximum(cc[0], 0) / (SCRAMBLES - 1)
