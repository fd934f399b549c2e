"""How far stored solutions are from solving the spec's problem, and the likely cause."""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress, permutations, product

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial import KDTree

from reprolab.base.arrays import Array
from reprolab.errors import InputError, ReprolabWarning, SolveError
from reprolab.fem import Model
from reprolab.fields.parts import Part, Parts
from reprolab.study.discretization import other_scheme

_TRIED = 4  # samples on which each cause is tried
_COMPARED = 9  # samples that are compared with other discretizations
_APART = 10  # the ratio of distances from which rows do not share a cause
_EXPLAINS = 0.2  # the share of the distance that a cause may leave
_MAPS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "the logarithm of": ("exp({})", np.exp),
    "the exponential of": ("log({})", np.log),
    "the logarithm to base 10 of": ("10^{}", lambda values: 10**values),
    "the reciprocal of": ("1/{}", np.reciprocal),
}


@dataclass(frozen=True)
class _Suspect:
    text: str
    m: Array
    u: Array
    load: float = 1.0


def distances(model: Model, m: Array, u: Array) -> tuple[Array, str]:
    """Relative, to the finite element solutions; infinite where there is none, with one reason."""
    _ = model.start  # what setting up warns of is still worth saying
    with warnings.catch_warnings(action="ignore", category=ReprolabWarning):
        found, reasons = model.distances(m, u)
    return found, reasons[max(reasons)] if reasons else ""


