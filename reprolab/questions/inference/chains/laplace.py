"""The most probable input by Levenberg-Marquardt steps, and the Gaussian that fits there."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.questions.inference.chains.subspace import Subspace, informed
from reprolab.questions.inference.chains.target import Arrays, Target, misfits

STARTS = 8
_ITERATIONS = 200
_SETTLED = 1e-3  # what a further step could gain, in log density
_NEGLIGIBLE = 0.01  # of the best mode's probability
_SPREAD_SAMPLES = 2048


@dataclass(frozen=True)
class _Iterate:
    dual: Array  # the prior's precision times `row`
    row: Array
    state: Array
    gradient: Array
    cost: float


def find_mode(target: Target, name: str, from_draw: bool) -> Arrays:
    """From the prior's mean, or from one of its draws. The cost is infinite if no solve works."""
    prior = target.prior
    target.forward.start_near(None)
    dual = prior.draw_dual(target.random(name)) if from_draw else np.zeros((1, prior.size))
    last, damping, space = _at(target, dual), 0.0, informed([], prior)
    for _ in range(_ITERATIONS if np.isfinite(last.cost) else 0):
        space = informed(_jacobian(target, last.row[0], last.state), prior)
        newton = _step(space, last.gradient, 0)
        if -np.sum(last.gradient * prior.covariance(newton)) < 2 * _SETTLED:
            last = min(last, _at(target, last.dual + newton), key=lambda found: found.cost)
            break
        while (found := _at(target, last.dual + _step(space, last.gradient, damping))).cost >= (
            last.cost
        ) and damping < 1e6 * space.gains.max(initial=1):
            damping = max(8 * damping, 1.0)
        if found.cost > last.cost - _SETTLED / 100:
            break
        last, damping = found, damping / 4
    return {
        "row": last.row[0],
        "dual": last.dual[0],
        "state": last.state,
        "cost": np.array(last.cost),
        "log_mass": np.array(-last.cost - np.log1p(space.gains).sum() / 2),
    }


def _at(target: Target, dual: Array) -> _Iterate:
    row = target.prior.covariance(dual)
    residuals, states, slopes = target.forward.gradients(row)
    cost = float(misfits(residuals)[0] + np.vdot(dual, row) / 2)
    return _Iterate(
        dual, row, states[0], slopes + dual, cost if np.isfinite(slopes).all() else np.inf
    )


def _step(space: Subspace, gradient: Array, damping: float) -> Array:
    along = gradient @ space.directions.T
    inside = along / (1 + damping + space.gains) @ space.encoder
    outside = 0 if space.is_whole else (gradient - along @ space.encoder) / (1 + damping)
    return np.asarray(-inside - outside)


def _jacobian(target: Target, row: Array, state: Array) -> Iterator[Array]:
    with suppress(SolveError):
        yield from target.forward.jacobian(row, state)


def approximate(target: Target, name: str, found: list[str], chains: int) -> Arrays:
    """The Laplace approximation, each chain's start, and the subspace that those starts inform."""
    prior, random = target.prior, target.random(name)
    modes = sorted(map(target.stored, found), key=lambda mode: float(mode["cost"]))
    best = modes[0]
    target.forward.start_near(best["state"])
    local = informed(_jacobian(target, best["row"], best["state"]), prior)
    modes = _distinct(modes, local)

    def deviations(count: int) -> Array:
        rows = prior.draw(random, count)
        shrunk = rows @ local.encoder.T * (1 / np.sqrt(1 + local.gains) - 1)
        return np.asarray(rows + shrunk @ local.directions)

    homes = [modes[chain % len(modes)] for chain in range(chains)]
    starts, states = _plausible(target, homes, deviations(chains), local.rank)
    probes = [(best["row"], best["state"]), *zip(starts[:STARTS], states, strict=False)]
    space = informed(
        (block / len(probes) ** 0.5 for probe in probes for block in _jacobian(target, *probe)),
        prior,
    )
    turned = local.encoder @ space.directions.T
    centre = target.describe(best["row"][None], best["state"][None])[1][0]
    sums = np.zeros((2, len(centre)))
    for _ in range(_SPREAD_SAMPLES // 128):
        half = deviations(64)
        _, whole = target.describe(best["row"] + np.vstack([half, -half]), np.zeros((128, 0)))
        changes = whole - centre[: whole.shape[1]]
        sums[:, : whole.shape[1]] += changes.sum(axis=0), np.square(changes).sum(axis=0)
    return vars(space) | {
        "mean": best["row"] @ space.encoder.T,
        "precision": np.eye(space.rank) + turned.T * local.gains @ turned,
        "starts": starts,
        "start_states": states,
        "mode_state": best["state"],
        "centre": centre,
        "laplace_sums": sums / _SPREAD_SAMPLES,
        "cost": best["cost"],
        "modes": np.array(len(modes)),
    }


def _distinct(modes: list[Arrays], local: Subspace) -> list[Arrays]:
    """Those that matter, and lie over two standard deviations from any better one."""

    def apart(a: Arrays, b: Arrays) -> bool:
        change = a["row"] - b["row"]
        informative = local.gains @ np.square(local.encoder @ change)
        return bool(change @ (a["dual"] - b["dual"]) + informative > 4)

    least = max(mode["log_mass"] for mode in modes) + np.log(_NEGLIGIBLE)
    kept = modes[:1]
    for mode in modes[1:]:
        if mode["log_mass"] > least and all(apart(mode, other) for other in kept):
            kept.append(mode)
    return kept


def _plausible(
    target: Target, homes: list[Arrays], deviations: Array, rank: int
) -> tuple[Array, Array]:
    """Draws about the modes, pulled in where the Gaussian strays far from the true posterior."""
    centres, states = (np.array([home[name] for home in homes]) for name in ("row", "state"))
    allowed = np.array([home["cost"] for home in homes]) + 2 * rank + 20
    starts, left = centres.copy(), np.arange(len(homes))
    for share in 0.7 ** np.arange(20):
        trials = centres[left] + share * deviations[left]
        residuals, found, slopes = target.forward.gradients(trials)
        good = (misfits(residuals) <= allowed[left]) & np.isfinite(slopes).all(axis=1)
        starts[left[good]], states[left[good]] = trials[good], found[good]
        if not len(left := left[~good]):
            break
    return starts, states
