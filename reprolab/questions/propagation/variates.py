"""A network as a control variate: cheap values, with the same law as on solved samples."""

import time
from contextlib import suppress
from itertools import batched

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, SolveError
from reprolab.fem import Model
from reprolab.questions.propagation import tallies
from reprolab.questions.propagation.probes import rare_inputs
from reprolab.questions.propagation.rounds import Costs
from reprolab.questions.propagation.routes import ROWS_AT_ONCE, Route
from reprolab.questions.propagation.tallies import Tally


class Variate:
    def __init__(self, model: Model, route: Route, seed: int) -> None:
        self._model, self._route, self._seed = model, route, seed
        self.plain_seconds = 0.0  # of `solves`, the part that plain Monte Carlo would spend too

    def costs(self) -> Costs:
        """In the cost model, a solve takes 0.4 ms plus a microsecond for each of its values.

        A step in time, which mostly reuses a factorization, takes a tenth of that.
        """
        evolution = self._model.spec.time
        solve = 400 + self._model.system.space.size * (evolution.steps / 10 if evolution else 1)
        return Costs(solve / self._route.microseconds, self._route.first_chunk)

    def calibrate(self) -> dict[str, Array]:
        """`edges` are thresholds at which the cheap values are counted, denser in the tails."""
        fitted = self._route.calibrate(self._seed)
        pilot = self._route.draw(self._seed, "edges", range(2 * self._route.first_chunk), fitted)
        edges = tallies.edges_from(np.vstack([block for block, _ in pilot]))
        return fitted | {"edges": edges, "centre": self._route.centre}

    def probes(self, fitted: dict[str, Array]) -> Tally:
        """Solves at rare inputs. One that fails is left out, as no estimate rests on it."""
        model, (w, shares) = self._model, rare_inputs(self._model, self._seed)
        m, u = model.transforms.apply(w), np.full((len(w), len(fitted["centre"])), np.nan)
        true = np.full((len(w), len(model.quantities)), np.nan)
        for row in np.flatnonzero(np.isfinite(m).all(axis=1)):
            with suppress(InputError, SolveError):
                u[row, None], true[row, None] = model.solve_and_measure(m[row, None])
        kept = np.isfinite(np.hstack([true, u])).all(axis=1)
        values, predicted = self._route.at(w[kept], fitted) if kept.any() else (true[:0], u[:0])
        return {
            "shares": shares[kept],
            "true": true[kept],
            "control": tallies.tamed(values, fitted["edges"]),
            "u": u[kept] - fitted["centre"],
            "predicted": predicted,
        }

    def solves(self, indices: range, fitted: dict[str, Array]) -> Tally:
        model, total = self._model, dict[str, Array]()
        for some in batched(indices, ROWS_AT_ONCE):
            start = time.perf_counter()
            w = model.prior.draw(self._seed, "propagation", some)
            m = model.transforms.apply(w)
            labels = [f"propagation sample {index} (seed {self._seed})" for index in some]
            u, true = model.solve_and_measure(m, labels)
            self.plain_seconds += time.perf_counter() - start
            for name, finite in zip(model.quantities, np.isfinite(true).T, strict=True):
                if not finite.all():
                    raise InputError(
                        f"evaluation.quantities.{name}: not finite on {labels[finite.argmin()]}"
                    )
            values, predicted = self._route.at(w, fitted)
            variate = tallies.tamed(values, fitted["edges"])
            total = tallies.merged(
                [total, tallies.of_solves(true, variate, u - fitted["centre"], predicted)]
            )
        return total

    def predictions(self, indices: range, fitted: dict[str, Array]) -> Tally:
        return tallies.merged(
            tallies.of_predictions(tallies.tamed(values, fitted["edges"]), fitted["edges"], sums)
            for values, sums in self._route.draw(self._seed, "control", indices, fitted)
        )
