"""NumPy code as torch functions that every mode and transform of torch can pass through."""

import sys
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from reprolab.base.arrays import Array
from reprolab.errors import InputError


class RowFunction(torch.autograd.Function):
    """`apply(settings, *tensors)`, for tensors of equally many axes that broadcast but in the last.

    Subclasses write `forward`, `pull` and `push`. If the last two use differentiable operations
    alone, derivatives of every order are right. `once_differentiable` would give silent zeros.
    """

    def __init_subclass__(cls) -> None:
        # torch.compile would otherwise enter by a backward pass, and trace our NumPy code.
        cls.forward = staticmethod(outside_graphs(cls.forward))  # type: ignore[method-assign]

    @staticmethod
    def pull(
        settings: Any, given: Sequence[Tensor], result: Tensor, index: int, weights: Tensor
    ) -> Tensor:
        """weights @ d(result)/d(given[index])."""
        raise NotImplementedError

    @staticmethod
    def push(
        settings: Any, given: Sequence[Tensor], result: Tensor, index: int, change: Tensor
    ) -> Tensor:
        """d(result)/d(given[index]) @ change."""
        raise NotImplementedError

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.settings, *given = inputs
        ctx.save_for_backward(output, *given)
        ctx.save_for_forward(output, *given)
        ctx.set_materialize_grads(False)

    @classmethod
    def backward(cls, ctx: Any, weights: Tensor | None) -> tuple[Tensor | None, ...]:
        result, *given = ctx.saved_tensors
        return None, *(
            cls.pull(ctx.settings, given, result, index, weights)
            if wanted and weights is not None
            else None
            for index, wanted in enumerate(ctx.needs_input_grad[1:])
        )

    @classmethod
    def jvp(cls, ctx: Any, _: None, *changes: Tensor | None) -> Tensor:
        # torch turns forward mode off in here, with which jacfwd(jacfwd(f)) would be zero.
        with forward_ad._set_fwd_grad_enabled(True):
            result, *given = (forward_ad.unpack_dual(one).primal for one in ctx.saved_tensors)
            terms = (
                cls.push(ctx.settings, given, result, index, change)
                for index, change in enumerate(changes)
                if change is not None
            )
            return sum(terms, torch.zeros_like(result))

    @classmethod
    def vmap(
        cls, _: Any, axes: tuple[int | None, ...], settings: Any, *given: Tensor
    ) -> tuple[Tensor, int]:
        pairs = zip(given, axes[1:], strict=True)
        stacked = (one[None] if axis is None else one.movedim(axis, 0) for one, axis in pairs)
        return cls.apply(settings, *stacked), 0


def is_recorded() -> bool:
    """Whether torch is recording its own operations, to replay them on other values."""
    key = torch._C._TorchDispatchModeKey.PROXY  # the public getter takes a second to import
    modes = torch._C._get_dispatch_mode(key), torch._ops._get_dispatch_mode_pre_dispatch(key)
    return any(mode is not None for mode in modes)


def outside_graphs[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """torch.compile calls it as it is. Unlike `compiler.disable`, this imports no compiler."""

    @wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> T:
        plain = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return plain(*arguments, **named)

    return call


def values_of(tensor: Tensor) -> Array:
    """Inside `forward`."""
    if is_recorded():
        raise InputError(
            "torch.func.linearize, make_fx and torch.export cannot pass through reprolab: they "
            "would record its answer as a constant. Use jvp, vjp or jacfwd of torch.func"
        )
    if torch._C._functorch.is_legacy_batchedtensor(tensor):
        raise InputError(
            "vectorize=True and is_grads_batched=True cannot pass through reprolab. Leave them "
            "out, or use jacrev, jacfwd or hessian of torch.func"
        )
    return tensor.detach().cpu().double().numpy()
