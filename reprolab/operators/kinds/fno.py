"""The Fourier neural operator of the `neuraloperator` package, on a grid's nodes."""

from typing import Any

from neuralop.models import FNO
from torch import Tensor, nn

from reprolab.operators.operator import Shape
from reprolab.spec.geometry import Grid
from reprolab.spec.model import Spec
from reprolab.spec.network import Fno

_PADDING = 0.1  # of the domain: the boundary conditions are not periodic


class GridOperator(nn.Module):
    def __init__(self, grid: Grid, components: int, spec: Fno) -> None:
        super().__init__()
        self.axes = [cells + 1 for cells in reversed(grid.cells)]  # x varies fastest
        modes = tuple(min(spec.modes, size) for size in self.axes)
        model: Any = FNO(modes, 1, components, spec.width, spec.layers, domain_padding=_PADDING)
        # Held through its parts, since the package's own state dict carries Python objects.
        self.parts = nn.ModuleDict(dict(model.named_children()))
        self._apply_model = model.forward

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self._apply_model(x.reshape(len(x), 1, *self.axes))
        return y.movedim(1, -1).flatten(1)


def build(spec: Spec, shape: Shape) -> nn.Module:
    assert isinstance(spec.network, Fno) and isinstance(spec.geometry, Grid)
    return GridOperator(spec.geometry, shape.components, spec.network)
