"""A model of the network's error, which makes its posterior a better source of proposals."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.questions.inference.chains.laplace import STARTS
from reprolab.questions.inference.chains.subspace import Subspace
from reprolab.questions.inference.chains.target import Arrays, Target

_MOST_AXES = 64


@dataclass(frozen=True)
class Discrepancy:
    """True less cheap residuals: `offset + x @ slopes`, and Gaussian noise along a few axes."""

    offset: Array
    slopes: Array
    axes: Array
    variances: Array

    @classmethod
    def fitted(cls, slopes: Array, x: Array, errors: Array) -> "Discrepancy":
        rest = errors - x @ slopes
        rest = rest[np.isfinite(rest).all(axis=1)]
        offset = rest.mean(axis=0) if len(rest) else np.zeros(errors.shape[1])
        _, sizes, axes = np.linalg.svd(rest - offset, full_matrices=False)
        return cls(offset, slopes, axes[:_MOST_AXES], sizes[:_MOST_AXES] ** 2 / max(1, len(rest)))

    def weighed(self, x: Array, residuals: Array) -> tuple[Array, Array]:
        """The misfit under the widened noise, and its gradient by the residuals."""
        shifted = residuals + self.offset + x @ self.slopes
        excused = shifted @ self.axes.T * (self.variances / (1 + self.variances)) @ self.axes
        return np.vecdot(shifted, shifted - excused) / 2, shifted - excused


def first_errors(target: Target, approximation: str) -> Arrays:
    """The error at the chains' starts, and its mean Jacobian: for a Gaussian, the best slopes."""
    stored = target.stored(approximation)
    space, starts = Subspace.of(stored), stored["starts"]
    cheap, x = target.cheap(space.directions), starts @ space.encoder.T
    target.forward.start_near(stored["mode_state"])
    errors = target.forward(starts)[0] - cheap.linearized(x)[0]
    slopes, probes = np.zeros((errors.shape[1], space.rank)), min(len(starts), STARTS)
    for row, state, own in zip(starts[:probes], stored["start_states"], x, strict=False):
        done = 0
        with suppress(SolveError):
            for block in target.forward.jacobian(row, state):
                _, pull_back = cheap.linearized(np.tile(own, (len(block), 1)))
                theirs = pull_back(np.eye(len(block), len(slopes), done))
                slopes[done : done + len(block)] += block @ space.directions.T - theirs
                done += len(block)
    return {
        "slopes": np.nan_to_num(slopes.T / probes, posinf=0, neginf=0),
        "x": x,
        "errors": errors,
    }
