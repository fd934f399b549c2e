"""Transolver (Wu, Luo, Wang, Wang and Long, ICML 2024), a transformer on the points of any mesh.

Each point i carries a vector of features x_i. In *physics attention*, each head divides the points
softly among a few learned *slices* j, and makes one *token* z_j of each slice:

    w_ij = softmax over j of (W x_i + b),    z_j = sum_i v_i w_ij x_i / sum_i v_i w_ij.

The tokens attend to each other, and point i receives sum_j w_ij z'_j, where z' are the updated
tokens. So the cost is linear in the number of points. As in any transformer, a layer adds this and
then a perceptron to the features, each after a normalization. We depart from the paper thus:

- Its sums have no v_i, the volume that belongs to a point. With it, a token is a quadrature of an
  integral over the body, so it converges under any refinement, and not only under a uniform one.
- The normalization is RMSNorm (Zhang and Sennrich, NeurIPS 2019) with no gain. It does not centre
  the features as LayerNorm does, and is faster.
- The first layer also takes sines and cosines of the position (Fourier features).

The points are the nodes of the problem's elements of the highest degree. Each input of the PDE is
one input channel, which for a scalar is the same at all points. Each component of each state (an
unknown field, such as the velocity), at each saved time, is one output channel.

Features have the shape (samples, channels, points). With the points last, every operation is
vectorized along them: on a CPU, a softmax over 8 slices is then 20 times as fast.
"""

import math

import numpy as np
import torch
from scipy.sparse import block_diag, csr_array, eye_array, kron
from torch import Tensor, nn

from reprolab.base.arrays import Array
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout
from reprolab.operators.kinds.network_mesh import point_volumes
from reprolab.operators.kinds.shape import CoreShape
from reprolab.operators.sparse_map import SparseMap
from reprolab.spec.sections.network import Transolver

_FOURIER_FREQUENCIES = 4  # along each axis, as for our DeepONet
# This factor on W x + b lets the slices become distinct within a short training. It was tuned on
# validation samples.
_SLICE_SHARPNESS = 2.0
_RMS_EPSILON = 1e-6  # is added to the mean square of the features, which is of the order of 1
_MIN_SLICE_VOLUME = 1e-6  # as a fraction of the body; it keeps the token of an empty slice finite
# On a CPU, a batch is split into passes with about this many features, which stay in the cache.
_FEATURES_PER_PASS = 2**18


class PointwiseLinear(nn.Linear):
    """An affine map of the channels of a tensor (samples, channels, points)."""

    def forward(self, features: Tensor) -> Tensor:
        weights = self.weight.expand(features.shape[0], -1, -1)
        return torch.baddbmm(self.bias[:, None], weights, features)


class PhysicsAttention(nn.Module):
    """Exchange information between the points, through attention among the slices' tokens."""

    def __init__(self, width: int, heads: int, slices: int) -> None:
        super().__init__()
        self._heads = heads
        self._slices = slices
        head_width = width // heads
        self.to_slices = PointwiseLinear(width, heads * slices)
        # The paper projects the features into each head before slicing, and out of the heads after
        # deslicing. Both steps are linear, so it is the same to project the few tokens instead.
        self.into_heads = _random_weights(heads, width, 3 * head_width)
        self.out_of_heads = _random_weights(heads, head_width, width)

    def forward(self, features: Tensor, volumes: Tensor) -> Tensor:
        """Return the update of the features. The `volumes` of the points add up to 1."""
        by_head = (self._heads, self._slices)
        logits = _SLICE_SHARPNESS * self.to_slices(features)
        weights = logits.unflatten(1, by_head).softmax(2).flatten(1, 2)
        measures = weights * volumes
        tokens = measures @ features.mT / (measures.sum(2, keepdim=True) + _MIN_SLICE_VOLUME)
        queries, keys, values = (tokens.unflatten(1, by_head) @ self.into_heads).chunk(3, dim=3)
        attention = (queries @ keys.mT / math.sqrt(keys.shape[3])).softmax(3)
        updated_tokens = (attention @ values @ self.out_of_heads).flatten(1, 2)
        return torch.bmm(updated_tokens.mT, weights)


class TransolverLayer(nn.Module):
    def __init__(self, settings: Transolver) -> None:
        super().__init__()
        self.attention = PhysicsAttention(settings.width, settings.heads, settings.slices)
        self.perceptron = nn.Sequential(
            PointwiseLinear(settings.width, settings.width),
            nn.GELU(),
            PointwiseLinear(settings.width, settings.width),
        )

    def forward(self, features: Tensor, volumes: Tensor) -> Tensor:
        features = features.add(self.attention(_normalize(features), volumes))
        return features.add(self.perceptron(_normalize(features)))


