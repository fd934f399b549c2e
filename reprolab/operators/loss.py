"""The training loss and the validation error of a neural operator's core.

The core is the trainable part of the network. It maps x, the encoded inputs of the PDE, to y, the
encoded solution u. For sample i, with a solution of size s_i, the loss is the mean of

    (|core(x_i) - y_i|^2 + jacobian_weight * |(core'(x_i) - J_i) d|^2) / s_i^2.

J_i is the true Jacobian dy/dx, and the second term is averaged over random directions d. Training
on Jacobians in reduced coordinates follows the derivative-informed neural operators (DINO) of
O'Leary-Roseberry, Chen, Villa and Ghattas (J. Comput. Phys. 496, 2024). The distribution of the
directions and the division by s_i are our own choices.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from reprolab.base.arrays import Array

# A solution counts as at least this fraction of the mean size, so that one which nearly vanishes
# gets a finite weight. The value is a choice, near the resolution of float32.
MIN_RELATIVE_SIZE = 1e-6
_MIN_SIZE = 1e-15  # keeps the weight, which is the inverse square, within the range of float32
# Input values in one pass when errors are measured. It is a choice that bounds the memory.
_MAX_VALUES_PER_PASS = 2**18


@dataclass(frozen=True)
class EncodedSamples:
    """Solved samples in the core's coordinates. The first `training_count` are for training.

    The remaining samples are for validation.

    Attributes
    ----------
    x : (samples, core inputs)
    y : (samples, core outputs)
    solution_sizes : (samples,)
        The norm of u minus its reference level, such as a wall's temperature, in the units of y.
    projection_errors : (samples,)
        The norm of the part of u that the output basis cannot express, in the units of y.
    jacobians : (training_count, core outputs, core inputs) or None
        dy/dx, if the loss has a Jacobian term.
    """

    x: Array
    y: Array
    solution_sizes: Array
    projection_errors: Array
    training_count: int
    jacobians: Array | None = None

    @property
    def loss_weights(self) -> Array:
        """The factor that turns each sample's squared error into a squared relative error."""
        sizes = self.solution_sizes
        if not sizes.any():  # every sample's solution equals its reference level
            return np.ones(len(sizes))
        return np.asarray(1 / np.maximum(sizes, MIN_RELATIVE_SIZE * sizes.mean() + _MIN_SIZE) ** 2)

    def error_of_training_mean(self) -> float:
        """Return the validation error of always predicting the training samples' mean."""
        count = self.training_count
        distances = np.linalg.norm(self.y[count:] - self.y[:count].mean(axis=0), axis=1)
        errors = np.hypot(distances, self.projection_errors[count:])
        return float((errors * np.sqrt(self.loss_weights[count:])).mean())

    def mean_projection_error(self) -> float:
        """Return the validation error that the output basis causes, even with a perfect core."""
        relative_errors = self.projection_errors * np.sqrt(self.loss_weights)
        return float(relative_errors[self.training_count :].mean())


class RelativeLoss(nn.Module):
    """Compute the loss of a core. The samples are buffers, so Lightning moves them to a GPU."""

    x: Tensor
    y: Tensor
    loss_weights: Tensor
    squared_projection_errors: Tensor
    x_std: Tensor
    jacobians: Tensor

    def __init__(self, samples: EncodedSamples, jacobian_weight: float) -> None:
        super().__init__()
        self.training_count = samples.training_count
        self.jacobian_weight = jacobian_weight
        buffers = {
            "x": samples.x,
            "y": samples.y,
            "loss_weights": samples.loss_weights,
            "squared_projection_errors": samples.projection_errors**2,
            "x_std": samples.x[: self.training_count].std(axis=0),
            "jacobians": np.zeros(0) if samples.jacobians is None else samples.jacobians,
        }
        for name, array in buffers.items():
            tensor = torch.as_tensor(array, dtype=torch.float32)
            self.register_buffer(name, tensor, persistent=False)

    def forward(
        self, core: nn.Module, indices: Tensor | slice, normals: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the loss over the samples with these indices, and the core's outputs for them.

        `normals` holds standard normal numbers of shape (samples, directions, core inputs), from
        which the directions are made. With None, the loss has no Jacobian term.
        """
        if normals is None:
            predicted = core(self.x[indices])
            return self._weighted_mean((predicted - self.y[indices]).square(), indices), predicted
        # Scale the directions like the change from one sample to another, so that the two terms of
        # the loss are comparable.
        directions = normals * self.x_std
        predicted, predicted_jvps = self._value_and_jvp(core, self.x[indices], directions)
        true_jvps = directions @ self.jacobians[indices].mT
        squared_jvp_errors = (predicted_jvps - true_jvps).square().mean(1)
        squared_errors = (predicted - self.y[indices]).square()
        squared_errors = squared_errors + self.jacobian_weight * squared_jvp_errors
        return self._weighted_mean(squared_errors, indices), predicted

    def validation_error(self, core: nn.Module) -> float:
        """Return the mean relative error of u on the validation samples, as a fraction."""
        return self._mean_relative_error(core, slice(self.training_count, None))

    def training_error(self, core: nn.Module) -> float:
        """Return the same error on training samples: only as many as the validation set has."""
        validation_count = len(self.x) - self.training_count
        return self._mean_relative_error(core, slice(min(self.training_count, validation_count)))

    def predict(self, core: nn.Module, indices: Tensor | slice) -> Tensor:
        """Return the core's outputs for these samples, in passes that bound the memory."""
        batch_size = 1 + _MAX_VALUES_PER_PASS // self.x.shape[1]
        return torch.cat([core(batch) for batch in self.x[indices].split(batch_size)])

    def _value_and_jvp(self, core: nn.Module, x: Tensor, directions: Tensor) -> Any:
        """Return core(x), and its Jacobian-vector products as (samples, directions, outputs)."""
        # A core may have a method for this that is faster than forward-mode differentiation.
        if callable(value_and_jvp := getattr(core, "value_and_jvp", None)):
            return value_and_jvp(x, directions)
        direction_count = directions.shape[1]
        repeated_x = x.repeat_interleave(direction_count, dim=0)
        values, jvps = torch.func.jvp(core, (repeated_x,), (directions.flatten(0, 1),))[:2]
        return values[::direction_count], jvps.reshape(len(x), direction_count, -1)

    def _weighted_mean(self, squared_errors: Tensor, indices: Tensor | slice) -> Tensor:
        return (self.loss_weights[indices] * squared_errors.sum(1)).mean()

    @torch.no_grad()
    def _mean_relative_error(self, core: nn.Module, indices: slice) -> float:
        predicted = self.predict(core, indices)
        # The output basis is orthonormal, so the errors within it and outside it add in squares.
        squared_errors = (predicted - self.y[indices]).square().sum(1)
        squared_errors = squared_errors + self.squared_projection_errors[indices]
        return float((self.loss_weights[indices] * squared_errors).sqrt().mean())
