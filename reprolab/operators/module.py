"""A trained operator as a torch module, differentiable in its inputs."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from reprolab.fields.layout import Layout
from reprolab.fields.parts import Named
from reprolab.fields.tensors import flat_rows
from reprolab.fields.transforms import Transforms
from reprolab.operators.operator import Operator


class OperatorModule(nn.Module):
    """It computes in float64 until `.float()` is called, and answers in the type of its input."""

    input_mean: Tensor
    output_mean: Tensor

    def __init__(self, operator: Operator, layout: Layout, to_w: Transforms | None) -> None:
        super().__init__()
        self._layout, self._to_w = layout, to_w
        self._is_complex = any(weight.is_complex() for weight in operator.core.parameters())
        self.core = operator.core if self._is_complex else operator.core.double()
        for side, frame in (("input", operator.input), ("output", operator.output)):
            units = frame.scale * (1.0 if frame.units is None else frame.units)
            for name, array in {"mean": frame.mean, "units": units, "basis": frame.basis}.items():
                tensor = None if array is None else torch.tensor(array, dtype=torch.float64)
                self.register_buffer(f"{side}_{name}", tensor)
        self.eval()

    def forward(self, m: Named) -> Named:
        given, single = flat_rows(self._layout.inputs, m, "m")
        rows, buffers = given.to(self.input_mean), dict(self.named_buffers(recurse=False))
        if self._to_w is not None:
            rows = _Inverse.apply(rows, self._to_w)
        x = (rows - self.input_mean) / buffers["input_units"]
        if "input_basis" in buffers:
            x = x @ buffers["input_basis"].T
        y = self.core(x.float() if self._is_complex else x).to(x)  # Fourier layers are float32
        if "output_basis" in buffers:
            y = y @ buffers["output_basis"]
        u = self.output_mean + y * buffers["output_units"]
        return self._layout.states.shaped((u[0] if single else u).to(given))


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, m: Tensor, transforms: Transforms) -> Tensor:
        w = transforms.invert(m.detach().cpu().double().numpy())
        ctx.slopes = torch.tensor(transforms.slope(w)).to(m)
        return torch.tensor(w).to(m)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pulled: Tensor) -> tuple[Tensor, None]:
        return pulled / ctx.slopes, None
