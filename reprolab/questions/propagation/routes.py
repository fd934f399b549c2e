"""Ways from the random variables to cheap values: by a whole network, by its core, or by none."""

from collections.abc import Iterator
from functools import cached_property
from itertools import batched
from typing import TYPE_CHECKING, Protocol

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem import IndependentValues, Model, generator
from reprolab.questions.propagation import tallies
from reprolab.spec.expressions import evaluate_at, parse
from reprolab.spec.inputs import FieldInput

if TYPE_CHECKING:
    from reprolab.operators.operator import Operator

ROWS_AT_ONCE = 32
_LEADING = 10  # coordinates whose products enter the fit of a nonlinear quantity
_WILD = 1e4  # a core's inputs and outputs were scaled to a length of 10 or less


class Route(Protocol):
    """A way from the random variables to the variate's values and the centred, predicted state."""

    microseconds: float  # the cost model's time for one cheap value
    first_chunk: int

    @property
    def centre(self) -> Array:
        """A state near the mean."""

    def calibrate(self, seed: int) -> dict[str, Array]:
        """Whatever the other methods need as `fitted`."""

    def at(self, w: Array, fitted: dict[str, Array]) -> tuple[Array, Array]: ...

    def draw(
        self, seed: int, stream: str, indices: range, fitted: dict[str, Array]
    ) -> Iterator[tuple[Array, Array]]:
        """Blocks of values, each with the sums of its states and of their squares."""


def route_for(model: Model, operator: "Operator", takes_w: bool) -> Route:
    fields = (law for law in model.spec.laws.values() if isinstance(law, FieldInput))
    is_gaussian = takes_w or all(parse(law.transform) == "w" for law in fields)
    if is_gaussian and (matrices := operator.matrices()):
        return _Reduced(operator, model, takes_w, matrices)
    return _Whole(operator, model, takes_w)


class Nothing:
    """Values that are all zero. They explain nothing, which leaves plain Monte Carlo."""

    first_chunk, microseconds = 32, 1.0

    def __init__(self, model: Model, seed: int) -> None:
        self._model, self._seed = model, seed

    @cached_property
    def centre(self) -> Array:
        return np.asarray(self._model.solve(self._model.prior.sample(self._seed, "fit", [0]))[0])

    def calibrate(self, seed: int) -> dict[str, Array]:
        return {}

    def at(self, w: Array, fitted: dict[str, Array]) -> tuple[Array, Array]:
        sizes = len(self._model.quantities), self._model.layout.states.size
        return np.zeros((len(w), sizes[0])), np.zeros((len(w), sizes[1]))

    def draw(
        self, seed: int, stream: str, indices: range, fitted: dict[str, Array]
    ) -> Iterator[tuple[Array, Array]]:
        yield self.at(np.zeros(len(indices)), fitted)[0], self.at(np.zeros(2), fitted)[1]


class _Whole:
    """Draws whole inputs, predicts whole states, and measures those."""

    first_chunk = 256

    def __init__(self, operator: "Operator", model: Model, takes_w: bool) -> None:
        self._operator, self._model, layout = operator, model, model.layout
        self.centre, self._takes_w = operator.output.mean, takes_w
        self.microseconds = 50 + (layout.inputs.size + layout.states.size) / 10

    def calibrate(self, seed: int) -> dict[str, Array]:
        return {}

    @np.errstate(all="ignore")
    def at(self, w: Array, fitted: dict[str, Array]) -> tuple[Array, Array]:
        m = self._model.transforms.apply(w)
        u, output = self._operator(w if self._takes_w else m), self._operator.output
        reach = _WILD * output.scale * output.unit
        centred = np.nan_to_num(u - output.mean, posinf=0, neginf=0).clip(-reach, reach)
        return self._model.glance(m, u), centred

    def draw(
        self, seed: int, stream: str, indices: range, fitted: dict[str, Array]
    ) -> Iterator[tuple[Array, Array]]:
        for some in batched(indices, ROWS_AT_ONCE):
            values, u = self.at(self._model.prior.draw(seed, stream, some), fitted)
            yield values, np.array([u.sum(axis=0), np.square(u).sum(axis=0)])


class _Reduced:
    """Runs the core alone. A Gaussian field's coordinates are Gaussian, and are drawn directly.

    Quantities come from a fit to the core's inputs and outputs, which is exact for linear ones.
    """

    first_chunk = 8192

    def __init__(
        self, operator: "Operator", model: Model, takes_w: bool, matrices: tuple[Array, Array]
    ) -> None:
        self._operator, self._model = operator, model
        self.centre, self._takes_w = operator.output.mean, takes_w
        self._encoder, self._decoder = matrices
        self._shift = self._encoder @ self._operator.input.mean
        self._drawn = {
            model.layout.inputs[name]: law
            for name, law in model.prior.laws.items()
            if isinstance(law, IndependentValues)
        }
        weights = sum(weight.numel() for weight in self._operator.core.parameters())
        self.microseconds = 1 + weights / 25_000 + sum(part.size for part in self._drawn) / 50

    def calibrate(self, seed: int) -> dict[str, Array]:
        of_fields = self._encoder.copy()
        for part in self._drawn:
            of_fields[:, part.span] = 0
        variances, axes = np.linalg.eigh(of_fields @ self._model.prior.covariance(of_fields).T)
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        features, values = [], []
        count = 4 * (len(self._encoder) + len(self._decoder) + _LEADING**2)
        for some in batched(range(count), ROWS_AT_ONCE):
            w = self._model.prior.draw(seed, "fit", some)
            x, y = self._coordinates(w)
            u = self._operator.output.mean + y @ self._decoder
            features.append(_features(x, y))
            values.append(self._model.glance(self._model.transforms.apply(w), u))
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
            for part, law in self._drawn.items():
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
