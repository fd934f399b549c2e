"""A model made from a NumPy function of scalar inputs, which needs no finite elements.

It lets an algorithm be tested on a problem with a known answer. The function's outputs are both
the model's state `u` and its quantities of interest, and its arguments are the inputs `m`.
`interface.py` documents the methods. A `Prior` is the joint distribution of the inputs. Arrays have
a row for each sample.

>>> prior = Prior.of_scalars({"a": {"kind": "normal"}, "b": {"kind": "normal", "mean": 2}})
>>> model = function_model(lambda a, b: {"product": a * b}, prior)
>>> model.evaluate(np.array([[3.0, 2.0]]))
array([[6.]])
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from reprolab.base.arrays import Array
from reprolab.errors import SolveError
from reprolab.fields.field_sets import Field, FieldSet
from reprolab.inputs.prior import Prior, central_inputs
from reprolab.model.interface import Labels
from reprolab.model.results import BatchResult, PartialSolutions

# Both take each input by name, as an array of shape (samples,).
type Function = Callable[..., Mapping[str, ArrayLike]]  # returns {output: values}
type Gradient = Callable[..., Mapping[str, Mapping[str, ArrayLike]]]  # {output: {input: values}}

_DEFAULT_SOLVE_COST = 1000.0  # microseconds, like a small finite element model
_FAILURE_CAUSE = "the function is not finite"


class FunctionModel:
    """Implements the protocols `Model` and `HasState`. A sample fails if an output is not finite.

    `solve_cost` is the nominal time of one sample in microseconds, by which algorithms plan their
    work. `max_failure_fraction` is the fraction of the samples that they may let fail.
    """

    quantities_need_solve = False  # they follow from `m` and `u` alone

    def __init__(
        self,
        function: Function,
        prior: Prior,
        solve_cost: float = _DEFAULT_SOLVE_COST,
        max_failure_fraction: float = 0.0,
    ) -> None:
        self._function = function
        self.prior = prior
        self.solve_cost = solve_cost
        self.max_failure_fraction = max_failure_fraction
        self.inputs = prior.transforms.inputs
        # One call, at typical inputs, shows which outputs there are.
        self.quantity_names = list(self._call(function, central_inputs(prior.transforms)[None]))
        self.states = _scalars(self.quantity_names)

    def with_fixed_inputs(self, values: Mapping[str, Array]) -> Self:
        model = copy(self)
        model.prior = self.prior.fixing(values)
        return model

    def evaluate(self, m: Array) -> Array:
        outputs = self._call(self._function, m)
        values = np.empty((len(m), len(self.quantity_names)))
        for column, name in enumerate(self.quantity_names):
            values[:, column] = outputs[name]
        values[~np.isfinite(np.hstack([m, values])).all(axis=1)] = np.nan
        return values

    def solve(self, m: Array, labels: Labels = None) -> Array:
        solutions = self.solve_where_possible(m)
        if solutions.failures:
            row = min(solutions.failures)
            label = labels[row] if labels else f"sample {row}"
            raise SolveError(f"{label}: {_FAILURE_CAUSE}")
        return solutions.u

    def solve_with_quantities(self, m: Array, labels: Labels = None) -> tuple[Array, Array]:
        u = self.solve(m, labels)
        return u, u.copy()

    def solve_where_possible(self, m: Array, with_quantities: bool = False) -> PartialSolutions:
        u = self.evaluate(m)
        failed_rows = np.flatnonzero(np.isnan(u).any(axis=1)).tolist()
        quantities = u.copy() if with_quantities else np.empty((len(m), 0))
        return PartialSolutions(u, quantities, dict.fromkeys(failed_rows, _FAILURE_CAUSE))

    def quantities_at(self, m: Array, u: Array) -> Array:
        return u.copy()

    def quantities_from_state(self, m: Array, u: Array) -> Array:
        return u.copy()

    def quantities_at_reference(self, m: Array, u: Array) -> Array:
        """Return zeros, since no output has an offset that relative tolerances should leave out."""
        return np.zeros_like(u)

    @np.errstate(all="ignore")
    def _call[T](self, function: Callable[..., T], m: Array) -> T:
        return function(**{part.name: m[:, part.start] for part in self.inputs})


class DifferentiableFunctionModel(FunctionModel):
    """A `FunctionModel` that also implements `HasGradients` and `HasStateGradients`."""

    def __init__(
        self,
        function: Function,
        prior: Prior,
        gradient: Gradient,
        solve_cost: float = _DEFAULT_SOLVE_COST,
        max_failure_fraction: float = 0.0,
    ) -> None:
        """Derivatives that `gradient` leaves out are zero."""
        super().__init__(function, prior, solve_cost, max_failure_fraction)
        self._gradient = gradient

    def evaluate_with_gradients(self, m: Array, columns: Sequence[int]) -> tuple[Array, Array]:
        """Return all outputs, and the gradients (columns, samples, inputs) of the chosen ones."""
        values = self.evaluate(m)
        return values, self._state_jacobians(m, values).swapaxes(0, 1)[list(columns)]

    def try_solve(
        self,
        m: Array,
        state_gradient: Callable[[Array, Array], Array] | None = None,
        initial_guess: Array | None = None,
        predictor: Callable[[Array], Array] | None = None,
    ) -> BatchResult:
        """Evaluate each row. Given a map from u to dJ/du, also return the gradients dJ/dm."""
        u = self.evaluate(m)
        done = ~np.isnan(u).any(axis=1)
        gradients = np.full(m.shape, np.nan)
        if state_gradient is not None and done.any():
            jacobians = self._state_jacobians(m[done], u[done])
            gradients[done] = np.einsum("so,soi->si", state_gradient(m[done], u[done]), jacobians)
        tried = np.flatnonzero(np.isfinite(m).all(axis=1)).tolist()
        failed = {row: _FAILURE_CAUSE for row in tried if not done[row]}
        # Only a PDE model refuses samples, namely those whose inputs make it ill-posed.
        return BatchResult(u, gradients, done, tried, refused={}, failed=failed)

    def jacobians(self, m: Array, u: Array, outputs: Array, labels: Labels = None) -> list[Array]:
        """Return `outputs @ du/dm` for each sample. Each row of `outputs` has weights on u."""
        return list(outputs @ self._state_jacobians(m, u))

    def quantity_partials(self, m: Array, u: Array, column: int) -> tuple[Array, Array]:
        """Return the partial derivatives of one output by `m` and by `u`."""
        by_states = np.zeros(u.shape)
        by_states[:, column] = 1
        return np.zeros(m.shape), by_states

    def _state_jacobians(self, m: Array, u: Array) -> Array:
        """Return du/dm as (samples, outputs, inputs), with NaN for the samples where `u` is NaN."""
        jacobians = np.zeros((len(m), self.states.size, self.inputs.size))
        for output, derivatives in self._call(self._gradient, m).items():
            row = self.quantity_names.index(output)
            for name, values in derivatives.items():
                jacobians[:, row, self.inputs.names.index(name)] = values
        jacobians[np.isnan(u).any(axis=1)] = np.nan
        return jacobians


def function_model(
    function: Function,
    prior: Prior,
    gradient: Gradient | None = None,
    solve_cost: float = _DEFAULT_SOLVE_COST,
    max_failure_fraction: float = 0.0,
) -> FunctionModel:
    """Return a model of `function`, which is differentiable if a `gradient` is given."""
    if gradient is None:
        return FunctionModel(function, prior, solve_cost, max_failure_fraction)
    return DifferentiableFunctionModel(function, prior, gradient, solve_cost, max_failure_fraction)


def _scalars(names: list[str]) -> FieldSet:
    """Describe a row with one number for each name, as on a mesh of a single cell."""
    point, cell = np.zeros((1, 3)), np.zeros((1, 1), int)
    # Each field has the degree 0, one component and the dimension 1.
    parts = (Field(name, "scalar", 0, 1, 1, point, cell, start) for start, name in enumerate(names))
    return FieldSet(tuple(parts), named=True)
