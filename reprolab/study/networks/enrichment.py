"""Further rows for the SVD of a network's bases, which cost no further solves.

N samples span at most N - 1 directions, and the last of those are poor. So `network.enrichment`
draws more inputs, and leaves them unsolved. They join the samples of the input basis as they are.
For the output basis, each draw gives a direction dw, its deviation from the central inputs. The row
is the linearized change of one training sample's solution along it, (du/dw) dw, which takes one
substitution with that sample's factored Jacobian.

The covariance of these rows estimates E[(du/dw) C (du/dw)'], where C is the covariance of w. For
Gaussian inputs, that matrix bounds the covariance of u by the Poincare inequality. Adding
sensitivities to the snapshots of a POD follows Hay, Borggaard and Pelletier (J. Fluid Mech. 629,
2009).

The PDE's inputs m are a transform of random variables w, and u is its solution. A `plan` is one
case of a study with its files.
"""

from collections.abc import Iterator
from itertools import batched
from typing import TYPE_CHECKING, cast

import numpy as np

from reprolab.base.arrays import Array
from reprolab.study.models import model_for
from reprolab.study.plan import TrainedCase
from reprolab.study.samples.sample_sets import CHUNK_ROWS

if TYPE_CHECKING:
    from reprolab.fem import SteadyModel

_STREAM = "enrichment"
# The most numbers in a block of linearized solutions (100 MB). The choice bounds the memory.
_MAX_BLOCK_VALUES = 12_500_000


def enrichment_rows(plan: TrainedCase, variable: str, mean: Array) -> Iterator[Array]:
    """Yield `plan.enrichment` deviations of "m", "w" or "u" from its `mean`, in blocks of rows."""
    if not plan.enrichment:
        return
    if variable == "u":
        yield from _linearized_changes(plan)
        return
    prior = model_for(plan).prior
    draw = prior.draw if variable == "w" else prior.sample
    for indices in batched(range(plan.enrichment), CHUNK_ROWS):
        yield draw(plan.spec.data.seed, _STREAM, indices) - mean


def _linearized_changes(plan: TrainedCase) -> Iterator[Array]:
    """Share the draws evenly among the solved training samples, and linearize at each."""
    from reprolab.inputs.prior import central_raw_values  # checking a spec must not load SciPy

    model = cast("SteadyModel", model_for(plan))  # the spec's checks refuse any other
    prior, seed = model.prior, plan.spec.data.seed
    centre = central_raw_values(prior.transforms)
    solved = plan.training.solved_indices(plan.spec.data.training_rows)[: plan.enrichment]
    row_size = max(model.inputs.size, model.states.size)
    start = 0
    for m, u in plan.training.blocks(solved[-1] + 1, "m", "u"):
        positions = range(start, start + len(m))
        start += len(m)
        indices = [solved[position] for position in positions]
        labels = [f"train sample {index}" for index in indices]
        dm_dw = prior.transforms.derivative(prior.draw(seed, "train", indices))
        dm_dw = np.broadcast_to(dm_dw, m.shape)
        draws = [range(position, plan.enrichment, len(solved)) for position in positions]
        per_sample = max(1, _MAX_BLOCK_VALUES // (len(m) * row_size))
        for first in range(0, len(draws[0]), per_sample):
            # Later samples may have one draw fewer, and so none left.
            parts = [part for own in draws if (part := own[first : first + per_sample])]
            directions = [
                dm_dw[row] * (prior.draw(seed, _STREAM, part) - centre)
                for row, part in enumerate(parts)
            ]
            count = len(parts)
            yield np.concatenate(model.tangents(m[:count], u[:count], directions, labels))
