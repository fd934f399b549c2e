"""The training loss and the validation error, both relative to the size of each solution."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from reprolab.arrays import Array


@dataclass(frozen=True)
class Examples:
    """Samples in a core's own coordinates. The first `training_rows` train; the rest validate."""

    x: Array  # (samples, inputs)
    y: Array  # (samples, outputs)
    size: Array  # |u|, in the units of y
    floor: Array  # the part of u that the output basis misses, in the units of y
    training_rows: int
    jacobians: Array | None = None  # dy/dx: (training_rows, outputs, inputs)


class Objective(nn.Module):
    x: Tensor
    y: Tensor
    weight: Tensor
    floor: Tensor
    spread: Tensor
    jacobians: Tensor

    def __init__(self, core: nn.Module, examples: Examples, jacobian_weight: float) -> None:
        super().__init__()
        self.core, self.rows, self.jacobian_weight = core, examples.training_rows, jacobian_weight
        tensors = {
            "x": examples.x,
            "y": examples.y,
            "weight": 1 / np.maximum(examples.size, 1e-6 * examples.size.mean() + 1e-15) ** 2,
            "floor": examples.floor**2,
            "spread": examples.x[: self.rows].std(axis=0),
            "jacobians": np.zeros(0) if examples.jacobians is None else examples.jacobians,
        }
        for name, array in tensors.items():
            self.register_buffer(
                name, torch.as_tensor(array, dtype=torch.float32), persistent=False
            )

    def forward(self, rows: Tensor | slice, noise: Tensor | None) -> Tensor:
        """The mean squared relative error of values, and of derivatives along `noise`."""
        if noise is None:
            return self._mean((self.core(self.x[rows]) - self.y[rows]).square(), rows)
        direction = noise * self.spread  # distributed like a change from one sample to another
        value, slope = torch.func.jvp(self.core, (self.x[rows],), (direction,))[:2]
        true_slope = torch.einsum("boi,bi->bo", self.jacobians[rows], direction)
        squares = (value - self.y[rows]).square() + self.jacobian_weight * (
            slope - true_slope
        ).square()
        return self._mean(squares, rows)

    def _mean(self, squares: Tensor, rows: Tensor | slice) -> Tensor:
        return (self.weight[rows] * squares.sum(1)).mean()

    @torch.no_grad()
    def error(self, validation: bool) -> float:
        """The mean relative l2 error of whole fields, as a fraction."""
        rows = (
            slice(self.rows, None) if validation else slice(min(self.rows, len(self.x) - self.rows))
        )
        self.core.eval()
        predicted = torch.cat(
            [self.core(part) for part in self.x[rows].split(1 + 2**18 // self.x.shape[1])]
        )
        self.core.train()
        squares = (predicted - self.y[rows]).square().sum(1) + self.floor[rows]
        return float((self.weight[rows] * squares).sqrt().mean())
