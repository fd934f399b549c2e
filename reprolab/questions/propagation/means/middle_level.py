"""Uses a model of middle fidelity as a control variate for the mean of the PDE solves.

That model is a coarser mesh, or the neural network followed by its reduced corrector. Both
approximate the PDE's own equations, and either is called the *middle* model here.

This is a multifidelity estimator with up to three levels (compare Peherstorfer, Willcox and
Gunzburger, SIAM Journal on Scientific Computing, 2016). Every ordinary, *fine* solve is repeated
with the middle model. Many more samples of that model give its mean, with the network's predictions
as their control variate if there is a network.

The *pilot* is the first round of fine solves, and *probes* are extra solves at deliberately rare
inputs. Arrays of values have the shape (samples, quantities). In stored samples, "true" has the
values from solves and "control" those from the network. A `Level` is the count and the cost of one
kind of sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation.allocation import Level
from reprolab.questions.propagation.means import chunks
from reprolab.questions.propagation.means.corrections import untested_correction
from reprolab.questions.propagation.means.estimators import QuantityEstimator
from reprolab.questions.propagation.means.low_fidelity import distributions_from_values
from reprolab.questions.propagation.means.sample_size import (
    SampleSizes,
    cheapest_sample_sizes,
    control_residuals,
)
from reprolab.questions.propagation.sample_cache import ChunkedSamples, SampleCache
from reprolab.questions.propagation.sampler import MiddleKind
from reprolab.questions.propagation.tallies import Tally, choose_edges, clip_outliers
from reprolab.sampling.scrambles import VarianceForecast

# For progress bars: each kind of model, and its samples.
_TITLES = {"coarser": "a coarser mesh", "reduced": "the reduced corrector"}
SAMPLE_NOUNS = {"coarser": "coarser solves", "reduced": "corrected predictions"}


@dataclass(frozen=True)
class MiddleLevel:
    """The result of a first trial of a middle model."""

    kind: MiddleKind
    relative_cost: float  # of one of its samples, over that of a fine solve
    probe_values: Array  # of the probes, from the middle model
    pilot_values: Array  # of the pilot, from the middle model

    def sample_sizes(
        self,
        values: Array,
        network_values: Array,
        half_widths: Array,
        forecasts: Sequence[VarianceForecast | None] = (),
    ) -> SampleSizes:
        """Forecast the solves for these half-widths, with this level only if it saves time.

        `values` are the fine solves so far, which begin with the pilot, and `network_values` the
        predictions at the same samples. `half_widths` are the goals for the means' confidence
        intervals. `forecasts` give each mean's expected variance at a much larger count of samples.
        """
        # `control_residuals(a, b)` is a less its fitted multiple of b, column by column.
        residuals = control_residuals(values, network_values)
        between_models = control_residuals(values[: len(self.pilot_values)], self.pilot_values)
        return cheapest_sample_sizes(
            residuals, between_models, half_widths, self.relative_cost, forecasts
        )

    def samples(self, cache: SampleCache, fine: Level, middle: Level) -> list[ChunkedSamples]:
        """Return the middle samples that are paired with the fine ones, and then the extra ones."""
        paired = _paired_samples(cache, self.kind, replace(fine, cost=middle.cost))
        approximate = partial(chunks.approximate_chunk, self.kind, "coarser")
        return [paired, ChunkedSamples(cache, self.kind, approximate, middle)]

    def use_as_control(
        self, estimators: list[QuantityEstimator], paired: ChunkedSamples, extra: ChunkedSamples
    ) -> list[QuantityEstimator]:
        """Return estimators whose control is the middle model, whose own control is the network.

        `paired` and `extra` come from `samples`. Where the middle model has failed, a typical
        value stands in. That is still a fixed function of the inputs, and so a valid control.
        """
        edges = choose_edges(self.pilot_values)  # of bins; values are clipped to the outermost
        extra_values, extra_control = extra.per_sample("true", "control")
        extra_values = clip_outliers(extra_values, edges)
        probe_values = clip_outliers(self.probe_values, edges)
        paired_values = clip_outliers(paired.per_sample("true")[0], edges)
        distributions = distributions_from_values(extra_values, edges)
        result = []
        for column, estimator in enumerate(estimators):
            middle = QuantityEstimator(
                values=extra_values[:, column],
                control=extra_control[:, column],
                control_distribution=estimator.control_distribution,
                probes=replace(estimator.probes, values=probe_values[:, column]),
            )
            untested = 0.0
            if self.kind == "reduced":
                tested = paired_values[:, column] - estimator.control
                untested = untested_correction(tested, middle.values - middle.control)
            fine = replace(
                estimator,
                control=paired_values[:, column],
                control_distribution=distributions[column],
                probes=replace(estimator.probes, control=probe_values[:, column]),
                middle=middle,
                untested_correction=untested,
            )
            result.append(fine)
        return result


def try_middle_level(
    cache: SampleCache, kind: MiddleKind, pilot: Level, probe_variables: Array
) -> MiddleLevel | None:
    """Evaluate the probes and the pilot with a middle model.

    `probe_variables` are the probes' random variables, before the transforms to the PDE's inputs.
    Return None if there is no such model, or if it has no solution for a sample of the pilot.
    """
    probes = approximate_probes(cache, kind, probe_variables)
    if not probes:
        return None
    paired = _paired_samples(cache, kind, pilot)
    cache.complete(f"trying {_TITLES[kind]}", paired.pieces)
    (pilot_values,) = paired.per_sample("true")
    if not np.isfinite(pilot_values).all():
        return None
    return MiddleLevel(kind, float(probes["cost"]) / pilot.cost, probes["true"], pilot_values)


def approximate_probes(cache: SampleCache, kind: MiddleKind, probe_variables: Array) -> Tally:
    """Return a middle model's values at the probes (`true`), and the `cost` of one sample."""
    approximate = partial(chunks.approximate_at, kind, probe_variables)
    return cache.run(f"trying {_TITLES[kind]}", f"{kind}-probes", approximate)


def _paired_samples(cache: SampleCache, kind: MiddleKind, level: Level) -> ChunkedSamples:
    # The random stream "propagation" gives the same samples as the fine solves, unlike "coarser".
    approximate = partial(chunks.approximate_chunk, kind, "propagation")
    return ChunkedSamples(cache, f"{kind}-beside", approximate, level)
