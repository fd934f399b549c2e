"""Sampling a posterior by MCMC, from the search for its modes until the chains have converged.

The *exact model* is the one whose posterior is wanted, usually a PDE's finite element solution.
There are two samplers. "gradients" is Hamiltonian Monte Carlo (HMC) on the exact model. "delayed"
is delayed acceptance, in which a surrogate (a neural network) makes proposals and one solve of the
exact model accepts or rejects each. "auto" tries delayed acceptance, and falls back to HMC if the
surrogate is too poor. Sampling stops by the effective sample size (ESS) and by R-hat, the statistic
that compares the chains with each other, or when the budget of solves is spent.

Delayed acceptance sometimes adds an *exact step*, an HMC transition on the exact model. A draw's
"log_weight" is the log of the exact likelihood over the surrogate's. Large ones show that the
surrogate misses a part of the posterior, and make the exact steps more frequent.

Every decision depends on cached results and none on a timing. A second run therefore asks for the
same computations, and finds them in the cache.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import array_hash
from reprolab.questions.inference.chains import warm_up
from reprolab.questions.inference.chains.diagnostics import Diagnostics, diagnose, variance_errors
from reprolab.questions.inference.chains.exact_step_schedule import (
    is_misleading,
    schedule_exact_steps,
)
from reprolab.questions.inference.chains.kernels import KernelSettings
from reprolab.questions.inference.chains.runner import ChainRunner, evaluations, pool_chains
from reprolab.questions.inference.chains.screening import add_screening
from reprolab.questions.inference.chains.tails import integrate_long_tails
from reprolab.questions.inference.chains.target import Arrays, Computation, Target
from reprolab.study.work_cache import WorkCache

type SamplerName = Literal["auto", "delayed", "gradients"]

# These constants are choices. Draws are made in rounds, each of which lengthens the chains by a
# quarter. The limit on a round's solves bounds the work that an interruption loses.
_MIN_ROUND_LENGTH = 100
_MAX_SOLVES_PER_ROUND = 100_000
# "auto" abandons delayed acceptance at this cost, once the chains are long enough to measure it.
# For comparison, HMC takes 10 to 35 solves per effective sample on the examples in the docs.
_MAX_SOLVES_PER_ESS = 40
_MIN_LENGTH_TO_ABANDON = 500
# Chains that disagree this much at this length are stuck, usually in separate modes.
_STUCK_R_HAT = 1.2
_MIN_LENGTH_TO_BE_STUCK = 2000


@dataclass(frozen=True)
class StoppingCriteria:
    """Sampling stops when both the ESS and R-hat are reached, or when the budget is spent."""

    min_ess: int
    max_r_hat: float
    # The limit on solves, or on a network's predictions if nothing is solved. `evaluations(costs)`
    # and `ChainRunner.spent` count in the same unit.
    budget: int


@dataclass
class Chains:
    """The draws after the warm-up.

    Each `Counter` of costs has seconds, solves, adjoint solves, predictions and failed solves.
    """

    approximation: Arrays  # the result of `laplace.approximate`
    laplace_costs: Counter[str]  # of that approximation
    sampling_costs: Counter[str]  # of these draws alone
    total_costs: Counter[str]
    delayed: bool  # whether delayed acceptance made the draws
    # Arrays of shape (chains, draws, ...), which `segments.py` lists. "kept" holds the traced
    # values: the few inputs and quantities of which every draw is stored.
    draws: Arrays
    # Means and mean squares over all draws. "sums" has those of the whole fields less their values
    # at the mode, and "residual_sums" those of the residuals at the observations.
    averages: Arrays
    diagnostics: Diagnostics  # the ESS and R-hat of each variable; the traced values come first
    converged: bool
    # The traced values and their squares after `integrate_long_tails`: (2, chains, draws, values).
    tail_moments: Array | None = None
    screened_proposals: int = 0  # for each draw, if delayed acceptance had a middle stage

    @property
    def traced_moments(self) -> tuple[Array, Array]:
        """The draws whose averages best estimate the traced values' means and mean squares."""
        if self.tail_moments is None:
            return self.draws["kept"], np.square(self.draws["kept"])
        return self.tail_moments[0], self.tail_moments[1]


