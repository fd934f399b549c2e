"""Solves at chosen inputs, on the workers and within a budget."""

from functools import partial

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import array_hash
from reprolab.errors import quietly
from reprolab.questions.propagation.sampler import Sampler
from reprolab.questions.propagation.store import Request, Store
from reprolab.questions.propagation.tallies import Tally
from reprolab.sampling.directions import arrows_of

NO_SOLUTION = -1  # the column of a quantity that is 1 where the solve fails, and else 0
_ROWS_OF_A_TASK = 16


class Event:
    """That one quantity exceeds a threshold."""

    def __init__(
        self, store: Store, title: str, column: int, threshold: float, budget: int
    ) -> None:
        self.store, self.title, self.column, self.budget = store, title, column, budget
        self.threshold, self.solves = threshold, 0
        self.draws, self.has_met_unsolved = store.sampler.draws, False

    def margins(self, rows: Array) -> Array:
        """Positive where it fails, and NaN where no solve serves."""
        return self._solved(rows, None)["values"] - self.threshold

    def fails(self, row: Array) -> bool:
        return bool(self.margins(row[None])[0] > 0)

    def linearized(self, rows: Array) -> tuple[Array, Array]:
        """With the gradients as arrows. One that does not exist is 0."""
        found = self._solved(rows, self.column)
        arrows = arrows_of(found["gradients"], self.draws.latent.covariance)
        return found["values"] - self.threshold, arrows

    def _solved(self, rows: Array, by: int | None) -> Tally:
        self.solves += len(rows)
        requests = [
            Request(
                f"rare-at-{self.column}-{by}-{array_hash(some)}",
                partial(solve_rows, some, self.column, by),
            )
            for some in np.split(rows, range(_ROWS_OF_A_TASK, len(rows), _ROWS_OF_A_TASK))
        ]
        self.store.complete(f"{self.title}, searching with {self.solves:,} solves", requests)
        found = [self.store.read(request) for request in requests]
        self.has_met_unsolved |= any(np.isnan(tally["values"]).any() for tally in found)
        return {name: np.concatenate([tally[name] for tally in found]) for name in found[0]}


@np.errstate(all="ignore")
def solve_rows(rows: Array, column: int, by: int | None, sampler: Sampler) -> Tally:
    """Return one quantity's `values`, and if `by` is its column, its `gradients`."""
    latent, columns = sampler.draws.latent, [] if by in (None, NO_SOLUTION) else [column]
    with quietly():  # these inputs are far rarer than any that count
        values, gradients = sampler.model.try_measure(latent.inputs(rows), columns)
    if column == NO_SOLUTION:
        unsolved = {"values": np.isnan(values).all(axis=1).astype(float)}
        return unsolved if by is None else unsolved | {"gradients": np.zeros_like(rows)}
    values = np.where(np.isfinite(values[:, column]), values[:, column], np.nan)
    if by is None:
        return {"values": values}
    gradients = latent.pull_back(rows, gradients[0])
    gradients[~np.isfinite(gradients.sum(axis=1) + values)] = 0
    return {"values": values, "gradients": gradients}
