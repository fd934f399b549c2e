"""The Fourier neural operator (FNO) of Li et al. (ICLR 2021), from the `neuraloperator` package.

An FNO maps images to images: arrays of shape (samples, channels, *grid). Elsewhere in reprolab a
sample is a flat row of finite element values, in the mesh's own order. This module converts between
the two, so it works only on a mesh that is a regular grid.

Each input of the PDE is one input channel. Each component of each state (an unknown field, such as
the velocity), at each saved time, is one output channel. The pixels are the nodes of the problem's
elements of the highest degree, so quadratic elements give two pixels per cell along each axis.
"""

from typing import Any

import numpy as np
import torch
from neuralop.models import FNO
from scipy.sparse import block_diag
from torch import Tensor, nn

from reprolab.base.arrays import Array
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout
from reprolab.operators.kinds.shape import CoreShape
from reprolab.spec.sections.network import Fno

# The FFT treats an image as periodic, so a non-periodic axis is padded by this fraction of it.
# It is a choice: more padding costs time, and less lets opposite sides affect each other.
_PADDING_FRACTION = 0.1


class FnoCore(nn.Module):
    """Map (samples, input values) to (samples, state values) through an FNO."""

    row_to_image: Tensor
    image_to_row: Tensor

    def __init__(self, layout: Layout, settings: Fno) -> None:
        super().__init__()
        # The layout says where each value of a row lies. Its `grid` counts the cells on each axis.
        intervals = layout.degree * np.array(layout.grid)  # between pixels, along x, y and z
        is_periodic = np.isin(np.arange(len(intervals)), layout.periodicity.axes)
        pixel_counts = intervals + ~is_periodic  # a periodic axis leaves out its repeated end
        self._image_shape = [int(count) for count in reversed(pixel_counts)]  # x varies fastest
        # A snapshot is one state at one saved time.
        snapshots = [snapshot for state in layout.states for snapshot in state.snapshots]

        padding = (_PADDING_FRACTION * ~is_periodic[::-1]).tolist()
        fno: Any = FNO(
            n_modes=tuple(min(settings.modes, count) for count in self._image_shape),
            in_channels=len(layout.inputs),
            out_channels=sum(snapshot.components for snapshot in snapshots),
            hidden_channels=settings.width,
            n_layers=settings.layers,
            domain_padding=None if is_periodic.all() else padding,
        )
        # Register its layers and not the FNO itself, whose state dict holds Python objects. Stored
        # weights are named after this attribute.
        self.parts = nn.ModuleDict(dict(fno.named_children()))
        self._apply_fno = fno.forward

        nodes = layout.lagrange_field(layout.degree)
        grid_indices = np.rint(nodes.coordinates / layout.coordinates.max(axis=0) * intervals)
        pixel_of_node = np.asarray(
            np.ravel_multi_index(tuple(grid_indices.astype(int).T), pixel_counts, "wrap", order="F")
        )
        row_to_image = _interpolation_to_pixels(layout, nodes, pixel_of_node)
        self.register_buffer("row_to_image", row_to_image, persistent=False)
        image_to_row = _indices_of_state_values(snapshots, pixel_of_node)
        self.register_buffer("image_to_row", image_to_row, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        input_images = (self.row_to_image @ x.T).T.reshape(x.shape[0], -1, *self._image_shape)
        output_images: Tensor = self._apply_fno(input_images)
        return output_images.movedim(1, -1).flatten(1)[:, self.image_to_row]


def _interpolation_to_pixels(layout: Layout, nodes: Field, pixel_of_node: Array) -> Tensor:
    """Return the sparse matrix, (channels * pixels, input values), that makes the input image."""
    node_of_pixel = np.unique(pixel_of_node, return_index=True)[1]
    # `transfer_matrix` interpolates an input from its own points to the nodes.
    blocks = [layout.transfer_matrix(field, nodes)[node_of_pixel] for field in layout.inputs]
    matrix = block_diag(blocks, format="coo")
    return torch.sparse_coo_tensor(
        torch.from_numpy(np.array(matrix.coords)),
        matrix.data,
        matrix.shape,
        dtype=torch.float32,
        check_invariants=True,
    ).coalesce()


def _indices_of_state_values(snapshots: list[Field], pixel_of_node: Array) -> Tensor:
    """Return where each value of a row of states stands in a flattened (pixels, channels) image."""
    channel_count = sum(snapshot.components for snapshot in snapshots)
    indices = []
    first_channel = 0
    for snapshot in snapshots:
        # The nodes of a state of lower degree are the first nodes of the highest degree.
        pixels = pixel_of_node[: len(snapshot.points), None]
        channels = first_channel + np.arange(snapshot.components)
        indices.append((pixels * channel_count + channels).ravel())
        first_channel += snapshot.components
    return torch.from_numpy(np.concatenate(indices))


def build(settings: Fno, shape: CoreShape) -> nn.Module:
    """Return the core, which is the trainable part between a network's encoder and decoder."""
    return FnoCore(shape.layout, settings)