def sample_posterior(
    make_target: Callable[[], Target],
    cache: WorkCache,
    criteria: StoppingCriteria,
    *,
    chains: int,
    sampler: SamplerName,
    integrates_tails: bool = False,
    has_screen: bool = False,
    title_prefix: str = "",
) -> Chains:
    """Sample the posterior that `make_target` builds.

    The target's method `stored(name)` must return that earlier result from `cache`.

    `integrates_tails` improves the moments of values with long tails, which the chains seldom visit
    (see `tails.py`). The traced values must then begin with one input for each entry of the latent
    vector, the unknown that the chains move. `title_prefix` precedes each progress bar's title.
    `has_screen` tells whether delayed acceptance may use the target's `screen`.
    """
    runner = ChainRunner(make_target, cache, title_prefix)
    sampling = _Sampling(runner, criteria, chains, integrates_tails)
    result = None
    if sampler != "gradients":
        result = sampling.try_delayed_acceptance(sampler, has_screen)
    if result is None:
        result = sampling.run_hmc()
    if integrates_tails and result.diagnostics.max_r_hat <= criteria.max_r_hat:
        return _with_integrated_tails(result, runner)
    return result


class _Rounds:
    """The rounds of draws so far. Of their large sums, only the running totals are kept."""

    def __init__(self) -> None:
        self.length = 0  # draws per chain
        self._draws: list[Arrays] = []
        self._sums: Arrays = {}

    def add(self, arrays: Arrays) -> None:
        for name in ("sums", "residual_sums"):
            self._sums[name] = self._sums.get(name, 0) + arrays.pop(name)
        del arrays["step"]  # the step size, which is not an array over draws
        self._draws.append(arrays)
        self.length += arrays["misfit"].shape[1]

    def joined(self, name: str) -> Array:
        return np.concatenate([arrays[name] for arrays in self._draws], axis=1)

    def all_draws(self) -> Arrays:
        return {name: self.joined(name) for name in self._draws[0]}

    def averages(self, chains: int) -> Arrays:
        return {name: total / (self.length * chains) for name, total in self._sums.items()}


