"""A worker's part in estimating Sobol indices: one chunk of rows of the pick-freeze design.

A *factor* is an input, one of an input's values, or a group of correlated inputs. With d factors, a
*row* has d + 2 samples: two independent ones, A and B, and then A with each factor in turn taken
from B (Saltelli and others, Computer Physics Communications, 2010). Each row comes from one point
of a scrambled Sobol sequence, and a *chunk* is a run of consecutive points.

Factors are swapped in the Gaussian latent vector from which the inputs are computed, where they are
independent. A `Factor` lists pairs of an input's name and a slice of its values. A `Sampler` solves
the PDE and evaluates the network, and a `Tally` is a dict of arrays.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import batched

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation import failures, tallies
from reprolab.questions.propagation.control_variates import BATCH_SIZE
from reprolab.questions.propagation.sampler import Sampler
from reprolab.questions.propagation.section import Factor
from reprolab.questions.propagation.tallies import Tally
from reprolab.sampling.draws import point_blocks
from reprolab.sampling.scrambles import SCRAMBLES, Chunk
from reprolab.study.samples.failures import FailedSample


def solve_chunk(factors: list[Factor], chunk: Chunk, sampler: Sampler) -> Tally:
    """Return the solved (`true`) and the predicted (`control`) quantities, and any `failures`.

    Both arrays have the shape (rows, d + 2, quantities). The predictions are a neural network's.
    """
    batches = []
    failed: list[FailedSample] = []
    for labels, w in _labelled_batches(factors, "sensitivity", chunk, sampler):
        _, values, unsolved = sampler.solve(w, labels)
        _, control = sampler.predict(w)
        batches.append({"true": values, "control": control})
        failed += unsolved.values()
    return _by_row(batches, chunk) | {"failures": failures.to_array(failed)}


def correct_chunk(factors: list[Factor], stream: str, chunk: Chunk, sampler: Sampler) -> Tally:
    """Do as `solve_chunk`, with the network and its reduced corrector in place of the solves.

    The random `stream` "sensitivity" gives the same rows as `solve_chunk`. A failure gives NaN.
    """
    corrected = sampler.middle_model("reduced")
    batches = []
    for _, w in _labelled_batches(factors, stream, chunk, sampler):
        values = corrected.evaluate(sampler.model.prior.transforms.apply(w))
        _, control = sampler.predict(w)
        batches.append({"true": values, "control": control})
    return _by_row(batches, chunk)


def _labelled_batches(
    factors: list[Factor], stream: str, chunk: Chunk, sampler: Sampler
) -> Iterator[tuple[list[str], Array]]:
    """Yield the chunk's samples in batches: their labels, and their inputs before any transform."""
    draws = sampler.draws

    def labelled_samples() -> Iterator[tuple[str, Array]]:
        """Yield one sample at a time, since a whole row of large inputs may not fit in memory."""
        # A block is a pair: standard normal points (here 1), and a generator for further variables.
        # A point has the dimensions of both A and B.
        blocks = point_blocks(chunk, sampler.seed, stream, 2 * draws.dimensions, 1)
        for point, block in zip(chunk.points, blocks, strict=True):
            label = f"sensitivity row {SCRAMBLES * point + chunk.scramble} (seed {sampler.seed})"
            # `draws.rows` maps points to latent vectors. Its "rows" are single samples.
            for (sample,) in _pick_freeze(factors, draws.rows, draws.spans, *block):
                yield label, sample

    for batch in batched(labelled_samples(), BATCH_SIZE):
        labels, samples = zip(*batch, strict=True)
        yield list(labels), draws.latent.raw_values(np.array(samples))


def _by_row(batches: list[Tally], chunk: Chunk) -> Tally:
    """Concatenate the batches' arrays, and reshape them to (rows, d + 2, quantities)."""
    return {
        key: array.reshape(len(chunk.points), -1, array.shape[1])
        for key, array in tallies.merge(batches).items()
    }


def predict_chunk(factors: list[Factor], chunk: Chunk, sampler: Sampler) -> Tally:
    """Predict rows that are never solved, and return their `count` and the sum of their `terms`."""
    control = sampler.control  # the network, with a faster way of drawing its samples
    dimensions = 2 * control.dimensions
    blocks = point_blocks(
        chunk, sampler.seed, "sensitivity control", dimensions, control.batch_size
    )
    sums = np.zeros(())
    for block in blocks:
        samples = _pick_freeze(factors, control.draw_rows, control.spans, *block)
        # The second result of `predict_rows` is the quantities, as (samples, quantities).
        values = np.stack([sampler.predict_rows(batch)[1] for batch in samples], axis=1)
        sums = sums + variance_terms(values).sum(axis=0)
    return {"terms": sums, "count": np.array(len(chunk.points))}


def variance_terms(values: Array) -> Array:
    """Map values of the shape (rows, d + 2, ...) to terms of the shape (rows, 1 + 2 d, ...).

    The terms' means over the rows estimate the variance, each factor's first-order part of it, and
    each factor's total part (Jansen, Computer Physics Communications, 1999). Only differences of
    values enter, so a large offset costs no digits.
    """
    a, b, mixed = values[:, :1], values[:, 1:2], values[:, 2:]
    variance = (a - b) ** 2 / 2
    first_order = (mixed - a) * ((b - a) + (b - mixed)) / 2  # ((b - a)^2 - (b - mixed)^2) / 2
    total = (mixed - a) ** 2 / 2
    return np.concatenate([variance, first_order, total], axis=1)


def _pick_freeze(
    factors: Iterable[Factor],
    draw: Callable[[Array, np.random.Generator], Array],
    spans: Mapping[str, slice],
    normals: Array,
    random: np.random.Generator,
) -> Iterator[Array]:
    """Yield A, B and each mixed sample, for a batch of standard normal points.

    `draw` maps points to samples, in which `spans` gives each input's columns. It takes from
    `random` any variables beyond the points' dimensions. A and B take alternate coordinates of a
    point, because the first coordinates are the best distributed.
    """
    a = draw(normals[:, 0::2], random)
    b = draw(normals[:, 1::2], random)
    yield a
    yield b
    for factor in factors:
        mixed = a.copy()
        for name, entries in factor:
            mixed[:, spans[name]][:, entries] = b[:, spans[name]][:, entries]
        yield mixed
