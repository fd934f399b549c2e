"""Looking for every failure region. Solves of a widened prior decide; the network adds guesses."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.propagation.rare.pruning import pruned
from reprolab.questions.propagation.rare.regions import FARTHEST, Region, followed
from reprolab.questions.propagation.rare.solving import Event
from reprolab.questions.propagation.routes import ROWS_AT_ONCE
from reprolab.questions.propagation.sampler import Sampler
from reprolab.questions.propagation.store import Request
from reprolab.questions.propagation.tallies import Tally
from reprolab.sampling.directions import inner, length
from reprolab.sampling.draws import blocks_of
from reprolab.sampling.scrambles import Chunk

_SCOUTS, _GUESSES, _SCREENED = 128, 32, 4096
_WIDENED, _SCREENED_AT = 1.6, 2.5  # the nearest region's distance in the widened prior's units
_SCALES = np.array([1, 0.75, 1, 1.3])
_UNKNOWN = 5.0  # the distance assumed, if the centre leads to no region
_STARTS, _BATCHES, _PRUNED = 12, 6, 4
_ALIKE = 0.95  # the cosine between gradients that need not both be followed
_EXPLAINED = 0.7  # of a region's distance: a failing sample so far along is taken to be in it
_NEGLIGIBLE = 16  # in squared distances: a region so much farther has 1/3000 of the chance


@dataclass
class Search:
    event: Event
    most: int  # solves
    regions: list[Region] = field(default_factory=list)
    has_failed: bool = False  # whether any solve has
    is_complete: bool = True  # or it was still finding regions when it had to stop

    @property
    def nearest(self) -> float:
        return min((region.distance for region in self.regions), default=_UNKNOWN)

    def run(self) -> None:
        event = self.event
        (margin,), (gradient,) = event.linearized(np.zeros((1, event.draws.latent.size)))
        slope = length(gradient)
        if margin > 0:
            self.regions, self.has_failed = [Region(gradient / (slope or 1), 0)], True
            return
        if slope > 0:
            start = Region(gradient / slope, min(-margin / slope, _UNKNOWN))
            self._keep(followed(event, [start], [], self.most))
        self.follow(self._scouts())

    def follow(self, rows: Array) -> None:
        """From the most unlike gradients among the higher of these rows, then from what is left."""
        margins, gradients = self.event.linearized(rows)
        self.has_failed |= bool((margins > 0).any())
        order = np.argsort(-np.nan_to_num(margins, nan=-np.inf), kind="stable")
        higher = order[: max((len(rows) + 1) // 2, int(np.sum(margins > 0)))]
        open_ = [gradients[row] / size for row in higher if (size := length(gradients[row])) > 0]
        tried = [region.direction for region in self.regions]
        for _ in range(_BATCHES):
            if not (directions := _most_unlike(open_, tried)):
                break
            starts = [Region(one, min(self.nearest + 1, FARTHEST)) for one in directions]
            self.is_complete = self.event.solves + 4 * len(starts) <= self.most
            if not self._keep(followed(self.event, starts, self.regions, self.most)):
                break
        else:
            self.is_complete = False
        self._prune(rows[margins > 0])

    def _prune(self, failing: Array) -> None:
        for _ in range(_BATCHES):
            left = [row for row in failing if not self._explains(row)]
            if not left or not self._keep(pruned(self.event, np.array(left[:_PRUNED]), self.most)):
                return
            failing = np.array(left[_PRUNED:])

    def _explains(self, row: Array) -> bool:
        return any(one.direction[0] @ row > _EXPLAINED * one.distance for one in self.regions)

    def _keep(self, found: list[Region]) -> bool:
        """Whether any of them is new and matters."""
        before, self.regions = self.regions, []
        for region in sorted(before + found, key=lambda region: region.distance):
            matters = not self.regions or region.distance**2 < self.nearest**2 + _NEGLIGIBLE
            if matters and not region.is_among(self.regions):
                self.regions.append(region)
        return any(not region.is_among(before) for region in self.regions)

    def _scouts(self) -> Array:
        event, sampler = self.event, self.event.store.sampler
        scale, draws = float(np.clip(self.nearest / _WIDENED, 1, 4)), event.draws
        blocks = blocks_of(
            Chunk(0, range(_SCOUTS)), sampler.seed, "rare", draws.dimensions, _SCOUTS, 0
        )
        ((normals, random),) = blocks
        rows = draws.rows(scale * random.choice(_SCALES, (_SCOUTS, 1)) * normals, random)
        if sampler.route is None:
            return rows
        settings = event.column, event.threshold, round(max(self.nearest / _SCREENED_AT, 1), 1)
        request = Request("rare-guesses-{}-{!r}-{}".format(*settings), partial(_guesses, *settings))
        event.store.complete(f"{event.title}, searching with the network", [request])
        return np.vstack([event.store.read(request)["rows"], rows])


def _most_unlike(directions: list[Array], tried: list[Array]) -> list[Array]:
    """Those chosen join `tried`."""
    likeness = np.array([max((inner(one, old) for old in tried), default=-1) for one in directions])
    chosen = list[Array]()
    while len(chosen) < _STARTS and likeness.min(initial=1) < _ALIKE:
        chosen.append(directions[int(likeness.argmin())])
        likeness = np.maximum(likeness, [inner(one, chosen[-1]) for one in directions])
    tried += chosen
    return chosen


def _guesses(column: int, threshold: float, scale: float, sampler: Sampler) -> Tally:
    """Rows that the network takes to fail, in no order, or else those that come nearest."""
    draws, chunk = sampler.draws, Chunk(1, range(_SCREENED))
    rows, values = np.zeros((0, draws.latent.size)), np.zeros(0)
    for normals, random in blocks_of(
        chunk, sampler.seed, "rare", draws.dimensions, ROWS_AT_ONCE, 0
    ):
        new = draws.rows(scale * normals, random)
        predicted = sampler.predicted(draws.latent.variables(new))[1][:, column]
        rows, values = np.vstack([rows, new]), np.append(values, np.minimum(predicted, threshold))
        best = np.argsort(-values, kind="stable")[:_GUESSES]
        rows, values = rows[best], values[best]
    return {"rows": rows}
