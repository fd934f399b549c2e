"""The two transitions. Both leave the finite element posterior exactly as it is."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.inference.chains.discrepancy import Discrepancy
from reprolab.questions.inference.chains.hamiltonian import Hamiltonian, Points, StepSize, Tuning
from reprolab.questions.inference.chains.subspace import Subspace
from reprolab.questions.inference.chains.target import Arrays, Target, misfits

_CHEAP_MOVES = 6  # for each proposal, so that it has all but forgotten where it began


@dataclass(frozen=True)
class Sampler:
    """With a discrepancy, acceptance is delayed. A `reach` below 1 shortens its proposals.

    With `exact`, one in `period` of those draws begins with a trajectory on the model itself,
    and a warm-up adapts the step of those alone.
    """

    tuning: Tuning
    discrepancy: Discrepancy | None = None
    reach: float = 1.0
    exact: Tuning | None = None
    period: int = 1

    @property
    def solves(self) -> float:
        """For a usual draw."""
        if self.discrepancy is None:
            return self.tuning.steps
        return 1 if self.exact is None else 1 + (self.exact.steps + 1) / self.period


class Kernel(Protocol):
    here: Points
    learned: list[Arrays]  # what the warm-up adapts from

    def move(self, step: StepSize) -> Arrays:
        """Each chain's chance of acceptance, and whether it diverged.

        Delayed acceptance adds `log_weight`, and the `jump` of an exact trajectory or else NaN.
        """


def kernel_for(
    target: Target, space: Subspace, sampler: Sampler, rows: Array, random: np.random.Generator
) -> Kernel:
    if sampler.discrepancy is None:
        return _Gradients(target, space, sampler, rows, random)
    return _Delayed(target, space, sampler, rows, random, sampler.discrepancy)


class _Chains:
    def __init__(self, target: Target, space: Subspace, random: np.random.Generator) -> None:
        self._target, self._space, self._random = target, space, random
        self.learned: list[Arrays] = []

    def _split(self, rows: Array) -> tuple[Array, Array]:
        space = self._space
        return rows @ space.encoder.T, rows[:, :0] if space.is_whole else space.rest(rows)

    def _draw_rest(self, count: int) -> Array:
        if self._space.is_whole:
            return np.zeros((count, 0))
        return self._space.rest(self._target.prior.draw(self._random, count))

    def _evaluate(self, x: Array, rest: Array) -> Points:
        space = self._space
        residuals, states, slopes = self._target.forward.gradients(space.joined(x, rest))
        along, outside, pushed = slopes @ space.directions.T, rest, rest
        if rest.size:
            outside = slopes - along @ space.encoder
            pushed = self._target.prior.covariance(np.nan_to_num(outside, posinf=0, neginf=0))
        return Points(x, rest, misfits(residuals), residuals, states, along, outside, pushed)


class _Gradients(_Chains):
    """Hamiltonian Monte Carlo with the model's own gradients."""

    def __init__(
        self,
        target: Target,
        space: Subspace,
        sampler: Sampler,
        rows: Array,
        random: np.random.Generator,
    ) -> None:
        super().__init__(target, space, random)
        self._mover = Hamiltonian(self._evaluate, self._draw_rest, sampler.tuning, random)
        self.here = self._evaluate(*self._split(rows))

    def move(self, step: StepSize) -> Arrays:
        self.here, outcome = self._mover.move(self.here, step.now)
        step.note(outcome["chance"])
        self.learned.append({"x": self.here.x, "slopes": self.here.slope})
        return outcome


