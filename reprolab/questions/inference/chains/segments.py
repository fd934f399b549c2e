"""A segment: consecutive draws of a few MCMC chains, which one worker computes and one file holds.

A segment is cached under a name that identifies all its arguments, so interrupted sampling resumes
with the first segment that is missing. Whole fields are too large to store for each draw. A segment
therefore keeps a few *traced* values for every draw, and only running sums of the *summed* values,
which are the fields. The `Target`, which is the posterior, computes both kinds for a draw.

The unknown is a *latent* vector with a Gaussian prior. It is split into its coordinates `x` in the
*informed subspace*, which holds the directions that the data constrain most, and a `complement`. A
*kernel* is the Markov transition, and a *state* is a solution of the PDE.
"""

from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import array_hash
from reprolab.base.files import fingerprint
from reprolab.questions.inference.chains.hamiltonian import StepSize
from reprolab.questions.inference.chains.kernels import KernelSettings, make_kernel
from reprolab.questions.inference.chains.laplace import APPROXIMATION
from reprolab.questions.inference.chains.subspace import Subspace
from reprolab.questions.inference.chains.target import Arrays, Target

# The first so many coordinates `x` are stored too, for the convergence diagnostics. The number is a
# choice that keeps the files small.
_LEADING_COORDINATES = 8
# The hash in a segment's file name covers the names of all settings. These fields enter it under
# other names, which must not change, or existing files would not be found.
_NAMES_IN_HASH = {
    "settings": "sampler",
    "starts": "rows",
    "keeps_latent": "keeps_rows",
    "exact_tuning": "exact",
    "exact_period": "period",
    "step_size": "step",
    "max_steps": "most_steps",
}


@dataclass(frozen=True)
class Segment:
    """The description of a segment. Calling it with the posterior computes the draws."""

    name: str  # seeds the random numbers
    settings: KernelSettings
    starts: Array  # the latent vector (the unknown) of each chain
    length: int  # draws per chain
    adapts: bool  # whether this is a warm-up, which tunes the step size
    keeps_latent: bool  # whether to store the latent vector of every draw
    # The name of the cached Laplace approximation, which holds the mode and the informed subspace.
    approximation: str = APPROXIMATION

    @property
    def cache_name(self) -> str:
        return f"{self.name}-{_content_hash(self)}"

    def __call__(self, target: Target) -> Arrays:
        """Run the chains, and return these arrays.

        - With shape (chains, draws, ...): the statistics of `Kernel.move`, such as `chance`, the
          acceptance probability; `kept`, the traced values; `misfit`, the negative log-likelihood;
          `leading`, the first coordinates `x`; and `latent`, if asked for. A warm-up adds the data
          from which the kernel's settings are fitted, without the first quarter of its draws.
        - `sums`: the sum and the sum of squares of the summed values minus those at the mode.
        - `residual_sums`: the same two sums of the residuals, (predicted - observed) / noise level.
        - `rows` and `step`: the latent vectors and the step size with which to continue.
        """
        approximation = target.stored(self.approximation)
        subspace = Subspace.from_arrays(approximation)
        at_mode = approximation["centre"]  # the summed values at the posterior's mode
        target.forward.start_near(approximation["mode_state"])  # the initial guess of all solves
        settings = self.settings
        kernel = make_kernel(target, subspace, settings, self.starts, target.random(self.name))
        # A kernel that proposes with a neural network may also take Hamiltonian steps with PDE
        # solves. It then has an `exact_tuning` for those, and their step size is the one to tune.
        step_size = StepSize(settings.exact_tuning or settings.tuning, self.adapts)

        latent = self.starts
        sums = np.zeros((2, len(at_mode)))
        residual_sums = np.zeros((2, kernel.points.residuals.shape[1]))
        draws: list[Arrays] = []
        warm_up_draws: list[Arrays] = []
        for _ in range(self.length):
            statistics, warm_up_data = kernel.move(step_size)
            points = kernel.points  # where each chain is now
            latent = subspace.combine(points.x, points.complement)
            traced, summed = target.outputs(latent, points.states)
            sums += _sum_and_sum_of_squares(summed - at_mode)
            residual_sums += _sum_and_sum_of_squares(points.residuals)
            leading = points.x[:, :_LEADING_COORDINATES]
            draw = statistics | {"kept": traced, "misfit": points.misfit, "leading": leading}
            if self.keeps_latent:
                draw["latent"] = latent
            draws.append(draw)
            if self.adapts:
                warm_up_draws.append(warm_up_data)
        burn_in = len(warm_up_draws) // 4  # these draws still depend on their start
        return {
            "rows": latent,
            "sums": sums,
            "residual_sums": residual_sums,
            **_stack_draws(draws),
            **_stack_draws(warm_up_draws[burn_in:]),
            "step": np.array(step_size.averaged),  # over the second half of the tuning
        }


def _sum_and_sum_of_squares(rows: Array) -> Array:
    return np.array([rows.sum(axis=0), np.square(rows).sum(axis=0)])


def _stack_draws(draws: list[Arrays]) -> Arrays:
    """Stack each draw's arrays of shape (chains, ...) to the shape (chains, draws, ...)."""
    names = draws[0] if draws else ()
    return {name: np.stack([draw[name] for draw in draws], axis=1) for name in names}


def _content_hash(value: Any) -> str:
    """Hash an array, a JSON value, or a dataclass of these."""
    if isinstance(value, np.ndarray):
        return array_hash(value)
    if is_dataclass(value):
        hashes = {
            _NAMES_IN_HASH.get(name, name): _content_hash(member)
            for name, member in vars(value).items()
            if not (name == "screening" and member is None)  # which existing file names lack
        }
        if isinstance(value, KernelSettings):
            hashes["reach"] = fingerprint(1.0)  # a constant that existing file names depend on
        return fingerprint(hashes)
    return fingerprint(value)
