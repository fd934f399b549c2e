"""How far the exact PDE's mean may lie from the discrete one, judged by refining a few samples.

Each sample is solved again with its cells halved, once or several times, and likewise with its time
steps halved. The *changes* of a quantity have the shape (halvings, samples), with NaN where a
sample was left out of a halving. The mean of the changes estimates the part of the discretization
error that was observed. The remainder is bounded by a geometric series with a safety factor, as in
the grid convergence index (Roache, Journal of Fluids Engineering, 1994).

A `refinement` is a dictionary of the quantities' `values`, (samples, quantities), and of their
changes with the `mesh` and with the time `steps`, both (halvings, samples, quantities). Its type is
`Tally`, a dictionary of arrays. The *sampling interval* is the 95% interval of the mean on the
study's mesh, and the *total interval* also allows for the discretization error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, stdtrit

from reprolab.base.arrays import Array
from reprolab.questions.propagation.tallies import Tally

_SAFETY_FACTOR = 1.25  # Roache's, for an order of convergence that has been observed
# After a single halving, the remainder is this many times its change, as for an order of 0.6.
_REMAINDER_OF_ONE_CHANGE = 2

# Ratios of one change to the one before.
_SECOND_ORDER_RATIO = 0.25
_FIRST_ORDER_RATIO = 0.5  # no faster convergence is assumed for the remainder
_MAX_CONVERGENT_RATIO = 0.8  # a choice, for an order of 0.3; slower counts as not converging

# These are choices too. Changes that are negligible or round-off count as converged, even if they
# do not fall.
_NEGLIGIBLE_FRACTION = 0.1  # of the half-width of the sampling interval
_ROUND_OFF = 1e-11  # relative to the values, on a mesh that has been halved up to five times
_NO_CHANGE_FRACTION = 1e-9  # of a jump; a sample that changes less counts as unchanged


@dataclass(frozen=True)
class Shift:
    """The exact PDE's value less the discrete one."""

    mean: float = 0  # of the observed changes
    half_width: float = 0  # of that mean's 95% interval
    remainder: float = 0  # a bound on what further refinement could add

    def __add__(self, other: "Shift") -> "Shift":
        return Shift(
            self.mean + other.mean,
            self.half_width + other.half_width,
            self.remainder + other.remainder,
        )

    @property
    def bound(self) -> float:
        """An upper bound on the shift's magnitude."""
        return abs(self.mean) + self.half_width + self.remainder

    def widen(self, value: float, sampling_half_width: float) -> tuple[float, float]:
        """Return the ends of the total interval around a discrete `value`.

        It always contains the sampling interval, because the reported value is not shifted.
        """
        radius = np.hypot(sampling_half_width, self.half_width) + self.remainder
        below = min(self.mean - radius, -sampling_half_width)
        above = max(self.mean + radius, sampling_half_width)
        return value + below, value + above


def estimate_shifts(
    refinement: Tally, column: int, sampling_half_width: float, jump: float = 0, noise: float = 0
) -> tuple[Shift, Shift]:
    """Return the shifts from the mesh and from the time step, for the quantity in `column`.

    `jump` is how far the quantity may jump if its formula branches on the solution, and else 0.
    Changes up to `noise` count as zero.
    """
    of_mesh, of_steps = _shifts(refinement, column, sampling_half_width, noise, _mean_change)
    first_changes = refinement["mesh"][0, :, column]
    return of_mesh + _unseen_jumps(first_changes, jump), of_steps


def bound_change_of_std(
    refinement: Tally, column: int, sampling_half_width: float, jump: float = 0, noise: float = 0
) -> float:
    """Bound how far refinement may change a standard deviation, with the same arguments.

    By the triangle inequality, it changes by no more than the standard deviation of the changes.
    """
    shifts = _shifts(refinement, column, sampling_half_width, noise, _spread_of_change)
    count = len(refinement["values"])
    of_jumps = _unseen_jumps(refinement["mesh"][0, :, column], jump).remainder * (count / 2) ** 0.5
    return sum(shifts, Shift()).bound + float(of_jumps)


