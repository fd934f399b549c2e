"""The residual and the corrector of a steady problem, as torch functions of the inputs and a state.

Both are built from the operations of the module `autograd`, and so have derivatives of any order.
There, z = (m, u) is a sample's inputs followed by a state, and H(z) is the residual, except that it
is u - g(m) in the entries with a Dirichlet value g.

The corrector is c = u + s, with the Newton step s = -A^-1 H(z) and A = dH/du. In its differential,
the first derivatives by u cancel, which is why Newton's method converges quadratically:

    dc = -A^-1 (dH/dm dm + D(H)[dz, s]).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from reprolab.base.differentiable import RowFunction, exclude_from_compile, to_numpy
from reprolab.errors import InputError
from reprolab.fem.autograd import contract, linear_solve
from reprolab.fem.implicit_function import EquationsAtGuess
from reprolab.fem.steady import SteadyModel
from reprolab.fields.field_sets import FieldValues
from reprolab.fields.tensors import tensors_to_rows


class _FunctionOfState(ABC):
    """Checks a user's inputs and states, and maps them to a result that is shaped like a state."""

    def __init__(self, model: SteadyModel) -> None:
        self._model = model

    @abstractmethod
    def _of_rows(self, z: Tensor) -> Tensor:
        """Map (samples, input size + state size) to (samples, state size), in float64."""

    def _evaluate(self, m: FieldValues, u: FieldValues, label: str) -> FieldValues:
        """`label` is the name of the argument `u`, for messages."""
        if torch._C._get_tracing_state():
            raise InputError("torch.jit.trace cannot record finite elements. Call them as they are")
        inputs, states = self._model.inputs, self._model.states
        if u is None:
            raise InputError(f"{label} is missing; it must hold {', '.join(states.names)}")
        z, is_single = tensors_to_rows(states, u, label)
        device = z.device
        if len(inputs):
            if m is None:
                raise InputError(f"m is missing; it must hold {', '.join(inputs.names)}")
            rows, is_single_m = tensors_to_rows(inputs, m, "m")
            if not (is_single or is_single_m) and len(rows) != len(z):
                raise InputError(f"m holds {len(rows)} field(s) and {label} holds {len(z)}")
            count = len(rows) if is_single else len(z)
            # Concatenating promotes to the wider type, so neither argument is rounded.
            z = torch.cat([rows.to(device).expand(count, -1), z.expand(count, -1)], dim=1)
            is_single = is_single and is_single_m
        elif m is not None and not (isinstance(m, dict) and not m):
            raise InputError("this problem has no inputs, so pass None for m")
        # An empty result is made from z, to stay in the autograd graph.
        result = self._of_rows(z.to("cpu", torch.float64)).to(z) if len(z) else z[:, inputs.size :]
        return states.from_rows(result[0] if is_single else result)


class TorchResidual(_FunctionOfState):
    """The differentiable residual, which is called as `residual(m, u)`."""

    @exclude_from_compile
    def __call__(self, m: FieldValues = None, u: FieldValues = None) -> FieldValues:
        return self._evaluate(m, u, "u")

    def _of_rows(self, z: Tensor) -> Tensor:
        function = EquationsAtGuess(self._model, keeps_factors=False)
        equations = contract(function, z, [function.state_size])  # H(z)
        return _Restriction(function, transposed=False).times(equations)


class TorchCorrector(_FunctionOfState):
    """One differentiable Newton step, which is called as `corrector(m, guess)`."""

    @exclude_from_compile
    def __call__(self, m: FieldValues = None, guess: FieldValues = None) -> FieldValues:
        return self._evaluate(m, guess, "guess")

    def _of_rows(self, z: Tensor) -> Tensor:
        needs_backward = z.requires_grad and torch.is_grad_enabled()
        u: Tensor = _NewtonStep.apply(EquationsAtGuess(self._model, needs_backward), z)
        return u


class _NewtonStep(RowFunction):
    """`apply(function, z)` returns the corrected state."""

    @staticmethod
    def forward(function: EquationsAtGuess, z: Tensor) -> Tensor:
        return torch.from_numpy(function.newton_step(to_numpy(z)))

    @staticmethod
    def vector_jacobian_product(
        function: EquationsAtGuess,
        arguments: Sequence[Tensor],
        corrected: Tensor,
        index: int,
        cotangent: Tensor,
    ) -> Tensor:
        (z,) = arguments
        adjoint = linear_solve(function, z, cotangent, transposed=True)
        gradient = contract(function, z, [adjoint, _step(function, z, corrected), z.shape[-1]])
        if function.input_size:
            by_m = contract(function, z, [adjoint, function.input_size])
            gradient = gradient + pad(by_m, (0, function.state_size))
        return -gradient

    @staticmethod
    def jacobian_vector_product(
        function: EquationsAtGuess,
        arguments: Sequence[Tensor],
        corrected: Tensor,
        index: int,
        tangent: Tensor,
    ) -> Tensor:
        (z,) = arguments
        size = function.state_size
        change = contract(function, z, [size, _step(function, z, corrected), tangent])
        if function.input_size:
            change = change + contract(function, z, [size, tangent[..., : function.input_size]])
        return -linear_solve(function, z, change, transposed=False)


def _step(function: EquationsAtGuess, z: Tensor, corrected: Tensor) -> Tensor:
    """Return the Newton step as a direction of z."""
    return pad(corrected - z[..., function.input_size :], (function.input_size, 0))


@dataclass(frozen=True)
class _Restriction:
    """Stands for the linear map that keeps the unconstrained equations, or for its transpose."""

    function: EquationsAtGuess
    transposed: bool

    def times(self, vector: Tensor) -> Tensor:
        product: Tensor = _Restrict.apply(self, vector)
        return product


class _Restrict(RowFunction):
    """`apply(restriction, vector)` returns their product."""

    @staticmethod
    def forward(restriction: _Restriction, vector: Tensor) -> Tensor:
        product = restriction.function.restrict(to_numpy(vector), restriction.transposed)
        return torch.from_numpy(product)

    @staticmethod
    def vector_jacobian_product(
        restriction: _Restriction,
        arguments: Sequence[Tensor],
        product: Tensor,
        index: int,
        cotangent: Tensor,
    ) -> Tensor:
        return replace(restriction, transposed=not restriction.transposed).times(cotangent)

    @staticmethod
    def jacobian_vector_product(
        restriction: _Restriction,
        arguments: Sequence[Tensor],
        product: Tensor,
        index: int,
        tangent: Tensor,
    ) -> Tensor:
        return restriction.times(tangent)
