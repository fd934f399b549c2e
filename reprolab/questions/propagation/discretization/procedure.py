"""Total intervals: confidence intervals of statistics for the PDE's exact solution.

Sampling gives an interval for the discrete problem. To include the discretization error, a few
samples are solved again on finer meshes and with shorter time steps. `shifts.py` turns their
changes into a `Shift`, an estimate of the exact value less the discrete one, with its uncertainty.

A *refinement* is the stored result for one set of samples (see `_refine`). Like every `Tally`, it
is a dict of arrays. A sample *fails* if its quantity exceeds an event's threshold. Samples are
given by the Gaussian *latent* vectors behind their inputs, one per row, so that a random field can
gain detail on a finer mesh. A `Sampler` holds a worker's model and its random draws, and
`cache.run(title, name, compute)` computes a tally with one, unless it is already stored.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import array_hash
from reprolab.base.files import fingerprint
from reprolab.errors import InputError, SolveError
from reprolab.inputs.random_streams import generator
from reprolab.model.interface import HasFinerModel
from reprolab.questions.propagation.discretization.shifts import (
    Shift,
    bound_change_of_std,
    estimate_shifts,
    shift_of_unusual_samples,
)
from reprolab.questions.propagation.discretization.unusual import (
    UnusualSamples,
    choose_unusual_samples,
)
from reprolab.questions.propagation.means.estimators import QuantityEstimator
from reprolab.questions.propagation.rare.procedure import RareEventResult
from reprolab.questions.propagation.sample_cache import SampleCache
from reprolab.questions.propagation.sampler import Sampler
from reprolab.questions.propagation.tallies import Tally
from reprolab.sampling.draws import point_blocks
from reprolab.sampling.scrambles import Chunk

type Ends = tuple[float, float]

# Pairs of a solve's largest nominal cost (in microseconds, estimated from the problem's size), and
# the number of samples to refine. They are choices: more samples tighten the interval, and each
# costs many ordinary solves.
_SAMPLES_BY_COST = ((50_000, 16), (400_000, 8), (np.inf, 4))


@dataclass(frozen=True)
class TotalIntervals:
    """The ends of the total intervals, or else the `obstacle` that prevented them."""

    means: dict[str, Ends] = field(default_factory=dict)  # by quantity
    # By quantity, bounds on the magnitude of the mean's error from the mesh and from the time step.
    error_bounds: dict[str, Ends] = field(default_factory=dict)
    # The key is a quantity's name and a threshold.
    probabilities: dict[tuple[str, float], Ends] = field(default_factory=dict)
    solves: int = 0  # of refined problems
    used_higher_degree: bool = False  # in place of a finer mesh that would have been too large
    obstacle: str = ""
    stds: dict[str, Ends] = field(default_factory=dict)  # the standard deviations, by quantity


def default_sample_count(solve_cost: float) -> int:
    """Return how many samples to refine, given the nominal microseconds of one ordinary solve."""
    return next(count for max_cost, count in _SAMPLES_BY_COST if solve_cost <= max_cost)


def total_intervals(
    cache: SampleCache,
    quantities: Mapping[str, QuantityEstimator],
    events: Mapping[tuple[str, float], RareEventResult],
    probes: Tally,
    sample_count: int,
) -> TotalIntervals:
    """Refine `sample_count` typical samples, some unusual ones, and failing ones for each event.

    `probes` describes the solves at deliberately rare inputs. The *unusual* samples are some of
    those, and earlier solves far in a quantity's tail. Each stands for a small probability.
    """
    refiner = _Refiner(cache, quantities, sample_count)
    typical = refiner.refine(str(sample_count), partial(_refine_typical, sample_count))
    if "skipped" in typical:
        return TotalIntervals(obstacle=str(typical["skipped"]))
    unusual = choose_unusual_samples(list(quantities.values()), probes)
    unusual_refinement = None
    if len(unusual.probabilities):
        # The key identifies the chosen solves and probes, and names the stored result.
        variables_hash = array_hash(unusual.probe_variables)
        key = fingerprint(unusual.solve_count, unusual.solve_numbers, variables_hash)
        unusual_refinement = refiner.refine(key, partial(_refine_unusual, unusual))

    means, error_bounds, stds = {}, {}, {}
    for column, (name, quantity) in enumerate(quantities.items()):
        mean = quantity.mean()
        of_mesh, of_steps = refiner.shifts(typical, name, mean.half_width)
        std_bound = bound_change_of_std(typical, *refiner.arguments(name, mean.half_width))
        if unusual_refinement:
            arguments = typical, unusual_refinement, unusual.probabilities, column
            of_mesh += shift_of_unusual_samples(*arguments)
            std_bound += shift_of_unusual_samples(*arguments, power=2).bound
        std = quantity.std()
        stds[name] = max(std.low - std_bound, 0), std.high + std_bound
        # `widen` gives the ends of the sampling interval after it has been widened by the shift.
        means[name] = (of_mesh + of_steps).widen(mean.value, mean.half_width)
        error_bounds[name] = of_mesh.bound, of_steps.bound

    probabilities = {}
    for (name, threshold), result in events.items():
        changes = refiner.range_of_changes(typical, name, result)
        if changes is not None:
            ends = _total_probability(result, quantities[name], threshold, *changes)
            probabilities[name, threshold] = ends
    return TotalIntervals(
        means, error_bounds, probabilities, refiner.solves, bool(typical["raised"]), stds=stds
    )


@dataclass
class _Refiner:
    """Obtains refinements from the workers, counts their solves, and evaluates them."""

    cache: SampleCache
    quantities: Mapping[str, QuantityEstimator]
    sample_count: int
    solves: int = 0

    def refine(self, key: str, compute: Callable[[Sampler], Tally]) -> Tally:
        title = f"{self.sample_count} samples on finer meshes"
        refinement = self.cache.run(title, f"finer-{key}", compute)
        if "skipped" not in refinement:
            for changes in refinement["mesh"], refinement["steps"]:
                self.solves += int(np.isfinite(changes[..., 0]).sum())
        return refinement

    def shifts(self, refinement: Tally, name: str, half_width: float) -> tuple[Shift, Shift]:
        """Return a quantity's shifts from the mesh and from the time step.

        Changes that are small beside the sampling error `half_width` are accepted even if they do
        not shrink from one halving of the cells or steps to the next.
        """
        return estimate_shifts(refinement, *self.arguments(name, half_width))

    def arguments(self, name: str, half_width: float) -> tuple[int, float, float, float]:
        """Return the arguments of `estimate_shifts` that follow the refinement."""
        quantity = self.quantities[name]
        # If a `where` or a similar switch depends on the solution, refining may flip it, and the
        # quantity may then jump by its whole range.
        jump = 0.0
        if quantity.probes.switches_on_state:
            jump = float(np.ptp(np.append(quantity.values, quantity.probes.values)))
        column = list(self.quantities).index(name)
        return column, half_width, jump, quantity.scale.max_noise

    def range_of_changes(self, typical: Tally, name: str, result: RareEventResult) -> Ends | None:
        """Return the least and the most that refinement may add to a quantity near its threshold.

        Samples that exceed the threshold are refined for that. The `typical` ones count as well,
        because the mesh may hide a whole region of such samples. None means that refining failed.
        """
        cases = [(typical, self.quantities[name].mean().half_width)]
        samples = result.samples
        # The importance samples are trusted if their weights are even enough.
        if samples.is_trusted and len(result.failing_rows):
            rows = result.typical_failures(self.sample_count, self.cache.sampler.seed)
            failing = self.refine(array_hash(rows), partial(_refine, rows))
            if "skipped" in failing:
                return None
            # Moving the threshold by the usual overshoot changes the probability by about its own
            # size. That converts the probability's half-width into the quantity's units. A margin
            # is a sample's quantity less the threshold.
            overshoot = np.median(samples.margins[samples.margins > 0])
            interval = samples.interval
            cases.append((failing, overshoot * interval.half_width / interval.value))
        # `widen(0, 0)` gives the interval of the shift alone, without any sampling error.
        ends = [
            sum(self.shifts(refinement, name, half_width), Shift()).widen(0, 0)
            for refinement, half_width in cases
        ]
        return np.min(ends), np.max(ends)


def _total_probability(
    result: RareEventResult,
    quantity: QuantityEstimator,
    threshold: float,
    least_change: float,
    most_change: float,
) -> Ends:
    """Return the ends of a probability if the quantity may change by anything in this range."""
    if most_change == np.inf:
        return 0.0, 1.0
    samples = result.samples
    lowered, raised = samples.shifted(least_change), samples.shifted(most_change)
    high = raised.interval.high
    # If the importance samples do not cover the shifted event, use the samples of the mean too.
    if not raised.is_trusted:
        high = max(high, quantity.exceedance(threshold - most_change).high)
    return min(lowered.interval.low, samples.interval.low), max(high, samples.interval.high)


def _refine_typical(count: int, sampler: Sampler) -> Tally:
    draws, model = sampler.draws, sampler.model
    # Take the first Sobol points of scramble 0, with the random numbers that are named "finer".
    (block,) = point_blocks(Chunk(0, range(count)), sampler.seed, "finer", draws.dimensions, count)
    rows = draws.rows(*block)
    if model.max_failure_fraction:  # the fraction of samples that may have no solution
        # The means are conditional on a solution existing, so these samples must be too.
        random = generator(sampler.seed, "finer", 1)
        untested = np.arange(count)
        while failed := model.solve_where_possible(draws.latent.inputs(rows[untested])).failures:
            untested = untested[sorted(failed)]
            rows[untested] = draws.latent.draw(random, len(untested))
    return _refine(rows, sampler)


def _refine_unusual(samples: UnusualSamples, sampler: Sampler) -> Tally:
    return _refine(samples.latent_vectors(sampler), sampler)


def _refine(rows: Array, sampler: Sampler) -> Tally:
    """Return the quantities' `values`, and their changes with the `mesh` and with the `steps`.

    The changes have the shape (halvings, samples, quantities), with NaN for a sample that was left
    out of a halving. `raised` says whether a higher degree stood in for a finer mesh. A refinement
    that is impossible must not stop the study, so its tally holds only the cause, as `skipped`.
    """
    model = sampler.model
    if not isinstance(model, HasFinerModel):
        return {"skipped": np.array("the model has no finer version")}
    try:
        changes = model.changes_on_refinement(rows, generator(sampler.seed, "finer"))
    except (InputError, SolveError) as error:
        return {"skipped": np.array(str(error))}
    if not (np.isfinite(changes.of_mesh[0]).all() and np.isfinite(changes.of_steps).all()):
        return {"skipped": np.array("a quantity is not finite on the finer mesh")}
    return {
        "values": changes.values,
        "mesh": changes.of_mesh,
        "steps": changes.of_steps,
        "raised": np.array(changes.is_enriched),
    }
