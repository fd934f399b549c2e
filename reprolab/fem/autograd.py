"""The finite element solution as a torch function, differentiable to any order if it is steady.

Let z = (m, u) be a sample's inputs followed by its state, and H(z) = 0 the discrete equations. By
the implicit function theorem, du = -(dH/du)^-1 (dH/dm) dm. Every higher derivative of u also
needs only two operations: solves with dH/du, and directional derivatives D(H)[d1, d2, ...]. So
three torch functions whose derivatives call each other give every order:

- `_Solve` is m -> u.
- `_LinearSolve` applies the inverse of dH/du, or of its transpose.
- `_Contraction` is the scalar weights @ D(H)[d1, d2, ...], which is linear in the weights and in
  each direction. These are its "slots". One slot is left open, and the result is the scalar's
  gradient with respect to that slot. A direction may be shorter than z, and then varies m alone.

A subclass of `RowFunction` defines its vector-Jacobian product as `vector_jacobian_product` and its
Jacobian-vector product as `jacobian_vector_product`. Their `index` says which of the `arguments` is
varied. A tensor's last axis holds one sample's values, and the other axes broadcast. The first
argument of `apply` is not a tensor, and is not counted in `arguments`. An `ImplicitFunction` does
the numerical work in NumPy: it solves H = 0 and its linearization, and differentiates H.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from reprolab.base.differentiable import RowFunction, exclude_from_compile, to_numpy
from reprolab.errors import InputError
from reprolab.fem.implicit_function import ImplicitFunction
from reprolab.fem.model import FemModel
from reprolab.fem.steady import SteadyModel
from reprolab.fem.transient.autograd import SolveTrajectory
from reprolab.fields.field_sets import FieldValues
from reprolab.fields.tensors import tensors_to_rows

# The weights and then the directions of a contraction. The open slot holds its size, an int.
type _Slots = list[Tensor | int]


class TorchSolver:
    """A differentiable PDE solver, which is called as `solve(m)` or `solve(m, guess)`.

    `m` is a tensor, or a dict of tensors by the inputs' names. A guess at the solution only
    shortens a steady solve, and gets no gradient. A time-dependent solve ignores it.
    """

    def __init__(self, model: FemModel) -> None:
        self._model = model

    @exclude_from_compile
    def __call__(self, m: FieldValues, guess: FieldValues | None = None) -> FieldValues:
        if torch._C._get_tracing_state():
            raise InputError("torch.jit.trace cannot record a solve. Call the solver as it is")
        model = self._model
        rows, is_single = tensors_to_rows(model.inputs, m, "m")
        arguments = [rows.to("cpu", torch.float64)]
        if guess is not None:
            guesses, is_single_guess = tensors_to_rows(model.states, guess, "guess")
            if not is_single_guess and len(guesses) != len(rows):
                raise InputError(f"m holds {len(rows)} field(s) and guess holds {len(guesses)}")
            arguments.append(guesses.detach().to("cpu", torch.float64))
        if not len(rows):  # The empty result is made from `rows`, to stay in the autograd graph.
            u = rows[:, :1].repeat(1, model.states.size)
        elif isinstance(model, SteadyModel):
            needs_backward = rows.requires_grad and torch.is_grad_enabled()
            # The backward pass can reuse the factorizations of dH/du from the solve.
            function = ImplicitFunction(model, keeps_factors=needs_backward)
            u = _Solve.apply(function, *arguments).to(rows)
        else:
            u = SolveTrajectory.apply(model, arguments[0]).to(rows)
        return model.states.from_rows(u[0] if is_single else u)


class _Solve(RowFunction):
    """`apply(function, m)` or `apply(function, m, guess)` returns u."""

    @staticmethod
    def forward(function: ImplicitFunction, *arguments: Tensor) -> Tensor:
        shape = np.broadcast_shapes(*(tensor.shape[:-1] for tensor in arguments))
        m, *guess = (to_numpy(tensor.expand(*shape, -1)) for tensor in arguments)
        return torch.from_numpy(function.solve(m, guess[0] if guess else None))

    @staticmethod
    def vector_jacobian_product(
        function: ImplicitFunction,
        arguments: Sequence[Tensor],
        u: Tensor,
        index: int,
        cotangent: Tensor,
    ) -> Tensor:
        z = _concatenate(arguments[0], u)
        adjoint = linear_solve(function, z, cotangent, transposed=True)
        return -contract(function, z, [adjoint, function.input_size])

    @staticmethod
    def jacobian_vector_product(
        function: ImplicitFunction,
        arguments: Sequence[Tensor],
        u: Tensor,
        index: int,
        tangent: Tensor,
    ) -> Tensor:
        z = _concatenate(arguments[0], u)
        residual_change = contract(function, z, [function.state_size, tangent])
        return -linear_solve(function, z, residual_change, transposed=False)


@dataclass(frozen=True)
class _Inverse:
    """Stands for the inverse of dH/du, or of its transpose."""

    function: ImplicitFunction
    transposed: bool


class _LinearSolve(RowFunction):
    """`apply(inverse, z, rhs)` returns x = A^-1 rhs, where A is dH/du at z, or its transpose.

    Its differential is A^-1 (d(rhs) - dA x). Padding x with zeros for m makes it a direction of z.
    """

    @staticmethod
    def forward(inverse: _Inverse, z: Tensor, rhs: Tensor) -> Tensor:
        x = inverse.function.solve_linearized(to_numpy(z), to_numpy(rhs), inverse.transposed)
        return torch.from_numpy(x)

    @staticmethod
    def vector_jacobian_product(
        inverse: _Inverse, arguments: Sequence[Tensor], x: Tensor, index: int, cotangent: Tensor
    ) -> Tensor:
        function, z = inverse.function, arguments[0]
        by_rhs = linear_solve(function, z, cotangent, not inverse.transposed)
        if index == 1:
            return by_rhs
        weights, state_direction = (x, by_rhs) if inverse.transposed else (by_rhs, x)
        direction = pad(state_direction, (function.input_size, 0))
        return -contract(function, z, [weights, direction, z.shape[-1]])

    @staticmethod
    def jacobian_vector_product(
        inverse: _Inverse, arguments: Sequence[Tensor], x: Tensor, index: int, tangent: Tensor
    ) -> Tensor:
        function, z = inverse.function, arguments[0]
        if index == 1:
            rhs = tangent
        elif inverse.transposed:
            by_z = contract(function, z, [x, tangent, z.shape[-1]])
            rhs = -by_z[..., function.input_size :]
        else:
            direction = pad(x, (function.input_size, 0))
            rhs = -contract(function, z, [function.state_size, tangent, direction])
        return linear_solve(function, z, rhs, inverse.transposed)


@dataclass(frozen=True)
class _OpenSlot:
    """Says which slot of a contraction is open. Position 0 is that of the weights."""

    function: ImplicitFunction
    position: int
    size: int


class _Contraction(RowFunction):
    """`apply(open_slot, z, *filled_slots)` returns a vector of the open slot's size."""

    @staticmethod
    def forward(open_slot: _OpenSlot, z: Tensor, *filled_slots: Tensor) -> Tensor:
        function, point = open_slot.function, to_numpy(z)
        vectors = list(map(to_numpy, filled_slots))
        if open_slot.position == 0:
            return torch.from_numpy(function.residual_jvp(point, vectors))
        weights, *directions = vectors
        return torch.from_numpy(function.residual_vjp(point, weights, directions, open_slot.size))

    @staticmethod
    def vector_jacobian_product(
        open_slot: _OpenSlot,
        arguments: Sequence[Tensor],
        result: Tensor,
        index: int,
        cotangent: Tensor,
    ) -> Tensor:
        # The cotangent fills the open slot, and the varied argument's slot is opened instead.
        return _vary_contraction(open_slot, arguments, index, arguments[index].shape[-1], cotangent)

    @staticmethod
    def jacobian_vector_product(
        open_slot: _OpenSlot,
        arguments: Sequence[Tensor],
        result: Tensor,
        index: int,
        tangent: Tensor,
    ) -> Tensor:
        return _vary_contraction(open_slot, arguments, index, tangent, result.shape[-1])


