"""A multilayer perceptron (MLP) from the basis coefficients of a PDE's inputs to its solution's.

With bases from principal component analysis, this is PCA-Net (Bhattacharya, Hosseini, Kovachki and
Stuart, SMAI J. Comput. Math. 7, 2021). We use GELU activations, and add a linear map beside the
perceptron, which leaves the perceptron only the nonlinear part to learn.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn

from reprolab.base.arrays import Array
from reprolab.operators.kinds.shape import CoreShape
from reprolab.spec.sections.network import Mlp

# This factor lets small weights reach the scale of the outputs. It was tuned on validation samples.
_OUTPUT_GAIN = 3.0


def build_perceptron(inputs: int, width: int, hidden_layers: int, outputs: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for size_in, size_out in pairwise([inputs] + [width] * hidden_layers):
        layers += [nn.Linear(size_in, size_out), nn.GELU()]
    return nn.Sequential(*layers, nn.Linear(width, outputs))


class MlpCore(nn.Module):
    """Map (samples, inputs) to (samples, outputs) by the sum of a linear map and a perceptron.

    A *core* is the trained part of a network, between the encoding of the PDE's inputs as basis
    coefficients and the decoding of the solution. `shape` has the numbers of those coefficients.
    """

    def __init__(self, shape: CoreShape, settings: Mlp) -> None:
        super().__init__()
        self.hidden = build_perceptron(shape.inputs, settings.width, settings.layers, shape.outputs)
        self.linear = nn.Linear(shape.inputs, shape.outputs, bias=False)
        nn.init.zeros_(self.linear.weight)

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = _OUTPUT_GAIN * (self.linear(x) + self.hidden(x))
        return y

    def value_and_jvp(self, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the output, and its derivatives along some directions (Jacobian-vector products).

        `directions` has the shape (samples, directions, inputs), and the derivatives
        (samples, directions, outputs). Unlike `torch.func.jvp`, this computes each sample's
        activations once for all its directions.
        """
        activations = x
        tangents = directions
        for layer in self.hidden:
            if isinstance(layer, nn.Linear):
                tangents = tangents @ layer.weight.T
            else:
                ones = torch.ones_like(activations)
                gelu_derivative = torch.ops.aten.gelu_backward(ones, activations)
                tangents = tangents * gelu_derivative[:, None]
            activations = layer(activations)
        y = _OUTPUT_GAIN * (self.linear(x) + activations)
        return y, _OUTPUT_GAIN * (self.linear(directions) + tangents)


def with_mapped_outputs(
    weights: dict[str, Array], settings: Mlp, matrix: Array
) -> dict[str, Array]:
    """Return the weights of a core whose outputs are those of this one, times a square matrix."""
    last_layer = f"hidden.{2 * settings.layers}"  # each hidden layer is followed by its activation
    names = "linear.weight", f"{last_layer}.weight", f"{last_layer}.bias"
    return weights | {name: (matrix.T @ weights[name]).astype("float32") for name in names}


def build(settings: Mlp, shape: CoreShape) -> nn.Module:
    return MlpCore(shape, settings)