class TransolverCore(nn.Module):
    """Map (samples, input values) to (samples, state values). No weight depends on the mesh."""

    is_mesh_independent = True
    positions: Tensor
    volumes: Tensor

    def __init__(self, layout: Layout, settings: Transolver) -> None:
        super().__init__()
        nodes = layout.lagrange_field(layout.degree)
        volumes = point_volumes(layout, nodes)
        positions = _position_features(layout, nodes)
        for name, array in (("positions", positions), ("volumes", volumes / volumes.sum())):
            self.register_buffer(name, torch.tensor(array, dtype=torch.float32), persistent=False)
        to_nodes = block_diag([layout.transfer_matrix(field, nodes) for field in layout.inputs])
        self.row_to_channels = SparseMap(to_nodes, torch.float32)
        self.channels_to_row = SparseMap(_states_from_channels(layout, nodes), torch.float32)
        self._input_shape = (len(layout.inputs), len(volumes))
        self._samples_per_pass = max(1, _FEATURES_PER_PASS // (settings.width * len(volumes)))

        width = settings.width
        self.embed_positions = PointwiseLinear(len(positions), width)
        self.embed_inputs = PointwiseLinear(len(layout.inputs), width)
        self.lift = nn.Sequential(nn.GELU(), PointwiseLinear(width, width))
        self.layers = nn.ModuleList(TransolverLayer(settings) for _ in range(settings.layers))
        channels = sum(len(state.snapshots) * state.components for state in layout.states)
        self.project = PointwiseLinear(width, channels)
        # The untrained network then predicts the mean solution.
        nn.init.zeros_(self.project.weight)
        nn.init.zeros_(self.project.bias)

    def forward(self, x: Tensor) -> Tensor:
        positions = self.embed_positions(self.positions[None])  # the same for all samples
        # An exported graph must serve any number of samples, so it cannot loop over them.
        if torch.compiler.is_compiling() or x.device.type != "cpu":
            return self._one_pass(x, positions)
        passes = x.split(self._samples_per_pass)
        return torch.cat([self._one_pass(part, positions) for part in passes])

    def _one_pass(self, x: Tensor, positions: Tensor) -> Tensor:
        inputs = self.row_to_channels(x).unflatten(1, self._input_shape)
        features = self.lift(self.embed_inputs(inputs) + positions)
        for layer in self.layers:
            features = layer(features, self.volumes)
        rows: Tensor = self.channels_to_row(self.project(features).flatten(1))
        return rows


def _normalize(features: Tensor) -> Tensor:
    return features * (features.square().mean(1, keepdim=True) + _RMS_EPSILON).rsqrt()


def _random_weights(heads: int, inputs: int, outputs: int) -> nn.Parameter:
    """Return a matrix for each head, drawn as `nn.Linear` draws its own."""
    bound = 1 / math.sqrt(inputs)
    return nn.Parameter(torch.empty(heads, inputs, outputs).uniform_(-bound, bound))


def _position_features(layout: Layout, nodes: Field) -> Array:
    """Return (features, nodes): the coordinates scaled to [-1, 1], and their sines and cosines.

    A periodic axis gives only periodic features, so that the prediction is periodic too.
    """
    coordinates = nodes.coordinates
    scaled = 2 * (coordinates - coordinates.min(axis=0)) / np.ptp(coordinates, axis=0) - 1
    features = []
    for axis, values in enumerate(scaled[nodes.point_representatives].T):
        is_periodic = axis in layout.periodicity.axes
        lowest_frequency = np.pi if is_periodic else np.pi / 2
        angles = np.outer(lowest_frequency * np.arange(1, _FOURIER_FREQUENCIES + 1), values)
        features += [*np.sin(angles), *np.cos(angles), *([] if is_periodic else [values])]
    return np.array(features)


def _states_from_channels(layout: Layout, nodes: Field) -> csr_array:
    """Return the matrix from the flattened (output channels, nodes) to a row of states."""
    blocks = []
    for state in layout.states:
        by_component = kron(
            eye_array(state.components), layout.transfer_matrix(nodes, state), format="csr"
        )
        # A row holds the components of each point together.
        order = np.arange(by_component.shape[0]).reshape(state.components, -1).T.ravel()
        blocks += [by_component[order]] * len(state.snapshots)
    return csr_array(block_diag(blocks))


def build(settings: Transolver, shape: CoreShape) -> nn.Module:
    """Return the core, which is the trainable part between a network's encoder and decoder."""
    return TransolverCore(shape.layout, settings)