class _Delayed(_Chains):
    """The network's posterior proposes, and one solve accepts (Christen and Fox, 2005).

    The proposal is reversible for the cheap posterior, so the ratio of the two densities decides.
    Where that posterior is too thin, proposals seldom lead in and then seldom out, and no
    diagnostic sees what was never visited. Exact trajectories do both.
    """

    def __init__(
        self,
        target: Target,
        space: Subspace,
        sampler: Sampler,
        rows: Array,
        random: np.random.Generator,
        discrepancy: Discrepancy,
    ) -> None:
        super().__init__(target, space, random)
        self._network, self._discrepancy = target.cheap(space.directions), discrepancy
        self._angle = sampler.reach * np.pi / 2
        tuning = replace(sampler.tuning, duration=sampler.reach * sampler.tuning.duration)
        self._mover = Hamiltonian(self._guess, lambda count: np.zeros((count, 0)), tuning, random)
        self._sampler, self._moves = sampler, 0
        x, rest = self._split(rows)
        self.here, self._guessed = self._solved(x, rest), self._guess(x, rest[:, :0])

    @np.errstate(over="ignore", invalid="ignore")
    def move(self, step: StepSize) -> Arrays:
        count, sampler = len(self.here.x), self._sampler
        diverged, jump = np.zeros(count, bool), np.full(count, np.nan)
        if sampler.exact is not None:
            if self._moves % sampler.period == 0:
                diverged, jump = self._follow(sampler.exact, step)
            step = StepSize(sampler.tuning, adapts=False)
        self._moves += 1
        here, guessed = self.here, self._guessed
        for _ in range(_CHEAP_MOVES):
            guessed, outcome = self._mover.move(guessed, step.now)
            step.note(outcome["chance"])
        rest = np.cos(self._angle) * here.rest + np.sin(self._angle) * self._draw_rest(count)
        there = self._solved(guessed.x, rest)
        change = (there.misfit - guessed.misfit) - (here.misfit - self._guessed.misfit)
        chance = np.nan_to_num(np.exp(-np.maximum(change, 0)))
        accepted = self._random.random(count) < chance
        self.here = here.with_rows(accepted, there, accepted)
        self._guessed = self._guessed.with_rows(accepted, guessed, accepted)
        errors = self.here.residuals - self._guessed.residuals
        self.learned.append(
            {"x": guessed.x, "slopes": guessed.slope, "at": self.here.x, "errors": errors}
        )
        moved = (guessed.x != here.x).any(axis=1) | (not here.x.size)
        return {
            "chance": chance * moved,
            "diverged": diverged,
            "jump": jump,
            "log_weight": self._guessed.misfit - self.here.misfit,
        }

    def _follow(self, tuning: Tuning, step: StepSize) -> tuple[Array, Array]:
        """Whether an exact trajectory diverged, and its jump: about 1 for an independent draw."""
        start = self._evaluate(self.here.x, self.here.rest)
        mover = Hamiltonian(self._evaluate, self._draw_rest, tuning, self._random)
        end, outcome = mover.move(start, step.now)
        step.note(outcome["chance"])
        # Only those that moved, since a gradient can fail where the solve alone does not.
        moved = (end.x != start.x).any(axis=1) | (end.rest != start.rest).any(axis=1)
        none = end.x[:, :0]
        end = replace(end, slope=none, rest_slope=none, rest_push=none)
        self.here = self.here.with_rows(moved, end, moved)
        self._guessed = self._guess(self.here.x, none)
        jumps = np.square((end.x - start.x) @ tuning.inverse_root) / 2
        return outcome["diverged"], jumps.mean(axis=1) if jumps.size else np.ones(len(jumps))

    def _solved(self, x: Array, rest: Array) -> Points:
        residuals, states = self._target.forward(self._space.joined(x, rest))
        none = x[:, :0]
        return Points(x, rest, misfits(residuals), residuals, states, none, none, none)

    def _guess(self, x: Array, none: Array) -> Points:
        residuals, pull_back = self._network.linearized(x)
        misfit, weights = self._discrepancy.weighed(x, residuals)
        slope = pull_back(weights) + weights @ self._discrepancy.slopes.T
        return Points(x, none, misfit, residuals, none, slope, none, none)
