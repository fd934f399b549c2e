"""The control that starts from the stored solution whose inputs are nearest to the query's.

A *control* is a method that needs no network. This one needs the solves on which the network was
trained and validated, and nothing else. `m` holds inputs and `u` solutions, one row per sample.

The distance is Euclidean in the random variables w behind the inputs, such as log(Re), or in m if
some transform cannot be inverted. Each named input is divided by its root mean square deviation in
training, so the distance depends on no unit and no offset, and a field counts as much as a scalar.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, ignore_warnings
from reprolab.fields.transforms import Transforms
from reprolab.operators.svd import truncated_svd
from reprolab.questions.accuracy.measuring import state_errors, stream_batches
from reprolab.spec.expressions.transform import is_invertible
from reprolab.study.job import ArraysAndMetadata
from reprolab.study.models import get_or_build, layout_for, model_for
from reprolab.study.networks.bases import Standardization, sample_blocks
from reprolab.study.plan import TrainedCase
from reprolab.study.samples.sample_sets import CHUNK_ROWS

# Longer rows are compared by this many principal components, which the first samples determine.
# Otherwise a search among thousands of fields takes as long as a solve. Both are choices.
_SEARCH_RANK = 64
_ROWS_FOR_COMPONENTS = 256
_MAX_CACHED_INDEXES = 8  # each is a few megabytes, and the networks of a sweep share them


@dataclass(frozen=True)
class _SearchIndex:
    """The stored samples' coordinates, in which the Euclidean distance is the one described."""

    transforms: Transforms | None  # whose inverse gives w, or None if m is compared
    mean: Array
    projection: Array  # (row length, coordinates)
    coordinates: Array  # (stored samples, coordinates)
    squared_norms: Array  # of those coordinates

    @classmethod
    def build(cls, plan: TrainedCase) -> Self:
        transforms = Transforms(plan.spec.distributions, layout_for(plan).inputs)
        if not all(is_invertible(spec.transform) for spec in transforms.specs.values()):
            return cls._fit(plan, None)
        try:
            for samples, count in plan.tests.values():
                for (m,) in samples.blocks(count, "m"):
                    transforms.invert(m)
            return cls._fit(plan, transforms)
        except InputError:  # Stored or shifted inputs may lie outside a transform's range.
            return cls._fit(plan, None)

    @classmethod
    def _fit(cls, plan: TrainedCase, transforms: Transforms | None) -> Self:
        variable = "w" if transforms else "m"
        blocks = sample_blocks(plan, variable)
        scaling = Standardization.fit(plan, variable, blocks)
        if len(scaling.mean) <= _SEARCH_RANK:
            vectors = np.eye(len(scaling.mean))
        else:
            first_rows = scaling.apply(next(iter(blocks()))[:_ROWS_FOR_COMPONENTS])
            _, vectors = truncated_svd(lambda: [first_rows], _SEARCH_RANK)
        projection = np.ascontiguousarray(scaling.in_units(vectors).T)
        coordinates = np.concatenate([(rows - scaling.mean) @ projection for rows in blocks()])
        return cls(transforms, scaling.mean, projection, coordinates, (coordinates**2).sum(axis=1))

    def search(self, m: Array) -> Array:
        """Return the position of each query's nearest sample among the stored ones."""
        rows = self.transforms.invert(m) if self.transforms else m
        queries = (rows - self.mean) @ self.projection
        # A query's own squared norm is the same for all candidates, and is left out.
        return np.asarray(np.argmin(self.squared_norms - 2 * queries @ self.coordinates.T, axis=1))


_indexes: dict[str, _SearchIndex] = {}


class NearestSolution:
    """Maps the inputs of test samples to the solutions of their nearest training samples.

    The solutions that a call reads from disk stay in memory until a call needs others. So a call
    that repeats some of the previous inputs takes the time of the search and the copy alone.
    """

    def __init__(self, plan: TrainedCase) -> None:
        self._samples = plan.training
        count = plan.spec.data.samples
        key = str([plan.training_key, plan.test_key, self._samples.content_hash(count)])
        self._index = get_or_build(
            _indexes, key, lambda: _SearchIndex.build(plan), _MAX_CACHED_INDEXES
        )
        self._sample_numbers = np.array(self._samples.solved_indices(count))
        self._solutions: dict[int, Array] = {}

    def __call__(self, m: Array) -> Array:
        numbers = self._sample_numbers[self._index.search(m)].tolist()
        if not self._solutions.keys() >= set(numbers):
            self._read(set(numbers))
        return np.array([self._solutions[number] for number in numbers])

    def _read(self, numbers: set[int]) -> None:
        chunks = [chunk for _, chunk in self._samples.chunks()]
        self._solutions = {}
        for position in {number // CHUNK_ROWS for number in numbers}:
            for number, u in enumerate(chunks[position].arrays("u")["u"], position * CHUNK_ROWS):
                if number in numbers:
                    self._solutions[number] = u.copy()


def evaluate_control(plan: TrainedCase) -> ArraysAndMetadata:
    """Return each test sample's errors before and after a Newton step from the nearest solution.

    "<stream>.guess" and "<stream>.corrected" have a column for each state. For a steady problem,
    "<stream>.quantities" has the quantities' values after the step.
    """
    model = model_for(plan)
    norm = model.norm(plan.spec.evaluation.norm)
    nearest = NearestSolution(plan)
    columns: dict[str, list[Array]] = defaultdict(list)
    for stream, m, u in stream_batches(plan):
        guesses = nearest(m)
        # A poor control is no reason to warn about the study's results.
        with ignore_warnings(), np.errstate(all="ignore"):
            corrected = model.newton_step(m, guesses, strict=False)
            columns[f"{stream}.guess"].append(state_errors(norm, guesses, u))
            columns[f"{stream}.corrected"].append(state_errors(norm, corrected, u))
            if not plan.spec.time:  # where a quantity may take a solve
                columns[f"{stream}.quantities"].append(model.quantities_at(m, corrected))
    return {name: np.concatenate(blocks) for name, blocks in columns.items()}, {}