def findings(
    model: Model, pairs: Callable[[int], tuple[Array, Array]], found: Array, tolerance: float
) -> str:
    """The likely cause in the rows whose distances are beyond the tolerance. There must be some."""
    failing = np.argsort(found, kind="stable")[(found <= tolerance).sum() :]
    typical = float(found[failing[len(failing) // 2]])
    # Rows from all through the failing ones, the most typical first.
    spread = np.unique(np.linspace(0, len(failing), 2 * _COMPARED + 1)[1::2].astype(int))
    rows = failing[sorted(spread, key=lambda rank: abs(rank - len(failing) // 2))]
    m, u = map(np.vstack, zip(*map(pairs, rows), strict=True))
    # One scheme made all the rows, so it cannot be why a few stand far out.
    is_general = _APART * float(np.quantile(found, 0.25, method="lower")) > typical
    cause = _likely_cause(model, m, u, typical, tolerance, is_general)
    if cause and (others := (found > _APART * typical).sum()):
        cause += (
            f" {others:,} other(s) are over {_APART} times as far off, perhaps for another reason."
        )
    return cause or "No simple cause fits. Check the equation, its boundary values and the units."


def _likely_cause(
    model: Model, m: Array, u: Array, distance: float, tolerance: float, is_general: bool
) -> str | None:
    """Each suspect is judged by the Newton step that it leaves."""
    with np.errstate(all="ignore"):
        tried = model, m[:_TRIED], u[:_TRIED]
        suspects = [*_turned(*tried), *_mapped(*tried), *_scaled(*tried)]
        left = np.array([_left(model, suspect) for suspect in suspects])
    is_clear = left.min() < _EXPLAINS * min(distance, 0.5)
    scheme = other_scheme(model, m, u) if is_general and not is_clear else None
    if is_clear or left.min() < min(tolerance, distance / 2, scheme.left if scheme else np.inf):
        # Several may fit, as a factor on u and one on the loads do. The simplest comes first.
        best = int(np.argmax(left <= 1.5 * left.min() + 1e-6))
        return f"Likely cause: {suspects[best].text}. That would leave {100 * left[best]:.2g}%."
    return scheme.text if scheme else None


def _left(model: Model, suspect: _Suspect) -> float:
    if not np.isfinite(suspect.m.sum() + suspect.u.sum()):
        return np.inf
    return float(np.median(model.distances(suspect.m, suspect.u, step_at=suspect.load)[0]))


def _turned(model: Model, m: Array, u: Array) -> Iterator[_Suspect]:
    if (cells := model.layout.grid) is None:
        return
    names, axes = "xyz"[: len(cells)], model.spec.data.axes
    turns = [
        (order, flips)
        for flips in sorted(product((False, True), repeat=len(cells)), key=sum)
        for order in permutations(range(len(cells)))
        if tuple(cells[axis] for axis in order) == cells
    ][1:]
    alone = []
    for order, flips in turns:
        words = [] if list(order) == sorted(order) else ["transposed"]
        if any(flips):
            words.append(f"flipped in {' and '.join(compress(names, flips))}")
        how = " and ".join(words)
        turned_m, turned_u = (
            rows[:, _entries(model, parts, order, flips)]
            for rows, parts in ((m, model.layout.inputs), (u, model.layout.states))
        )
        cure = f"; set data.axes: {_axes_after(axes, order, flips)}" if axes else ""
        yield _Suspect(f"the arrays are {how}{cure}", turned_m, turned_u)
        alone.append(_Suspect(f"the solutions are {how}, and the inputs are not", m, turned_u))
        alone.append(_Suspect(f"the inputs are {how}, and the solutions are not", turned_m, u))
    yield from alone


def _entries(model: Model, parts: Parts, order: tuple[int, ...], flips: tuple[bool, ...]) -> Array:
    """What was read along the axis order[i] truly lies along axis i."""
    sizes, found = np.ptp(model.layout.coordinates, axis=0), []
    for part in parts:
        shares = part.coordinates / sizes
        read_at = np.empty_like(shares)
        read_at[:, list(order)] = np.where(flips, 1 - shares, shares)
        found.append(part.entries(KDTree(shares).query(read_at)[1]).ravel())
    return np.concatenate(found)


def _axes_after(axes: str, order: tuple[int, ...], flips: tuple[bool, ...]) -> str:
    def renamed(match: re.Match[str]) -> str:
        axis = order.index("xyz".index(match[2]))
        sign = "" if bool(match[1]) == flips[axis] else "-"
        return sign + "xyz"[axis]

    return re.sub("(-?)([xyz])", renamed, axes)


def _mapped(model: Model, m: Array, u: Array) -> Iterator[_Suspect]:
    for what, (cure, change) in _MAPS.items():
        for part in model.layout.inputs:
            changed = m.copy()
            changed[:, part.span] = change(m[:, part.span])
            text = f"the stored {part.name} is {what} what the problem takes"
            yield _Suspect(f"{text}; write {cure.format(part.name)} for it there", changed, u)
        yield _Suspect(f"the stored solutions are {what} the problem's", m, change(u))


def _scaled(model: Model, m: Array, u: Array) -> Iterator[_Suspect]:
    try:
        solved = model.solve(m)
    except (InputError, SolveError):
        return
    states = model.layout.states
    factors = np.array(
        [
            np.vdot(state.of(u), state.of(solved)) / np.vdot(state.of(solved), state.of(solved))
            for state in states
        ]
    )
    listed = " and ".join(f"{factor:.4g}" for factor in factors)
    yield _Suspect(
        f"a constant factor. The stored solutions are {listed} times the problem's; check the "
        "coefficients, the loads and the units",
        m,
        u / states.spread(factors),
    )
    if len(states) == 1:
        offset = float(np.mean(u - solved))
        yield _Suspect(f"the stored solutions are offset by {offset:.4g}", m, u - offset)
    for part in model.layout.inputs:

        def times(factor: float, count: int, part: Part = part) -> _Suspect:
            changed = m[:count].copy()
            changed[:, part.span] *= factor
            text = f"a constant factor. The problem needs {factor:.4g} times the stored {part.name}"
            return _Suspect(text, changed, u[:count])

        yield _fitted(model, times)
    yield _fitted(
        model,
        lambda factor, count: _Suspect(
            f"a constant factor. The problem's loads and Dirichlet values need to be {factor:.4g} "
            "times as large, or its coefficients as much smaller",
            m[:count],
            u[:count],
            factor,
        ),
    )


def _fitted(model: Model, suspect: Callable[[float, int], _Suspect]) -> _Suspect:
    """The factor that suits the first sample: from a scan over the decades, then refined."""

    def left(exponent: float) -> float:
        return float(np.tanh(_left(model, suspect(10**exponent, 1)) / 10))

    best = min(np.arange(-15, 15.1, 0.5), key=left)
    found = minimize_scalar(left, bounds=(best - 0.5, best + 0.5), options={"xatol": 1e-6})
    return suspect(10**found.x, _TRIED)
