"""Hamiltonian Monte Carlo about a Gaussian, whose own motion is followed exactly.

Only the rest of the potential gives kicks, and the energy's change is summed from those, so no term
grows with the mesh (Beskos, Pinski, Sanz-Serna and Stuart, 2011).
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.inference.chains.target import Arrays

_DIVERGED = 1000.0
_ACCEPTANCE, _BLIND_ACCEPTANCE = 0.8, 0.3  # with gradients to steer by, and without


@dataclass(frozen=True)
class Points:
    """A row for each chain. `rest` lies outside the subspace, and may have no columns."""

    x: Array
    rest: Array
    misfit: Array
    residuals: Array
    states: Array
    slope: Array  # of the misfit, by x
    rest_slope: Array
    rest_push: Array  # the prior's covariance times `rest_slope`

    def with_rows(self, rows: Array, others: "Points", theirs: Array | slice) -> "Points":
        merged = []
        for slot in fields(self):
            merged.append(values := getattr(self, slot.name).copy())
            values[rows] = getattr(others, slot.name)[theirs]
        return Points(*merged)


@dataclass(frozen=True)
class Tuning:
    """The Gaussian is `mean + y @ root` in the subspace for white y, and the prior outside it."""

    mean: Array
    root: Array
    inverse_root: Array
    step: float
    duration: float
    most_steps: int

    @property
    def steps(self) -> float:
        """In a usual trajectory."""
        return min(self.duration / self.step + 0.5, self.most_steps)


@dataclass(frozen=True)
class Hamiltonian:
    evaluate: Callable[[Array, Array], Points]
    draw_rest: Callable[[int], Array]
    tuning: Tuning
    random: np.random.Generator

    @np.errstate(over="ignore", invalid="ignore")
    def move(self, start: Points, step: float) -> tuple[Points, Arrays]:
        """One transition of each chain, with its chance of acceptance and whether it diverged."""
        tuning, random, count = self.tuning, self.random, len(start.x)
        duration = min(tuning.duration, step * tuning.most_steps) * random.uniform(0.5, 1.5)
        steps = min(int(np.ceil(duration / step)), 2 * tuning.most_steps - 1)
        # Lanes need one number of steps. Their lengths differ, so that no chain sticks in a neck.
        angles = duration / steps * random.uniform(0.6, 1.3, (count, 1))
        cos, sin = np.cos(angles), np.sin(angles)
        y, rest, here = (start.x - tuning.mean) @ tuning.inverse_root, start.rest, start
        speed, rest_speed = random.standard_normal(y.shape), self.draw_rest(count)
        potential, force = self._remainder(here, y)
        kinetic, before = np.zeros(count), potential
        alive, error = np.ones(count, bool), np.zeros(count)

        def kick() -> None:
            for velocity, slope, push in (
                (speed, force, force),
                (rest_speed, here.rest_slope, here.rest_push),
            ):
                if velocity.size:
                    change = angles / 2 * push
                    kinetic[:] += angles[:, 0] / 2 * np.vecdot(slope, change / 2 - velocity)
                    velocity -= change

        for _ in range(steps):
            kick()
            y, speed = cos * y + sin * speed, cos * speed - sin * y
            if rest.size:
                rest, rest_speed = cos * rest + sin * rest_speed, cos * rest_speed - sin * rest
            x = tuning.mean + y @ tuning.root
            if alive.all():
                here = self.evaluate(x, rest)
            else:
                here = here.with_rows(alive, self.evaluate(x[alive], rest[alive]), slice(None))
            potential, force = self._remainder(here, y)
            kick()
            error = potential - before + kinetic
            if not (alive := alive & (np.abs(error) < _DIVERGED)).any():
                break
        chance = np.where(alive, np.exp(-np.maximum(error, 0)), 0)
        accepted = random.random(count) < chance
        return start.with_rows(accepted, here, accepted), {"chance": chance, "diverged": ~alive}

    def _remainder(self, at: Points, y: Array) -> tuple[Array, Array]:
        """The potential less the Gaussian's, and its gradient by y."""
        potential = at.misfit + (np.vecdot(at.x, at.x) - np.vecdot(y, y)) / 2
        return potential, (at.slope + at.x) @ self.tuning.root.T - y


class StepSize:
    """Robbins-Monro steps toward the wanted acceptance, during the warm-up alone."""

    def __init__(self, tuning: Tuning, adapts: bool) -> None:
        self._logs, self._adapts = [np.log(tuning.step)], adapts
        self._wanted = _ACCEPTANCE if len(tuning.mean) else _BLIND_ACCEPTANCE

    @property
    def now(self) -> float:
        return float(np.exp(self._logs[-1]))

    @property
    def settled(self) -> float:
        return float(np.exp(np.mean(self._logs[len(self._logs) // 2 :])))

    def note(self, chances: Array) -> None:
        if self._adapts:
            change = 1.5 / len(self._logs) ** 0.5 * (chances.mean() - self._wanted)
            self._logs.append(min(self._logs[-1] + change, np.log(np.pi / 2)))