def _vary_contraction(
    open_slot: _OpenSlot,
    arguments: Sequence[Tensor],
    index: int,
    in_varied_slot: Tensor | int,
    in_open_slot: Tensor | int,
) -> Tensor:
    """Contract again, with new contents for the open slot and for that of `arguments[index]`.

    Varying z, which is argument 0, adds a slot for one more direction.
    """
    slots: _Slots = [*arguments[1:]]
    if index == 0:
        slots.append(in_varied_slot)
    else:
        slots[index - 1] = in_varied_slot
    slots.insert(open_slot.position, in_open_slot)
    return contract(open_slot.function, arguments[0], slots)


def contract(function: ImplicitFunction, z: Tensor, slots: _Slots) -> Tensor:
    """Evaluate `_Contraction` at z. The one int among `slots` is the open slot, and its size."""
    position, size = next((i, slot) for i, slot in enumerate(slots) if isinstance(slot, int))
    filled_slots = slots[:position] + slots[position + 1 :]
    result: Tensor = _Contraction.apply(_OpenSlot(function, position, size), z, *filled_slots)
    return result


def linear_solve(function: ImplicitFunction, z: Tensor, rhs: Tensor, transposed: bool) -> Tensor:
    x: Tensor = _LinearSolve.apply(_Inverse(function, transposed), z, rhs)
    return x


def _concatenate(m: Tensor, u: Tensor) -> Tensor:
    return torch.cat([m.expand(*u.shape[:-1], -1), u], dim=-1)
