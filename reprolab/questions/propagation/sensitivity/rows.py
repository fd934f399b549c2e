"""The rows from which Sobol indices are estimated, on each level of fidelity.

`procedure.py` defines the terms, and decides how many rows each level gets.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation.allocation import (
    Level,
)
from reprolab.questions.propagation.means.estimators import QuantityEstimator
from reprolab.questions.propagation.means.middle_level import approximate_probes
from reprolab.questions.propagation.means.sample_size import (
    cheapest_sample_sizes,
    control_residuals,
)
from reprolab.questions.propagation.sample_cache import ChunkedSamples, SampleCache
from reprolab.questions.propagation.section import PILOT_ROWS, Factor
from reprolab.questions.propagation.sensitivity import chunks
from reprolab.questions.propagation.sensitivity.estimators import (
    CorrectedRows,
    SobolEstimator,
    SobolIndex,
)
from reprolab.questions.propagation.tail_corrections import TailProbes
from reprolab.questions.propagation.tallies import Tally, choose_edges, clip_outliers
from reprolab.sampling.scrambles import SCRAMBLES
from reprolab.study.samples.failures import FailedSample

type Indices = dict[str, list[SobolIndex]]  # by quantity: the first-order ones, then the totals

PILOT_CHUNK = PILOT_ROWS // SCRAMBLES  # the first round's rows in each Sobol scramble


class NoSolution(Exception):
    """Ends the sampling when a row has a sample with no solution."""

    def __init__(self, failed: list[FailedSample], solves: int) -> None:
        self.failed = failed
        self.solves = solves


class RowSampling:
    """The rows of all levels, and the estimators that they give."""

    def __init__(
        self,
        cache: SampleCache,
        factors: list[Factor],
        quantities: Mapping[str, QuantityEstimator],
        probes: Sequence[TailProbes],
        probe_variables: Array,
    ) -> None:
        self._cache = cache
        self._factors = factors
        self._quantities = quantities
        self._probes = probes
        self._probe_variables = probe_variables

    def indices(self, levels: Sequence[Level]) -> Indices:
        """Complete the rows of one round, and estimate the indices."""
        names = list(self._quantities)
        estimators = self._estimators(levels)
        return {names[column]: estimator.indices() for column, estimator in estimators.items()}

    def with_middle_level(self, levels: list[Level], goal: float) -> list[Level]:
        """Add corrected rows to the first round's levels, if they are forecast to save time."""
        solves, predictions = levels
        estimators = self._estimators(levels)
        widest = max(index.half_width for each in estimators.values() for index in each.indices())
        if not goal < widest < np.inf or solves.count == solves.max_count:
            return levels
        cost = (len(self._factors) + 2) * float(self._corrected_probes()["cost"])
        paired = self._corrected("sensitivity", replace(solves, cost=cost))["true"]
        if not np.isfinite(paired).all():
            return levels

        # Each array has the linearized error of every index in each row.
        solved, predicted, corrected = np.concatenate(
            [
                [each.row_errors(rows) for rows in (each.values, each.control, paired[..., column])]
                for column, each in estimators.items()
            ],
            axis=2,
        )
        sizes = cheapest_sample_sizes(
            control_residuals(solved, predicted),
            control_residuals(solved, corrected),
            np.full(solved.shape[1], goal),
            cost / solves.cost,
            first_chunk=PILOT_CHUNK,
        )
        if not sizes.middle:
            return levels
        # The corrected rows may cost as much again as the budget.
        middle = Level.initial(cost, PILOT_CHUNK, int(solves.max_count * solves.cost / cost))
        return [replace(solves, cost=solves.cost + cost), predictions, middle.enlarged(4)]

    def _estimators(self, levels: Sequence[Level]) -> dict[int, SobolEstimator]:
        """Return an estimator for each quantity that is not constant, by its column."""
        cache, factors = self._cache, self._factors
        solve = partial(chunks.solve_chunk, factors)
        predict = partial(chunks.predict_chunk, factors)
        solves = ChunkedSamples(cache, "sensitivity-solves", solve, levels[0])
        predictions = ChunkedSamples(cache, "sensitivity-predictions", predict, levels[1])
        solve_count = (len(factors) + 2) * levels[0].count
        # This computes the chunks (`pieces`) that are not stored yet, under this progress title.
        cache.complete(f"sensitivity, {solve_count:,} solves", solves.pieces + predictions.pieces)
        if failed := solves.failed_samples():
            raise NoSolution(failed, solve_count)

        # The solved and the predicted quantities, both of shape (rows, d + 2, quantities).
        values, control = solves.per_sample("true", "control")
        # `terms` sums, over predicted rows, the estimators of the variance and of the numerators of
        # the d first-order and d total indices. Without a network, a scramble has a row of zeros.
        zeros = np.zeros((1 + 2 * len(factors), len(self._quantities)))
        scrambles = [
            predictions.scramble_sums(scramble, "terms", "count")
            or {"terms": zeros, "count": np.array(1)}
            for scramble in range(SCRAMBLES)
        ]
        control_sums = np.array([tally["terms"] for tally in scrambles])
        control_counts = np.array([tally["count"] for tally in scrambles])
        corrected = self._middle_level(levels) if len(levels) > 2 else None
        return {
            column: SobolEstimator(
                values=values[..., column],
                control=control[..., column],
                control_sums=control_sums[..., column],
                control_counts=control_counts,
                probes=self._probes[column],
                is_abrupt=quantity.is_abrupt,  # whether it may have a jump or a kink
                corrected=corrected[column] if corrected else None,
            )
            for column, quantity in enumerate(self._quantities.values())
            if not quantity.is_constant
        }

    def _middle_level(self, levels: Sequence[Level]) -> list[CorrectedRows]:
        """Return each quantity's corrected rows.

        Where a sample has no solution, a typical value stands in. That is still a fixed function
        of the inputs, and so a valid control.
        """
        solves, _, middle = levels
        paired = self._corrected("sensitivity", replace(solves, cost=middle.cost))["true"]
        extra = self._corrected("sensitivity corrected", middle)
        edges = choose_edges(np.concatenate(paired[:PILOT_ROWS]))
        arrays = (
            clip_outliers(paired, edges),
            clip_outliers(extra["true"], edges),
            extra["control"],
            clip_outliers(self._corrected_probes()["true"], edges),
        )
        return [CorrectedRows(*(a[..., column] for a in arrays)) for column in range(len(edges))]

    def _corrected(self, stream: str, level: Level) -> Tally:
        """Return rows of a random stream as corrected (`true`) and as predicted (`control`)."""
        correct = partial(chunks.correct_chunk, self._factors, stream)
        rows = ChunkedSamples(self._cache, f"reduced-{stream.replace(' ', '-')}", correct, level)
        count = (len(self._factors) + 2) * level.count
        self._cache.complete(f"sensitivity, {count:,} corrected predictions", rows.pieces)
        return dict(zip(("true", "control"), rows.per_sample("true", "control"), strict=True))

    def _corrected_probes(self) -> Tally:
        return approximate_probes(self._cache, "reduced", self._probe_variables)