def _shifts(
    refinement: Tally,
    column: int,
    sampling_half_width: float,
    noise: float,
    summarize: Callable[[Array], Shift],
) -> tuple[Shift, Shift]:
    """Extrapolate the mesh's and the steps' changes. `summarize` takes those of one halving."""
    round_off = _ROUND_OFF * np.abs(refinement["values"][:, column]).max()
    negligible = max(_NEGLIGIBLE_FRACTION * sampling_half_width, round_off)

    def shift_from(key: str) -> Shift:
        changes = refinement[key][..., column]
        return _extrapolate(np.where(np.abs(changes) <= noise, 0, changes), negligible, summarize)

    return shift_from("mesh"), shift_from("steps")


def shift_of_unusual_samples(
    usual: Tally, unusual: Tally, probabilities: Array, column: int, power: int = 1
) -> Shift:
    """Guard against rare samples whose discretization error is far larger than the others'.

    Both tallies are refinements. `probabilities` has, for each `unusual` sample, the probability of
    the inputs that it represents. The part of its change that exceeds the largest change of a
    `usual` sample is weighted by that probability, and is enlarged to allow for further refinement.
    With a `power` of 2, the result is a root mean square, which suits a standard deviation.
    """
    if "skipped" in unusual:  # they could not be refined
        return Shift(remainder=np.inf)

    def total_changes(refinement: Tally) -> Array:
        changes = np.concatenate([refinement["mesh"], refinement["steps"]])[..., column]
        return np.asarray(np.nansum(np.abs(changes), axis=0))

    excess = np.maximum(total_changes(unusual) - total_changes(usual).max(), 0)
    moment = probabilities @ excess**power
    return Shift(remainder=float((1 + _REMAINDER_OF_ONE_CHANGE) * moment ** (1 / power)))


def _unseen_jumps(changes: Array, jump: float) -> Shift:
    """Guard against a quantity that changes only by jumps, which none of the few samples made.

    If most samples did not change at all, allow for the shift of the mean if two of them jumped.
    """
    if np.median(np.abs(changes)) <= _NO_CHANGE_FRACTION * jump:
        return Shift(remainder=2 * jump / len(changes))
    return Shift()


def _extrapolate(changes: Array, negligible: float, summarize: Callable[[Array], Shift]) -> Shift:
    """Add up the summarized changes, and bound the remainder by assuming that they keep falling."""
    by_halving = [summarize(row[np.isfinite(row)]) for row in changes]
    observed = sum(by_halving, Shift())
    if len(by_halving) < 2:
        return observed + Shift(remainder=_REMAINDER_OF_ONE_CHANGE * observed.bound)
    ratio = _convergence_ratio(changes, negligible)
    if ratio is None:
        return observed + Shift(remainder=np.inf)
    # The last change may be small by chance, so each earlier one is extrapolated to it as well.
    decay = _SECOND_ORDER_RATIO if len(by_halving) == 2 else ratio
    last = max(shift.bound * decay**age for age, shift in enumerate(reversed(by_halving)))
    return observed + Shift(remainder=float(_SAFETY_FACTOR * last * ratio / (1 - ratio)))


def _convergence_ratio(changes: Array, negligible: float) -> float | None:
    """Return the factor by which the changes fall with each halving, or None if they do not.

    If a coefficient jumps inside cells, the changes are erratic. So the largest of the later
    halvings is compared with the largest of the earlier ones.
    """
    in_all_halvings = np.isfinite(changes[-1])
    sizes = np.sqrt(np.square(changes[:, in_all_halvings]).mean(axis=1))
    later_count = len(changes) // 2
    earlier, later = sizes[:-later_count].max(), sizes[-later_count:].max()
    if later > max(_MAX_CONVERGENT_RATIO**later_count * earlier, negligible):
        return None
    ratio = (later / (earlier or 1)) ** (1 / later_count)
    return float(np.clip(ratio, _FIRST_ORDER_RATIO, _MAX_CONVERGENT_RATIO))


def _mean_change(changes: Array) -> Shift:
    """Return the mean of one halving's changes, with Student's 95% interval."""
    standard_error = changes.std(ddof=1) / len(changes) ** 0.5
    return Shift(float(changes.mean()), float(stdtrit(len(changes) - 1, 0.975) * standard_error))


def _spread_of_change(changes: Array) -> Shift:
    """Return the upper end of the chi-squared 95% interval of these changes' standard deviation."""
    degrees = len(changes) - 1
    return Shift(remainder=float(changes.std(ddof=1) * (degrees / chdtri(degrees, 0.975)) ** 0.5))
