"""The training loss and the validation error, both relative to the size of each solution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from reprolab.base.arrays import Array


@dataclass(frozen=True)
class Examples:
    """Samples in a core's own coordinates. The first `training_rows` train; the rest validate."""

    x: Array  # (samples, inputs)
    y: Array  # (samples, outputs)
    size: Array  # the norm of u less its reference level, in the units of y
    floor: Array  # the part of u that the output basis misses, in the units of y
    training_rows: int
    jacobians: Array | None = None  # dy/dx: (training_rows, outputs, inputs)

    @property
    def weights(self) -> Array:
        """What makes each sample's squared error a relative one."""
        if not self.size.any():  # no sample met the rare input that moves the state
            return np.ones(len(self.size))
        return np.asarray(1 / np.maximum(self.size, 1e-6 * self.size.mean() + 1e-15) ** 2)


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
            "weight": examples.weights,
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
        # (samples, directions, inputs), distributed like the change from one sample to another
        directions = noise * self.spread
        value, slopes = self._with_slopes(self.x[rows], directions)
        slope_squares = (slopes - directions @ self.jacobians[rows].mT).square().mean(1)
        return self._mean(
            (value - self.y[rows]).square() + self.jacobian_weight * slope_squares, rows
        )

    def _with_slopes(self, x: Tensor, directions: Tensor) -> Any:
        """A core may give its own derivatives, if it can beat forward-mode differentiation."""
        if callable(own := getattr(self.core, "with_slopes", None)):
            return own(x, directions)
        repeated = x.repeat_interleave(count := directions.shape[1], dim=0)
        values, slopes = torch.func.jvp(self.core, (repeated,), (directions.flatten(0, 1),))[:2]
        return values[::count], slopes.reshape(len(x), count, -1)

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
