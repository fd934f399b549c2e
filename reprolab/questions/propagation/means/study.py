"""The means' samples: a pilot, the choice of a variate, and then as many as the goal needs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem import coarser_spec
from reprolab.questions.propagation import tallies
from reprolab.questions.propagation.allocation import Costs, Level
from reprolab.questions.propagation.means import cheap, chunks, worth
from reprolab.questions.propagation.means.estimators import Quantity
from reprolab.questions.propagation.means.fields import field_statistics
from reprolab.questions.propagation.means.probes import hints_of
from reprolab.questions.propagation.means.rounds import FIRST_SOLVES, Outcome, propagate
from reprolab.questions.propagation.scrambles import SCRAMBLES
from reprolab.questions.propagation.section import Propagation
from reprolab.questions.propagation.store import Chunked, Request, Store
from reprolab.questions.propagation.tallies import Tally
from reprolab.spec.model import Spec
from reprolab.spec.switches import problem_switches_on_state

# A coarser mesh is tried if a solve costs this much, and so many would be needed with no variate.
_DEAR, _MANY = 3000, 1024


class Means:
    def __init__(self, store: Store, spec: Spec, costs: Costs, edges: Array) -> None:
        self._store, self._spec, self._costs, self._edges = store, spec, costs, edges
        self._settings = spec.section(Propagation)
        first = Level.begun(costs.solve, FIRST_SOLVES, self._settings.max_solves)
        store.complete("first solves", (pilot := Chunked("solves", chunks.solves, first)).requests)
        (true,) = pilot.listed(store, "true")
        self._probes = Request(f"probes-{first.count}", partial(chunks.probes, true))
        store.complete("solving at rare inputs", [self._probes])
        self.hints = hints_of(
            spec, store.read(self._probes, "shares", "families", "true", "control")
        )
        self._coarser: Tally = {}  # at the probes, once it has been tried
        self._pilot = np.zeros(0)  # and at the first solves

    def run(self, budget: int) -> Outcome:
        settings, costs = self._settings, self._costs
        most = settings.max_predictions if self._spec.has_network else 0
        levels = [
            Level.begun(costs.solve, FIRST_SOLVES, budget),
            Level.begun(costs.prediction, costs.first_predictions, most),
        ]
        if not settings.waits_for_means:
            return propagate(math.inf, levels, self.estimate)
        if self._coarser_pays(levels):
            cost = float(self._coarser["cost"])
            coarser = Level.begun(cost, FIRST_SOLVES, int(budget * costs.solve / cost))
            levels = [replace(levels[0], cost=costs.solve + cost), levels[1], coarser.larger(4)]
        return propagate(settings.relative_error, levels, self.estimate)

    def estimate(self, levels: Sequence[Level]) -> list[Quantity]:
        """With the network as the variate, or with the coarser mesh if there is a third level."""
        kinds, store = self._kinds(levels), self._store
        counts = zip(levels, ("solves", "predictions", "coarser solves"), strict=False)
        title = ", ".join(f"{level.count:,} {noun}" for level, noun in counts if level.count)
        store.complete(title, [request for kind in kinds for request in kind.requests])
        true, variates = kinds[0].listed(store, "true", "control")
        if levels[1].count:
            sums = [kinds[1].summed(store, one, "powers", "below") for one in range(SCRAMBLES)]
            predicted = cheap.of_tallies(sums, self._edges)
        else:
            predicted = cheap.of_values(np.zeros((SCRAMBLES, true.shape[1])), self._edges)
        by_network = list(map(Quantity, true.T, variates.T, predicted, self.hints))
        return list(self._by_coarser(by_network, *kinds[2:])) if kinds[2:] else by_network

    def fields(self, levels: Sequence[Level]) -> dict[str, Array]:
        solves, predictions, *_ = self._kinds(levels)

        def scramble(number: int) -> tuple[Tally, Tally]:
            solved = solves.summed(self._store, number, "count", "fields", "fourths")
            none = {"count": np.array(1), "fields": np.zeros_like(solved["fourths"])}
            return solved, predictions.summed(self._store, number, "count", "fields") or none

        abrupt = problem_switches_on_state(self._spec)
        return field_statistics(
            map(scramble, range(SCRAMBLES)), self._store.read(self._probes), abrupt
        )

    def without_network(self, outcome: Outcome) -> tuple[int, float]:
        """The solves for reaching the goal, or else doing as well; and in solves, coarser ones."""
        if not self._settings.waits_for_means:
            return outcome.levels[0].count, 0
        true = np.column_stack([one.true for one in outcome.quantities])
        means, goal = [one.mean() for one in outcome.quantities], self._settings.relative_error
        halves = np.array([max(mean.half, goal * abs(mean.value)) for mean in means])
        far = [one.foreseen for one in outcome.quantities]
        if not self._pilot.size:
            return worth.samples_for(true, list(halves), far=far), 0
        beside = worth.unexplained(true[: len(self._pilot)], self._pilot)
        need = worth.cheapest(true, beside, true, halves, self._coarser_share, far)
        return need.solves, need.cost(self._coarser_share) - need.solves

    @property
    def _coarser_share(self) -> float:
        return float(self._coarser["cost"]) / self._costs.solve

    def _coarser_pays(self, levels: list[Level]) -> bool:
        if self._costs.solve < _DEAR or levels[0].most < _MANY or not coarser_spec(self._spec):
            return False
        store, pilot = self._store, self.estimate(levels)
        true, variates = (
            np.column_stack(own) for own in zip(*((q.true, q.variate) for q in pilot), strict=True)
        )
        halves = self._settings.relative_error * np.abs([one.mean().value for one in pilot])
        if worth.samples_for(true, list(halves)) < _MANY:
            return False
        probes = Request(
            "coarser-probes", partial(chunks.coarser_probes, store.read(self._probes, "w")["w"])
        )
        store.complete("trying a coarser mesh", [probes])
        self._coarser = store.read(probes)
        if not self._coarser:
            return False
        beside = self._beside(levels[0])
        store.complete("trying a coarser mesh", beside.requests)
        (values,) = beside.listed(store, "true")
        if not np.isfinite(values).all():
            return False
        self._pilot, left = values, partial(worth.unexplained, variates=variates)
        arrays = left(true), worth.unexplained(true, values), left(values)
        return worth.cheapest(*arrays, halves, self._coarser_share).coarser > 0

    def _by_coarser(
        self, by_network: list[Quantity], beside: Chunked, alone: Chunked
    ) -> Iterator[Quantity]:
        edges = tallies.edges_from(self._pilot)
        (at_solves,), (many, variates) = (
            beside.listed(self._store, "true"),
            alone.listed(self._store, "true", "control"),
        )
        at_solves, many, probed = (
            tallies.tamed(own, edges) for own in (at_solves, many, self._coarser["true"])
        )
        for column, (one, summed) in enumerate(
            zip(by_network, cheap.of_values(many, edges), strict=True)
        ):
            hints = replace(one.hints, true=probed[:, column])
            coarser = Quantity(many[:, column], variates[:, column], one.cheap, hints)
            hints = replace(one.hints, variate=probed[:, column])
            yield Quantity(one.true, at_solves[:, column], summed, hints, coarser)

    def _kinds(self, levels: Sequence[Level]) -> list[Chunked]:
        kinds = [Chunked("solves", chunks.solves, levels[0])]
        kinds.append(Chunked("predictions", chunks.predictions, levels[1]))
        if levels[2:]:
            alone = Chunked("coarser", partial(chunks.coarser, "coarser"), levels[2])
            kinds += [self._beside(levels[0]), alone]
        return kinds

    def _beside(self, solves: Level) -> Chunked:
        level = replace(solves, cost=float(self._coarser["cost"]))
        return Chunked("coarser-beside", partial(chunks.coarser, "propagation"), level)