class _Sampling:
    """The samplers of one posterior, which share its Laplace approximation and its budget."""

    def __init__(
        self, runner: ChainRunner, criteria: StoppingCriteria, chains: int, keeps_latent: bool
    ) -> None:
        self._runner = runner
        self._criteria = criteria
        self._chains = chains
        self._keeps_latent = keeps_latent  # whether every draw of the latent vector is stored
        self._approximation = warm_up.fit_laplace_approximation(runner, chains)
        self._laplace_costs = runner.costs.copy()

    def run_hmc(self) -> Chains:
        settings = warm_up.warm_up_hmc(self._runner, self._approximation, self._criteria.budget)
        return self._draw("gradients", settings, settings)

    def try_delayed_acceptance(self, sampler: SamplerName, has_screen: bool) -> Chains | None:
        """Sample by delayed acceptance. Return None if "auto" should fall back to HMC."""
        runner = self._runner
        settings, acceptance = warm_up.warm_up_delayed_acceptance(
            runner, self._approximation, sampler
        )
        if has_screen:
            settings, acceptance = add_screening(runner, settings, acceptance, sampler)
        if not (sampler == "delayed" or acceptance >= warm_up.MIN_USEFUL_ACCEPTANCE):
            return None
        settings, log_weights = warm_up.warm_up_exact_steps(runner, settings, sampler)
        result = self._draw(sampler, settings, schedule_exact_steps(settings, log_weights))
        if sampler == "delayed" or result.converged or runner.spent >= self._criteria.budget:
            return result
        return None

    def _draw(
        self, sampler: SamplerName, warmed_up: KernelSettings, settings: KernelSettings
    ) -> Chains:
        """Draw in rounds until there is a reason to stop. The first round uses `settings`.

        Later rounds of delayed acceptance use `warmed_up`, with the exact steps scheduled anew.
        The rounds do not depend on the stopping criteria, so stricter ones only add new rounds.
        """
        runner, criteria = self._runner, self._criteria
        warm_up_costs = runner.costs.copy()
        rounds = _Rounds()
        next_check = 0.0
        progress = ""
        while True:
            round_length = self._add_round(rounds, sampler, settings, progress)
            length = rounds.length
            costs = runner.costs - warm_up_costs
            if sampler == "gradients":
                is_misled = False
                next_round_cost = evaluations(costs) * round_length / length
            else:
                log_weights = rounds.joined("log_weight")
                settings = schedule_exact_steps(warmed_up, log_weights)
                is_misled = sampler == "auto" and is_misleading(log_weights)
                next_round_cost = settings.solves_per_draw * round_length * self._chains
            must_stop = is_misled or runner.spent + next_round_cost > criteria.budget
            if length < next_check and not must_stop:
                continue

            # These are the traced values, the coordinates in the directions that the data inform
            # best, and the negative log-likelihood.
            diagnosed = [rounds.joined(name) for name in ("kept", "leading", "misfit")]
            diagnostics = diagnose(np.dstack(diagnosed))
            ess, r_hat = diagnostics.min_ess, diagnostics.max_r_hat
            converged = ess >= criteria.min_ess and r_hat <= criteria.max_r_hat and not is_misled
            is_too_expensive = (
                sampler == "auto"
                and length >= _MIN_LENGTH_TO_ABANDON
                and costs["solves"] > _MAX_SOLVES_PER_ESS * ess
            )
            is_stuck = length >= _MIN_LENGTH_TO_BE_STUCK and r_hat > _STUCK_R_HAT
            if converged or must_stop or is_too_expensive or is_stuck:
                return Chains(
                    approximation=self._approximation,
                    laplace_costs=self._laplace_costs,
                    sampling_costs=costs,
                    total_costs=runner.costs.copy(),
                    delayed=sampler != "gradients",
                    draws=rounds.all_draws(),
                    averages=rounds.averages(self._chains),
                    diagnostics=diagnostics,
                    converged=converged,
                    screened_proposals=settings.screening.length if settings.screening else 0,
                )
            # Diagnostics take time. Check again shortly before the ESS should be reached, or when
            # the length has doubled.
            next_check = length * min(0.9 * criteria.min_ess / max(ess, 1), 2)
            progress = f" ({ess:,.0f} effective so far, R-hat {r_hat:.3f})"

    def _add_round(
        self, rounds: _Rounds, sampler: SamplerName, settings: KernelSettings, progress: str
    ) -> int:
        """Make the next round of draws, and return its length."""
        affordable = int(_MAX_SOLVES_PER_ROUND / settings.solves_per_draw / self._chains)
        length = max(_MIN_ROUND_LENGTH, min(rounds.length // 4, affordable))
        title = f"{rounds.length + length:,} draws per chain{progress}"
        name = f"{sampler}-draws-{settings.tuning.step_size:.6g}-{rounds.length:08}"
        rounds.add(
            self._runner.advance(title, name, settings, length, keeps_latent=self._keeps_latent)
        )
        return length


def _with_integrated_tails(chains: Chains, runner: ChainRunner) -> Chains:
    latent = pool_chains(chains.draws["latent"])  # merges the axes of chains and of draws
    traced = chains.draws["kept"]
    errors = variance_errors(traced, chains.diagnostics.ess[: traced.shape[2]])
    prefix = f"tail-{array_hash(latent)}"

    def run(computations: dict[str, Computation]) -> list[Arrays]:
        named = {f"{prefix}-{name}": computation for name, computation in computations.items()}
        return runner.run("integrating long tails", named)

    solves = chains.sampling_costs["solves"]
    moments = integrate_long_tails(latent, pool_chains(traced), errors, solves, run)
    return replace(
        chains, tail_moments=moments.reshape(2, *traced.shape), total_costs=runner.costs.copy()
    )
