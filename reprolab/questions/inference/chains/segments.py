"""A stretch of a few chains: the unit that a worker runs and a file stores."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.inference.chains.hamiltonian import StepSize
from reprolab.questions.inference.chains.kernels import Sampler, kernel_for
from reprolab.questions.inference.chains.subspace import Subspace
from reprolab.questions.inference.chains.target import Arrays, Target

_WATCHED_COORDINATES = 8


def run_segment(
    target: Target,
    name: str,
    approximation: str,
    sampler: Sampler,
    rows: Array,
    length: int,
    adapts: bool,
    keeps_rows: bool,
) -> Arrays:
    """Arrays by draw are (chains, draws, ...). Whole fields leave only their sums."""
    stored = target.stored(approximation)
    space, centre = Subspace.of(stored), stored["centre"]
    target.forward.start_near(stored["mode_state"])
    kernel = kernel_for(target, space, sampler, rows, target.random(name))
    step, draws = StepSize(sampler.exact or sampler.tuning, adapts), []
    sums = np.zeros((2, len(centre)))
    residual_sums = np.zeros((2, kernel.here.residuals.shape[1]))
    for _ in range(length):
        outcome, here = kernel.move(step), kernel.here
        rows = space.joined(here.x, here.rest)
        kept, whole = target.describe(rows, here.states)
        sums += _moments(whole - centre)
        residual_sums += _moments(here.residuals)
        leading = here.x[:, :_WATCHED_COORDINATES]
        draws.append(outcome | {"kept": kept, "misfit": here.misfit, "leading": leading})
        draws[-1] |= {"latent": rows} if keeps_rows else {}
        if not adapts:
            kernel.learned.clear()
    found = {"rows": rows, "sums": sums, "residual_sums": residual_sums}
    found |= _by_chain(draws) | _by_chain(kernel.learned[len(kernel.learned) // 4 :])
    return found | {"step": np.array(step.settled)}


def _moments(rows: Array) -> Array:
    return np.array([rows.sum(axis=0), np.square(rows).sum(axis=0)])


def _by_chain(draws: list[Arrays]) -> Arrays:
    names = draws[0] if draws else ()
    return {name: np.stack([draw[name] for draw in draws], axis=1) for name in names}
