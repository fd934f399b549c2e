"""A trained network from the PDE's inputs m to its solution u, in the form that is exported.

It uses only operations that `torch.export` can record, so it cannot raise an error for bad values.
"""

import math

import torch
from torch import Tensor, nn

from reprolab.fields.layout import Layout
from reprolab.operators.exportable_layers import make_exportable
from reprolab.operators.inverse_transform import InverseTransforms
from reprolab.operators.trained_network import TrainedNetwork


class StandaloneOperator(nn.Module):
    """Map a batch of each input to a batch of each state (an unknown field of the PDE).

    Inputs and states are float64, and the core computes in float32 as in training. So a large
    offset, such as that of a temperature in kelvin, costs no digits. A sample gives NaN throughout
    if its input is not finite, or if the network takes w and no w gives that input.

    This takes over the `network`'s module and replaces some of its layers.
    """

    def __init__(self, network: TrainedNetwork, layout: Layout) -> None:
        super().__init__()
        transforms = network.input.transforms
        self.to_w = InverseTransforms(transforms) if network.input.takes_w else nn.Identity()
        self.operator = network.module
        make_exportable(self.operator.core)
        self._input_sizes = {field.name: field.size for field in layout.inputs}
        self._state_sizes = [state.size for state in layout.states]
        self._state_shapes = {state.name: state.shape for state in layout.states}
        self.eval().requires_grad_(False)

    def forward(self, m: Tensor | dict[str, Tensor]) -> Tensor | dict[str, Tensor]:
        """Take the only input or a dict of several, and return the states in the same way."""
        given = [m[name] for name in self._input_sizes] if isinstance(m, dict) else [m]
        pairs = zip(given, self._input_sizes.values(), strict=True)
        rows = self.to_w(
            torch.cat([values.double().reshape(-1, size) for values, size in pairs], 1)
        )
        # Layers such as ReLU may turn NaN into a number, which would look like a prediction.
        is_valid = (rows.abs() < math.inf).all(dim=1, keepdim=True)
        u = torch.where(is_valid, self.operator(rows), math.nan)
        states = {
            name: values.reshape(-1, *shape)
            for (name, shape), values in zip(
                self._state_shapes.items(), u.split(self._state_sizes, dim=1), strict=True
            )
        }
        return states if len(states) > 1 else next(iter(states.values()))
