"""A network as a control variate: cheap values, with the same law as on solved samples."""

import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import batched
from typing import Protocol

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, SolveError
from reprolab.estimation import tallies
from reprolab.estimation.rounds import Costs
from reprolab.estimation.tallies import Tally
from reprolab.fem import IndependentValues, Model, generator
from reprolab.spec.expressions import evaluate_at, parse
from reprolab.spec.inputs import FieldInput
from reprolab.study.probes import rare_inputs
from reprolab.study.surrogate import Predictor

_ROWS_AT_ONCE = 32
_LEADING = 10  # coordinates whose products enter the fit of a nonlinear quantity
_WILD = 1e4  # a core's inputs and outputs were scaled to a length of 10 or less


class Route(Protocol):
    """A way from the random variables to the control's values and the centred, predicted state."""

    microseconds: float  # the cost model's time for one cheap value
    first_chunk: int

    def calibrate(self, seed: int) -> dict[str, Array]:
        """Whatever the other methods need as `fitted`."""

    def at(self, w: Array, fitted: dict[str, Array]) -> tuple[Array, Array]: ...

    def draw(
        self, seed: int, stream: str, indices: range, fitted: dict[str, Array]
    ) -> Iterator[tuple[Array, Array]]:
        """Blocks of values, each with the sums of its states and of their squares."""


class Control:
    def __init__(self, predictor: Predictor, model: Model) -> None:
        self._model, self.centre = model, predictor.operator.output.mean
        self.plain_seconds = 0.0  # of `solves`, the part that plain Monte Carlo would spend too
        reduced = _Reduced.is_possible(predictor)
        self._route: Route = (_Reduced if reduced else _Whole)(predictor, model)

    def costs(self) -> Costs:
        """In the cost model, a solve takes 0.4 ms plus a microsecond for each of its values."""
        solve = 400 + self._model.layout.states.size
        return Costs(solve / self._route.microseconds, self._route.first_chunk)

    def calibrate(self, seed: int) -> dict[str, Array]:
        """`edges` are thresholds at which the cheap values are counted, denser in the tails."""
        fitted = self._route.calibrate(seed)
        pilot = self._route.draw(seed, "edges", range(2 * self._route.first_chunk), fitted)
        return fitted | {"edges": tallies.edges_from(np.vstack([block for block, _ in pilot]))}

    def probes(self, seed: int, fitted: dict[str, Array]) -> Tally:
        """Solves at rare inputs. One that fails is left out, as no estimate rests on it."""
        model, (w, shares) = self._model, rare_inputs(self._model, seed)
        m, u = model.transforms.apply(w), np.full((len(w), len(self.centre)), np.nan)
        for row in np.flatnonzero(np.isfinite(m).all(axis=1)):
            with suppress(InputError, SolveError):
                u[row] = model.solve(m[row, None])[0]
        true = model.measure(m, u)
        kept = np.isfinite(np.hstack([true, u])).all(axis=1)
        values, predicted = self._route.at(w[kept], fitted) if kept.any() else (true[:0], u[:0])
        return {
            "shares": shares[kept],
            "true": true[kept],
            "control": tallies.tamed(values, fitted["edges"]),
            "u": u[kept] - self.centre,
            "predicted": predicted,
        }

    def solves(self, seed: int, indices: range, fitted: dict[str, Array]) -> Tally:
        model, total = self._model, dict[str, Array]()
        for some in batched(indices, _ROWS_AT_ONCE):
            start = time.perf_counter()
            w = model.prior.draw(seed, "propagation", some)
            m = model.transforms.apply(w)
            labels = [f"propagation sample {index} (seed {seed})" for index in some]
            u = model.solve(m, labels)
            true = model.measure(m, u)
            self.plain_seconds += time.perf_counter() - start
            for name, finite in zip(model.quantities, np.isfinite(true).T, strict=True):
                if not finite.all():
                    raise InputError(
                        f"evaluation.quantities.{name}: not finite on {labels[finite.argmin()]}"
                    )
            values, predicted = self._route.at(w, fitted)
            control = tallies.tamed(values, fitted["edges"])
            total = tallies.merged(
                [total, tallies.of_solves(true, control, u - self.centre, predicted)]
            )
        return total

    def predictions(self, seed: int, indices: range, fitted: dict[str, Array]) -> Tally:
        return tallies.merged(
            tallies.of_predictions(tallies.tamed(values, fitted["edges"]), fitted["edges"], sums)
            for values, sums in self._route.draw(seed, "control", indices, fitted)
        )


class _Whole:
    """Draws whole inputs, predicts whole states, and measures those."""

    first_chunk = 256

    def __init__(self, predictor: Predictor, model: Model) -> None:
        self._operator, self._model, layout = predictor.operator, model, model.layout
        self._takes_w = predictor.spec.network.input == "w"
        self.microseconds = 50 + (layout.inputs.size + layout.states.size) / 10

    def calibrate(self, seed: int) -> dict[str, Array]:
        return {}

    @np.errstate(all="ignore")
    def at(self, w: Array, fitted: dict[str, Array]) -> tuple[Array, Array]:
        m = self._model.transforms.apply(w)
        u, output = self._operator(w if self._takes_w else m), self._operator.output
        reach = _WILD * output.scale * (1 if output.units is None else output.units)
        centred = np.nan_to_num(u - output.mean, posinf=0, neginf=0).clip(-reach, reach)
        return self._model.measure(m, u), centred

    def draw(
        self, seed: int, stream: str, indices: range, fitted: dict[str, Array]
    ) -> Iterator[tuple[Array, Array]]:
        for some in batched(indices, _ROWS_AT_ONCE):
            values, u = self.at(self._model.prior.draw(seed, stream, some), fitted)
            yield values, np.array([u.sum(axis=0), np.square(u).sum(axis=0)])


