"""The tasks of a worker process in estimating means: solves, predictions or a middle level.

A *chunk* is a run of consecutive points from one scramble of a Sobol sequence. Each point gives a
sample's random variables w, which are transformed into the PDE's inputs m. The `Sampler` solves for
the *state* (the discrete solution) and the scalar quantities, and has a neural network predict
both.

Each function returns a *tally*, a dictionary of arrays that is stored as a file. In a tally, `true`
holds solved quantities and `control` predicted ones, both with the shape (samples, quantities).
"""

from collections.abc import Iterator
from itertools import batched

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.inputs.random_streams import generator
from reprolab.questions.propagation import failures, tallies
from reprolab.questions.propagation.control_variates import BATCH_SIZE
from reprolab.questions.propagation.sampler import MiddleKind, Sampler
from reprolab.questions.propagation.tallies import Tally
from reprolab.sampling.draws import point_blocks
from reprolab.sampling.scrambles import SCRAMBLES, Chunk
from reprolab.study.samples.failures import FailedSample

_DRAW_COST_PER_VALUE = 0.2  # nominal microseconds to draw one entry of m; a rough choice


def solve_chunk(chunk: Chunk, sampler: Sampler) -> Tally:
    """Solve and predict a chunk. Return `true`, `control`, and sums of powers of the states.

    A sample with no solution is replaced by a fresh draw, as `failures.py` explains. `replaced`
    marks those samples, and `failures` describes every draw that failed.
    """
    latent = sampler.draws.latent  # draws Gaussian vectors, which its `raw_values` maps to w
    total: Tally = {}
    failed: list[FailedSample] = []
    batches = _random_variables(chunk, sampler, "propagation")
    for w, points in zip(batches, batched(chunk.points, BATCH_SIZE), strict=True):
        labels = [
            f"propagation sample {SCRAMBLES * point + chunk.scramble} (seed {sampler.seed})"
            for point in points
        ]
        states, values, unsolved = sampler.solve(w, labels)
        predicted_states, control = sampler.predict(w)
        open_rows = list(unsolved)  # the rows that still lack a solution; `unsolved` is by row
        replaced = np.isin(np.arange(len(w)), open_rows)
        # The last key, 2, separates the replacements' random numbers from those of the first draws.
        random = generator(sampler.seed, "propagation", chunk.scramble, points[0], 2)
        while open_rows:
            failed += unsolved.values()
            solved_count = points[-1] + 1 - chunk.points.start - len(open_rows)
            attempts = solved_count + len(failed)
            failures.check_chunk(sampler.model.max_failure_fraction, failed, attempts)
            fresh = latent.raw_values(latent.draw(random, len(open_rows)))
            fresh_labels = [f"a replacement of {labels[row]}" for row in open_rows]
            states[open_rows], values[open_rows], unsolved = sampler.solve(fresh, fresh_labels)
            open_rows = [open_rows[index] for index in unsolved]
        tally = tallies.tally_solves(values, control, states, predicted_states)
        total = tallies.merge([total, tally | {"replaced": replaced}])
    return total | {"failures": failures.to_array(failed)}


def predict_chunk(chunk: Chunk, sampler: Sampler) -> Tally:
    """Predict a chunk of samples that are never solved, for the control variate's distribution.

    Return their `count`, and in `fields` the sums of the predicted states and of their squares.
    `tally_control_values` adds sums of powers of the quantities, and how many lie below each of the
    fixed thresholds `edges`.
    """
    control = sampler.control  # runs the network on Gaussian rows of its own, in place of w
    total: Tally = {}
    for block in point_blocks(
        chunk, sampler.seed, "control", control.dimensions, control.batch_size
    ):
        state_sums, values = sampler.predict_rows(control.draw_rows(*block))
        of_states = {"fields": state_sums, "count": np.array(len(values))}
        of_quantities = tallies.tally_control_values(values, sampler.calibration["edges"])
        total = tallies.merge([total, of_states, of_quantities])
    return total


def approximate_chunk(kind: MiddleKind, stream: str, chunk: Chunk, sampler: Sampler) -> Tally:
    """Evaluate a chunk with a model of middle fidelity, and predict it. A failure gives NaN.

    The random `stream` "propagation" gives the same samples as `solve_chunk`.
    """
    middle_model = sampler.middle_model(kind)
    batches = []
    for w in _random_variables(chunk, sampler, stream):
        values = middle_model.evaluate(sampler.model.prior.transforms.apply(w))
        _, control = sampler.predict(w)
        batches.append({"true": values, "control": control})
    return tallies.merge(batches)


def approximate_at(kind: MiddleKind, w: Array, sampler: Sampler) -> Tally:
    """Evaluate given samples with a model of middle fidelity, and add the nominal `cost` of one.

    The tally is empty if there is no such model, as when the problem does not fit a coarser mesh.
    """
    model = sampler.model
    try:
        middle_model = sampler.middle_model(kind)
    except InputError:
        return {}
    values = np.zeros((0, len(model.quantity_names)))
    if len(w):
        values = middle_model.evaluate(model.prior.transforms.apply(w))
    cost = middle_model.solve_cost + _DRAW_COST_PER_VALUE * model.inputs.size
    return {"true": values, "cost": np.array(cost)}


def _random_variables(chunk: Chunk, sampler: Sampler, stream: str) -> Iterator[Array]:
    """Yield the chunk's w in batches."""
    draws = sampler.draws
    # A block is a batch of Sobol points as standard normals, with a generator for other variables.
    # `rows` completes them to Gaussian vectors, and `raw_values` maps those to w.
    for block in point_blocks(chunk, sampler.seed, stream, draws.dimensions, BATCH_SIZE):
        yield draws.latent.raw_values(draws.rows(*block))
