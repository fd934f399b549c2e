"""Sampling for the means of quantities under random inputs, in rounds of growing size.

The *goal* is the relative half-width that the user asks of each mean's confidence interval.

The *pilot* is a first small round of PDE solves. It is followed by a measurement of each quantity's
numerical noise, and by *probes*, which are extra solves at deliberately rare inputs. The control
variate is the neural network, if there is one, or a *middle level* where that saves time: a coarser
mesh, or the network followed by its reduced corrector.

A *level* is one kind of sample, with the cost of one sample and the current and largest counts.
The levels are, in this order: solves, predictions of the network, and the middle level if it is
used. Costs are *nominal* microseconds, estimated from problem sizes. Stored samples have
their solved quantities under the key `true`, and the predicted ones under `control`.

Samples come from several independent *scrambles* of a Sobol sequence, in *chunks* of consecutive
points. The `cache` computes each *piece* of work once, and stores its result as a *tally*, which is
a dictionary of arrays. A *quantity* is a scalar of the PDE's solution.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation import failures
from reprolab.questions.propagation.allocation import CostModel, Level
from reprolab.questions.propagation.means import chunks
from reprolab.questions.propagation.means.estimators import QuantityEstimator
from reprolab.questions.propagation.means.fields import field_statistics
from reprolab.questions.propagation.means.low_fidelity import (
    ControlDistribution,
    distributions_from_tallies,
    distributions_from_values,
)
from reprolab.questions.propagation.means.middle_level import (
    SAMPLE_NOUNS,
    MiddleLevel,
    try_middle_level,
)
from reprolab.questions.propagation.means.probes import solve_probes
from reprolab.questions.propagation.means.rounds import PILOT_CHUNK, MeansResult, sample_until_goal
from reprolab.questions.propagation.means.sample_size import required_samples
from reprolab.questions.propagation.problem import PropagationProblem
from reprolab.questions.propagation.sample_cache import ChunkedSamples, SampleCache
from reprolab.questions.propagation.scales import denoise, measure_scales, quantity_scales
from reprolab.questions.propagation.tail_corrections import TailProbes
from reprolab.questions.propagation.tallies import Tally
from reprolab.sampling.scrambles import SCRAMBLES
from reprolab.study.samples.failures import FailedSample

# A coarser mesh is tried only if a solve costs this many nominal microseconds, and this many solves
# would be needed with no control variate. Both are choices: a cheaper study has little to gain
# from building a second model.
_MIN_SOLVE_COST_FOR_COARSE = 3000
_MIN_SOLVES_FOR_COARSE = 1024


class MeansSampling:
    """The samples for the means. Creating it solves the pilot and the probes.

    `edges`, of shape (quantities, edges), holds the thresholds below which predictions are counted,
    which gives their cumulative distribution.
    """

    def __init__(
        self, cache: SampleCache, problem: PropagationProblem, costs: CostModel, edges: Array
    ) -> None:
        self._cache = cache
        self._problem = problem
        self._settings = problem.settings
        self._costs = costs
        self._edges = edges
        self._coarser_mesh: MiddleLevel | None = None  # once it has been tried
        self._middle: MiddleLevel | None = None  # the one that is used

        level = Level.initial(costs.solve, PILOT_CHUNK, self._settings.max_solves)
        pilot = ChunkedSamples(cache, "solves", chunks.solve_chunk, level)
        cache.complete("first solves", pilot.pieces)
        self._check_failures(pilot, level)
        (values,) = pilot.per_sample("true")
        measurements = cache.run("measuring offsets and noise", "scales", measure_scales)
        # A quantity's scale holds its numerical noise and its offset, which is its value at a
        # uniform solution. `denoise` uses it to remove the noise from a quantity that is constant.
        self._scales = quantity_scales(measurements, values)
        self._probe_work = cache.piece(
            f"probes-{level.count}", partial(solve_probes, denoise(self._scales, values))
        )
        cache.complete("solving at rare inputs", [self._probe_work])
        self.probes = self._probes_by_quantity()

    def run(self, budget: int) -> MeansResult:
        """Sample until the means meet their goal, or `budget` solves are spent."""
        settings, costs = self._settings, self._costs
        max_predictions = settings.max_predictions if self._problem.has_network else 0
        solves = Level.initial(costs.solve, PILOT_CHUNK, budget)
        predictions = Level.initial(costs.prediction, costs.predictions_per_chunk, max_predictions)
        levels = [solves, predictions]
        self._middle = self._choose_middle_level(levels) if settings.has_mean_goal else None
        if self._middle:
            middle_cost = self._middle.relative_cost * costs.solve
            # The middle samples may cost as much again as the budget. They start with about four
            # times as many samples as the pilot.
            max_middle = int(budget * costs.solve / middle_cost)
            middle = Level.initial(middle_cost, PILOT_CHUNK, max_middle).enlarged(4)
            levels = [replace(solves, cost=costs.solve + middle_cost), predictions, middle]
        result = sample_until_goal(
            settings.mean_goal, levels, self._estimate, lambda: not self._are_failures_allowed
        )
        _, attempts = self.failure_counts
        failures.check_at_end(self._problem.max_failure_fraction, self.failed_samples, attempts)
        return replace(result, middle_kind=self._middle.kind if self._middle else None)

    def field_statistics(self, levels: Sequence[Level]) -> dict[str, Array]:
        """Return the statistics of the whole PDE solution, from the samples of completed levels."""
        solves, predictions, *_ = self._samples(levels)

        def tallies_of(scramble: int) -> tuple[Tally, Tally]:
            # These are sums over `count` samples, for each entry of the solution: `fields` for the
            # mean and the variance, and `fourths` of fourth powers (see `tallies.tally_solves`).
            solved = solves.scramble_sums(scramble, "count", "fields", "fourths")
            predicted = predictions.scramble_sums(scramble, "count", "fields")
            if not predicted:  # without a network, a single prediction of 0 stands in
                predicted = {"count": np.array(1), "fields": np.zeros_like(solved["fourths"])}
            return solved, predicted

        scrambles = map(tallies_of, range(SCRAMBLES))
        return field_statistics(scrambles, self.read_probes(), self._problem.state_may_jump)

    def cost_without_network(self, result: MeansResult) -> tuple[int, float]:
        """Forecast the solves that would meet the goal, or else match `result`, with no network.

        The second number is the cost of the coarser solves that go with them, in fine solves.
        """
        if not self._settings.has_mean_goal:
            return result.levels[0].count, 0
        goal, estimators = self._settings.relative_error, result.estimators
        values = np.column_stack([estimator.values for estimator in estimators])
        # `reference_size` is the denominator of a mean's relative error, at most |mean|.
        half_widths = [
            max(estimator.mean().half_width, goal * estimator.reference_size)
            for estimator in estimators
        ]
        # Each is a large count of solves and the variance of their mean, or None if unknown.
        forecasts = [estimator.forecast_without_network for estimator in estimators]
        coarser_mesh = self._coarser_mesh
        if not coarser_mesh:
            return required_samples(values, half_widths, forecasts), 0
        no_control = np.zeros_like(values)
        sizes = coarser_mesh.sample_sizes(values, no_control, np.array(half_widths), forecasts)
        return sizes.fine, sizes.cost(coarser_mesh.relative_cost) - sizes.fine

    def read_probes(self, *keys: str) -> Tally:
        """Return these arrays of `solve_probes`, or all of them."""
        return self._cache.read(self._probe_work, *keys)

    def failed_probes(self) -> list[FailedSample]:
        return failures.from_array(self.read_probes("failures")["failures"])

    def _probes_by_quantity(self) -> list[TailProbes]:
        # `shares` is the probability that each probe stands for, and `families` gives the probes
        # of one tail the same number. A switch is a `where`, `min`, `max` or `sign` in the user's
        # expressions, and the state is the PDE's solution.
        stored = self.read_probes("shares", "families", "true", "control")
        values = denoise(self._scales, stored["true"])
        return [
            TailProbes(
                may_switch=switches.may_switch,
                switches_on_state=switches.switches_on_state,
                probabilities=stored["shares"],
                values=values[:, column],
                control=stored["control"][:, column],
                families=stored["families"],
            )
            for column, switches in enumerate(self._problem.quantities.values())
        ]

    def _samples(self, levels: Sequence[Level]) -> list[ChunkedSamples]:
        """Return the solves and the predictions.

        A third level adds middle samples at the same inputs as the solves, and then at new inputs.
        """
        samples = [
            ChunkedSamples(self._cache, "solves", chunks.solve_chunk, levels[0]),
            ChunkedSamples(self._cache, "predictions", chunks.predict_chunk, levels[1]),
        ]
        if self._middle:
            samples += self._middle.samples(self._cache, levels[0], levels[2])
        return samples

    def _estimate(self, levels: Sequence[Level]) -> list[QuantityEstimator]:
        """Complete the samples of one round, and return an estimator for each quantity."""
        samples = self._samples(levels)
        middle_noun = SAMPLE_NOUNS[self._middle.kind] if self._middle else ""
        nouns = zip(levels, ("solves", "predictions", middle_noun), strict=False)
        title = ", ".join(f"{level.count:,} {noun}" for level, noun in nouns if level.count)
        self._cache.complete(title, [piece for kind in samples for piece in kind.pieces])

        solves, predictions, *middle_samples = samples
        self._check_failures(solves, levels[0])
        # `replaced` marks the samples that were drawn again because they had no solution.
        values, control, replaced = solves.per_sample("true", "control", "replaced")
        values = denoise(self._scales, values)
        estimators = [
            QuantityEstimator(
                values=values[:, column],
                control=control[:, column],
                control_distribution=distribution,
                probes=self.probes[column],
                scale=self._scales[column],
                replaced=replaced,
            )
            for column, distribution in enumerate(self._control_distributions(predictions))
        ]
        return (
            self._middle.use_as_control(estimators, *middle_samples) if self._middle else estimators
        )

    def _control_distributions(self, predictions: ChunkedSamples) -> list[ControlDistribution]:
        if not predictions.pieces:  # without a network, the control is 0
            return distributions_from_values(np.zeros((SCRAMBLES, len(self._edges))), self._edges)
        # `powers` sums the powers 0 to 4 of the predictions, and `below` counts them at each edge.
        scrambles = [
            predictions.scramble_sums(scramble, "powers", "below") for scramble in range(SCRAMBLES)
        ]
        return distributions_from_tallies(scrambles, self._edges)

    def _check_failures(self, solves: ChunkedSamples, level: Level) -> None:
        """Record the samples with no solution, and raise a SolveError if clearly too many fail."""
        self.failed_samples = solves.failed_samples()
        attempts = level.count + len(self.failed_samples)
        self.failure_counts = len(self.failed_samples), attempts
        self._are_failures_allowed = failures.check_round(
            self._problem.max_failure_fraction, self.failed_samples, attempts
        )

    def _choose_middle_level(self, levels: list[Level]) -> MiddleLevel | None:
        """Try middle levels if the means will be expensive, and return the best one that pays."""
        solves = levels[0]
        may_coarsen = (
            self._costs.solve >= _MIN_SOLVE_COST_FOR_COARSE
            and solves.max_count >= _MIN_SOLVES_FOR_COARSE
        )
        may_correct = self._problem.has_reduced_corrector and solves.max_count > solves.count
        if not (may_coarsen or may_correct):
            return None
        pilot = self._estimate(levels)
        values = np.column_stack([estimator.values for estimator in pilot])
        control = np.column_stack([estimator.control for estimator in pilot])
        goal = self._settings.relative_error
        half_widths = goal * np.array([estimator.reference_size for estimator in pilot])

        # A model is tried on the pilot and on the probes, whose random variables are "w".
        probe_variables = self.read_probes("w")["w"]
        corrector = None
        if may_correct and any(estimator.relative_error > goal for estimator in pilot):
            corrector = try_middle_level(self._cache, "reduced", solves, probe_variables)
        if may_coarsen and required_samples(values, list(half_widths)) >= _MIN_SOLVES_FOR_COARSE:
            self._coarser_mesh = try_middle_level(self._cache, "coarser", solves, probe_variables)

        candidates = []
        for middle in filter(None, (corrector, self._coarser_mesh)):
            sizes = middle.sample_sizes(values, control, half_widths)
            if sizes.middle:
                candidates.append((sizes.cost(middle.relative_cost), middle))
        return min(candidates, key=lambda pair: pair[0])[1] if candidates else None
