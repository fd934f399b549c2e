"""The two MCMC transition kernels. Both leave the exact model's posterior invariant.

`HmcKernel` is Hamiltonian Monte Carlo (HMC) with the exact model's gradients.
`DelayedAcceptanceKernel` runs HMC on a surrogate (a neural network) to make a proposal, and accepts
or rejects it with one solve of the exact model. See Christen and Fox, "Markov chain Monte Carlo
using an approximation", Journal of Computational and Graphical Statistics, 2005.
With *screening*, a third model first tests several proposals in a row (see `screening.py`).

The unknown latent vector has a Gaussian prior. It is split into coordinates x in the subspace that
the data inform, and a complement. Residuals are predicted minus observed values, divided by the
noise level. The misfit is the negative log-likelihood, and states are the exact model's solutions.
A kernel moves several chains together, with one row per chain in every array. An array that does
not apply has no columns.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.inference.chains.discrepancy import Discrepancy
from reprolab.questions.inference.chains.hamiltonian import (
    ChainPoints,
    HamiltonianMonteCarlo,
    HmcTuning,
    StepSize,
)
from reprolab.questions.inference.chains.subspace import Subspace
from reprolab.questions.inference.chains.target import Arrays, Target, misfits, no_columns

# HMC transitions on the surrogate for each proposal. It is a choice: enough to make the proposal
# nearly independent of its start, at the price of more predictions.
_SURROGATE_TRANSITIONS = 6


@dataclass(frozen=True)
class Screening:
    """The settings of a middle stage of delayed acceptance."""

    length: int  # the surrogate's proposals for each solve
    discrepancy: Discrepancy  # the model of the screen's error, which does not depend on x


@dataclass(frozen=True)
class KernelSettings:
    """The settings of a kernel. All but `tuning` belong to delayed acceptance."""

    tuning: HmcTuning  # of HMC, which runs on the surrogate in delayed acceptance
    discrepancy: Discrepancy | None = None  # the model of the surrogate's error; None selects HMC
    # If this is given, one draw in `exact_period` begins with an exact step: an HMC transition on
    # the exact model. It reaches regions that the surrogate wrongly rules out.
    exact_tuning: HmcTuning | None = None
    exact_period: int = 1
    screening: Screening | None = None

    @property
    def solves_per_draw(self) -> float:
        """The expected number of solves for one draw of one chain."""
        if self.discrepancy is None:
            return self.tuning.mean_steps
        if self.exact_tuning is None:
            return 1
        # An exact step takes a solve for each integrator step, and one for its first gradient.
        return 1 + (self.exact_tuning.mean_steps + 1) / self.exact_period


class Kernel(ABC):
    """A few chains and the transition that moves them."""

    # The chains' x, complement, misfit, residuals and states. Then follow the misfit's gradients by
    # x and by the complement, and the latter times the prior's covariance.
    points: ChainPoints

    def __init__(self, target: Target, subspace: Subspace, random: np.random.Generator) -> None:
        self._target = target
        self._subspace = subspace
        self._random = random

    @abstractmethod
    def move(self, step_size: StepSize) -> tuple[Arrays, Arrays]:
        """Make one draw. Return its statistics, and the data that a warm-up fits its settings to.

        The statistics are `chance`, the acceptance probability, and `diverged`. The warm-up data
        are a position `x`, and the gradient `slopes` there of the misfit that HMC follows.
        """

    def _split(self, latent: Array) -> tuple[Array, Array]:
        """Return x and the complement."""
        x = self._subspace.coordinates(latent)
        if self._subspace.is_full_rank:
            return x, no_columns(len(x))
        return x, self._subspace.complement(latent)

    def _draw_complement(self, chains: int) -> Array:
        if self._subspace.is_full_rank:
            return no_columns(chains)
        return self._subspace.complement(self._target.prior.draw(self._random, chains))

    def _exact_hmc(self, tuning: HmcTuning) -> HamiltonianMonteCarlo:
        return HamiltonianMonteCarlo(
            self._solve_with_gradients, self._draw_complement, tuning, self._random
        )

    def _solve_with_gradients(self, x: Array, complement: Array) -> ChainPoints:
        subspace = self._subspace
        latent = subspace.combine(x, complement)
        residuals, states, gradients = self._target.forward.gradients(latent)
        # By the chain rule, as latent = x @ directions + complement and x = latent @ encoder.T.
        x_gradient = gradients @ subspace.directions.T
        complement_gradient = preconditioned = no_columns(len(x))
        if complement.size:
            complement_gradient = gradients - x_gradient @ subspace.encoder
            finite_gradient = np.nan_to_num(complement_gradient, posinf=0, neginf=0)
            preconditioned = self._target.prior.covariance(finite_gradient)
        misfit = misfits(residuals)
        return ChainPoints(
            x,
            complement,
            misfit,
            residuals,
            states,
            x_gradient,
            complement_gradient,
            preconditioned,
        )


def make_kernel(
    target: Target,
    subspace: Subspace,
    settings: KernelSettings,
    starts: Array,
    random: np.random.Generator,
) -> Kernel:
    """Return the kernel that `settings` describe, with chains at the latent vectors `starts`."""
    if settings.discrepancy is None:
        return HmcKernel(target, subspace, settings.tuning, starts, random)
    return DelayedAcceptanceKernel(target, subspace, settings, settings.discrepancy, starts, random)


class HmcKernel(Kernel):
    """Hamiltonian Monte Carlo with the exact model's gradients."""

    def __init__(
        self,
        target: Target,
        subspace: Subspace,
        tuning: HmcTuning,
        starts: Array,
        random: np.random.Generator,
    ) -> None:
        super().__init__(target, subspace, random)
        self._hmc = self._exact_hmc(tuning)
        self.points = self._solve_with_gradients(*self._split(starts))

    def move(self, step_size: StepSize) -> tuple[Arrays, Arrays]:
        self.points, acceptance, diverged = self._hmc.move(self.points, step_size.current)
        step_size.update(acceptance)
        statistics = {"chance": acceptance, "diverged": diverged}
        return statistics, {"x": self.points.x, "slopes": self.points.x_gradient}