class _Reduced:
    """Runs the core alone. A Gaussian field's coordinates are Gaussian, and are drawn directly.

    Quantities come from a fit to the core's inputs and outputs, which is exact for linear ones.
    """

    first_chunk = 8192

    def __init__(self, predictor: Predictor, model: Model) -> None:
        self._operator, self._model = predictor.operator, model
        self._takes_w = predictor.spec.network.input == "w"
        self._encoder, self._decoder = self._operator.matrices()
        self._shift = self._encoder @ self._operator.input.mean
        laws, inputs = model.spec.laws, model.layout.inputs
        self._drawn = [part for part in inputs if not isinstance(laws[part.name], FieldInput)]
        weights = sum(weight.numel() for weight in self._operator.core.parameters())
        self.microseconds = 1 + weights / 25_000 + sum(part.size for part in self._drawn) / 50

    @staticmethod
    def is_possible(predictor: Predictor) -> bool:
        spec, operator = predictor.spec, predictor.operator
        gaussian = spec.network.input == "w" or all(
            parse(law.transform) == "w" for law in spec.laws.values() if isinstance(law, FieldInput)
        )
        return gaussian and operator.input.basis is not None and operator.output.basis is not None

    def calibrate(self, seed: int) -> dict[str, Array]:
        of_fields = self._encoder.copy()
        for part in self._drawn:
            of_fields[:, part.span] = 0
        variances, axes = np.linalg.eigh(of_fields @ self._model.prior.covariance(of_fields).T)
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        features, values = [], []
        count = 4 * (len(self._encoder) + len(self._decoder) + _LEADING**2)
        for some in batched(range(count), _ROWS_AT_ONCE):
            w = self._model.prior.draw(seed, "fit", some)
            x, y = self._coordinates(w)
            u = self._operator.output.mean + y @ self._decoder
            features.append(_features(x, y))
            values.append(self._model.measure(self._model.transforms.apply(w), u))
        design, targets = np.vstack(features), np.vstack(values)
        targets = tallies.tamed(targets, tallies.edges_from(targets))
        sizes, middle = np.linalg.norm(design, axis=0), targets.mean(axis=0)
        sizes[sizes < 1e-9 * sizes[0]] = np.inf  # round-off, not to be magnified into a feature
        fit = np.linalg.lstsq(design / sizes, targets - middle, rcond=1e-6)[0] / sizes[:, None]
        fit[0] += middle
        return {"root": root, "fit": fit}

    def at(self, w: Array, fitted: dict[str, Array]) -> tuple[Array, Array]:
        x, y = self._coordinates(w)
        return _features(x, y) @ fitted["fit"], y @ self._decoder

    def draw(
        self, seed: int, stream: str, indices: range, fitted: dict[str, Array]
    ) -> Iterator[tuple[Array, Array]]:
        random, root = generator(seed, stream, indices.start), fitted["root"]
        at_once = max(1, min(2048, 2**22 // (1 + sum(part.size for part in self._drawn))))
        values, sums, products = [], np.zeros(len(self._decoder)), np.zeros(())
        for start in range(0, len(indices), at_once):
            count = min(at_once, len(indices) - start)
            x = np.tile(-self._shift, (count, 1))
            if root.any():
                x += random.standard_normal((count, len(root))) @ root
            for part in self._drawn:
                law = self._model.prior.laws[part.name]
                assert isinstance(law, IndependentValues)
                w = law.draw_from(random, count)
                transform = "w" if self._takes_w else self._model.spec.laws[part.name].transform
                x += evaluate_at(transform, part.points, w=w) @ self._encoder[:, part.span].T
            x, y = self._through_core(x)
            values.append(_features(x, y) @ fitted["fit"])
            sums, products = sums + y.sum(axis=0), products + y.T @ y
        squares = (products @ self._decoder * self._decoder).sum(axis=0)
        yield np.vstack(values), np.array([sums @ self._decoder, squares])

    def _coordinates(self, w: Array) -> tuple[Array, Array]:
        given = w if self._takes_w else self._model.transforms.apply(w)
        return self._through_core(given @ self._encoder.T - self._shift)

    def _through_core(self, x: Array) -> tuple[Array, Array]:
        x = np.nan_to_num(x, posinf=0, neginf=0).clip(-_WILD, _WILD)
        return x, self._operator.core_values(x).clip(-_WILD, _WILD)


def _features(x: Array, y: Array) -> Array:
    leading = np.hstack([y[:, :_LEADING], x[:, : _LEADING // 3]])
    first, second = np.triu_indices(leading.shape[1])
    return np.hstack([np.ones((len(x), 1)), x, y, leading[:, first] * leading[:, second]])
