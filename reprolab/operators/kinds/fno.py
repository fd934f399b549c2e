"""The Fourier neural operator of the `neuraloperator` package, on a grid."""

from typing import Any

import numpy as np
import torch
from neuralop.models import FNO
from scipy.sparse import block_diag
from torch import Tensor, nn

from reprolab.base.arrays import Array
from reprolab.fields.layout import Layout
from reprolab.operators.kinds.shape import Shape
from reprolab.spec.network import Fno

_PADDING = 0.1  # of the domain: the boundary conditions are not periodic


class GridOperator(nn.Module):
    """Each input is a channel, and so is each component of each state."""

    spread: Tensor
    gather: Tensor

    def __init__(self, layout: Layout, spec: Fno) -> None:
        super().__init__()
        steps = layout.degree * np.array(layout.grid)
        self.axes = [int(count) + 1 for count in reversed(steps)]  # x varies fastest
        channels = sum(state.components for state in layout.states)
        modes = tuple(min(spec.modes, size) for size in self.axes)
        model: Any = FNO(
            modes, len(layout.inputs), channels, spec.width, spec.layers, domain_padding=_PADDING
        )
        # Held through its parts, since the package's own state dict carries Python objects.
        self.parts = nn.ModuleDict(dict(model.named_children()))
        self._apply_model = model.forward

        finest = layout.continuous(layout.degree)
        index = np.rint(finest.coordinates / layout.coordinates.max(axis=0) * steps).astype(int)
        sites: Array = np.asarray(np.ravel_multi_index(tuple(index.T), steps + 1, order="F"))
        by_site = [layout.transfer(part, finest)[np.argsort(sites)] for part in layout.inputs]
        spread = block_diag(by_site, format="coo")
        matrix = torch.sparse_coo_tensor(
            torch.from_numpy(np.array(spread.coords)),
            spread.data,
            spread.shape,
            dtype=torch.float32,
            check_invariants=True,
        )
        self.register_buffer("spread", matrix.coalesce(), persistent=False)
        entries, first = [], 0
        for state in layout.states:  # a lower degree's points are the first of the finest's
            own = first + np.arange(state.components)
            entries.append((sites[: len(state.points), None] * channels + own).ravel())
            first += state.components
        self.register_buffer("gather", torch.from_numpy(np.concatenate(entries)), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self._apply_model((self.spread @ x.T).T.reshape(len(x), -1, *self.axes))
        return y.movedim(1, -1).flatten(1)[:, self.gather]


def build(network: Fno, shape: Shape) -> nn.Module:
    return GridOperator(shape.layout, network)