class DelayedAcceptanceKernel(Kernel):
    """Proposals from the surrogate's posterior, each accepted or rejected with one solve.

    A proposal is reversible with respect to the surrogate's posterior. The Metropolis-Hastings
    ratio is therefore the ratio of importance weights (exact density over the surrogate's) at the
    proposed and the current point. A screened proposal is reversible with respect to the screen's
    posterior, which then takes the surrogate's place in that ratio.
    """

    def __init__(
        self,
        target: Target,
        subspace: Subspace,
        settings: KernelSettings,
        discrepancy: Discrepancy,
        starts: Array,
        random: np.random.Generator,
    ) -> None:
        super().__init__(target, subspace, random)
        self._settings = settings
        self._surrogate = target.surrogate(subspace.directions)
        self._discrepancy = discrepancy
        self._surrogate_hmc = HamiltonianMonteCarlo(
            self._predict, no_columns, settings.tuning, random
        )
        self._draws = 0
        x, complement = self._split(starts)
        self.points = self._solve(x, complement)
        self._surrogate_points = self._predict(x, no_columns(len(x)))  # always at the same x
        self._stage_misfit = self._last_stage_misfit(self._surrogate_points, complement)

    @np.errstate(over="ignore", invalid="ignore")
    def move(self, step_size: StepSize) -> tuple[Arrays, Arrays]:
        """Make one draw. If there are exact steps, `step_size` is theirs.

        The statistics also hold `log_weight`, the logarithm of the importance weight, and `jump`,
        the squared distance that an exact step moved, or NaN without one. The warm-up data also
        hold `errors`, the exact minus the surrogate's residuals, and the x `at` which they occur.
        """
        settings = self._settings
        chains = len(self.points.x)
        diverged = np.zeros(chains, bool)
        jump = np.full(chains, np.nan)
        surrogate_step_size = step_size
        if settings.exact_tuning is not None:
            surrogate_step_size = StepSize(settings.tuning, adapts=False)
            if self._draws % settings.exact_period == 0:
                diverged, jump = self._take_exact_step(settings.exact_tuning, step_size)
        self._draws += 1

        current = self.points
        predicted, complement, stage_misfit = self._propose(surrogate_step_size)
        solved = self._solve(predicted.x, complement)
        acceptance = _acceptance(solved.misfit - stage_misfit, current.misfit - self._stage_misfit)
        accepted = self._random.random(chains) < acceptance
        # `a.with_rows(i, b, j)` is a copy of a whose rows i are replaced by the rows j of b.
        self.points = current.with_rows(accepted, solved, accepted)
        self._surrogate_points = self._surrogate_points.with_rows(accepted, predicted, accepted)
        self._stage_misfit = np.where(accepted, stage_misfit, self._stage_misfit)

        # A proposal that stayed in place is no progress, so it is reported as rejected. If x has no
        # entries, the new complement is the move.
        is_changed = (
            predicted.x != current.x if current.x.size else complement != current.complement
        )
        log_weight = self._surrogate_points.misfit - self.points.misfit
        if settings.screening:  # the screen can wrongly rule out a region too
            log_weight += np.maximum(self._stage_misfit - self.points.misfit, 0)
        statistics = {
            "chance": acceptance * is_changed.any(axis=1),
            "diverged": diverged,
            "jump": jump,
            "log_weight": log_weight,
        }
        warm_up_data = {
            "x": predicted.x,
            "slopes": predicted.x_gradient,
            "at": self.points.x,
            "errors": self.points.residuals - self._surrogate_points.residuals,
        }
        return statistics, warm_up_data

    def _propose(self, step_size: StepSize) -> tuple[ChainPoints, Array, Array]:
        """Return the proposal: the surrogate's points, the complement, the last stage's misfit."""
        points, complement = self._surrogate_points, self.points.complement
        if self._settings.screening is None:
            points, complement = self._move_on_surrogate(points, step_size)
            return points, complement, points.misfit
        misfit = self._stage_misfit
        for _ in range(self._settings.screening.length):
            trial, trial_complement = self._move_on_surrogate(points, step_size)
            trial_misfit = self._last_stage_misfit(trial, trial_complement)
            acceptance = _acceptance(trial_misfit - trial.misfit, misfit - points.misfit)
            accepted = self._random.random(len(misfit)) < acceptance
            points = points.with_rows(accepted, trial, accepted)
            complement = np.where(accepted[:, None], trial_complement, complement)
            misfit = np.where(accepted, trial_misfit, misfit)
        return points, complement, misfit

    def _last_stage_misfit(self, predicted: ChainPoints, complement: Array) -> Array:
        """Return the misfit of the stage before the solve: the screen, or else the surrogate."""
        if self._settings.screening is None:
            return predicted.misfit
        residuals = self._target.screen(self._subspace.combine(predicted.x, complement))
        misfit, _ = self._settings.screening.discrepancy.misfit(
            no_columns(len(residuals)), residuals
        )
        return misfit

    def _move_on_surrogate(
        self, predicted: ChainPoints, step_size: StepSize
    ) -> tuple[ChainPoints, Array]:
        """Move x by HMC on the surrogate, and draw a new complement from the prior."""
        for _ in range(_SURROGATE_TRANSITIONS):
            predicted, acceptance, _ = self._surrogate_hmc.move(predicted, step_size.current)
            step_size.update(acceptance)
        return predicted, self._draw_complement(len(predicted.x))

    def _take_exact_step(self, tuning: HmcTuning, step_size: StepSize) -> tuple[Array, Array]:
        """Make one HMC transition on the exact model. Return whether it diverged, and its jump.

        The jump is the mean squared displacement, scaled to be about 1 for an independent draw.
        """
        start = self._solve_with_gradients(self.points.x, self.points.complement)
        end, acceptance, diverged = self._exact_hmc(tuning).move(start, step_size.current)
        step_size.update(acceptance)
        # Chains that stayed keep their values, as a gradient can fail where a solve alone does not.
        moved = (end.x != start.x).any(axis=1) | (end.complement != start.complement).any(axis=1)
        empty = no_columns(len(moved))
        end = replace(
            end, x_gradient=empty, complement_gradient=empty, preconditioned_gradient=empty
        )
        self.points = self.points.with_rows(moved, end, moved)
        self._surrogate_points = self._predict(self.points.x, empty)
        self._stage_misfit = self._last_stage_misfit(self._surrogate_points, self.points.complement)
        # `inverse_root` whitens x by the tuning's Gaussian approximation of the posterior.
        jumps = np.square((end.x - start.x) @ tuning.inverse_root) / 2
        return diverged, jumps.mean(axis=1) if jumps.size else np.ones(len(jumps))

    def _solve(self, x: Array, complement: Array) -> ChainPoints:
        """Evaluate the exact model, without gradients."""
        residuals, states = self._target.forward(self._subspace.combine(x, complement))
        empty = no_columns(len(x))
        return ChainPoints(
            x, complement, misfits(residuals), residuals, states, empty, empty, empty
        )

    def _predict(self, x: Array, empty: Array) -> ChainPoints:
        """Evaluate the surrogate with its error model. It has no complement, so that is `empty`."""
        residuals, vjp = self._surrogate(x)
        misfit, residual_gradient = self._discrepancy.misfit(x, residuals)
        # The error model adds an offset and `x @ slopes` to the residuals, hence the second term.
        # These `slopes` are a fitted matrix, and not the warm-up data of that name.
        x_gradient = vjp(residual_gradient) + residual_gradient @ self._discrepancy.slopes.T
        return ChainPoints(x, empty, misfit, residuals, empty, x_gradient, empty, empty)


def _acceptance(proposed_error: Array, current_error: Array) -> Array:
    """Return the acceptance probability, given each point's misfit less the proposing model's."""
    return np.asarray(np.nan_to_num(np.exp(-np.maximum(proposed_error - current_error, 0))))
