"""DeepONet (Lu, Jin, Pang, Zhang and Karniadakis, Nature Machine Intelligence 3, 2021).

It writes the solution u of a PDE with inputs m, at a position p, as

    u(p) = sum over k of branch_k(m) * trunk_k(p),

where the branch net and the trunk net are perceptrons. We depart from the original in three ways:

- The branch net takes the leading SVD coefficients of m, not its values at sensors.
- The trunk net also takes sines and cosines of the position (Fourier features).
- Each component of each state (an unknown field, such as the velocity), at each saved time, has
  its own branch outputs, and all share the trunk net.

The trunk net is evaluated at the mesh's nodes only, so the output is a row of nodal values.
"""

import numpy as np
import torch
from torch import Tensor, nn

from reprolab.base.arrays import Array
from reprolab.operators.kinds.mlp import build_perceptron
from reprolab.operators.kinds.shape import CoreShape
from reprolab.spec.sections.network import DeepONet

# The number of frequencies is a choice. With none, the trunk net learns fine detail slowly.
_FOURIER_FREQUENCIES = 4


class DeepONetCore(nn.Module):
    """Map (samples, SVD coefficients of m) to (samples, nodal values of all states)."""

    trunk_inputs: Tensor

    def __init__(self, shape: CoreShape, settings: DeepONet) -> None:
        super().__init__()
        states = shape.layout.states  # the solution's fields on the mesh
        # Nodes that periodic boundaries join get one position, and so one value.
        positions = np.vstack([state.coordinates[state.point_representatives] for state in states])
        trunk_inputs = torch.tensor(_fourier_features(positions), dtype=torch.float32)
        self.register_buffer("trunk_inputs", trunk_inputs, persistent=False)
        # Each list has an entry for each state. A snapshot is a state at one saved time, a channel
        # is one component of a snapshot, and `terms` is the number of summands k.
        self._time_counts = [len(state.snapshots) for state in states]
        self._channel_counts = [len(state.snapshots) * state.components for state in states]
        self._node_counts = [len(state.points) for state in states]
        width, layers, terms = settings.width, settings.layers, settings.terms
        self.branch = build_perceptron(
            shape.inputs, width, layers, terms * sum(self._channel_counts)
        )
        self.trunk = build_perceptron(trunk_inputs.shape[1], width, layers, terms)
        self._cached_trunk_values: Tensor | None = None

    def forward(self, x: Tensor) -> Tensor:
        trunk_by_state = self._trunk_values().split(self._node_counts)
        branch_values = self.branch(x).reshape(x.shape[0], sum(self._channel_counts), -1)
        branch_by_state = branch_values.split(self._channel_counts, 1)
        states = []
        for branch, trunk, time_count in zip(
            branch_by_state, trunk_by_state, self._time_counts, strict=True
        ):
            # The indices are sample, time, component, term and node.
            values = torch.einsum("stck,nk->stnc", branch.unflatten(1, (time_count, -1)), trunk)
            states.append(values.flatten(1))
        return torch.cat(states, 1)

    def _trunk_values(self) -> Tensor:
        """Return (nodes, terms). Outside training these cannot change, so they are cached."""
        values = self._cached_trunk_values
        if self.training or values is None:
            values = self.trunk(self.trunk_inputs)
        self._cached_trunk_values = None if self.training else values
        if values.is_inference() and torch.is_grad_enabled():
            return values.clone()  # autograd cannot save a tensor made under `inference_mode`
        return values


def _fourier_features(positions: Array) -> Array:
    """Return the positions, scaled into [-1, 1], beside their sines and cosines."""
    scaled = 2 * (positions - positions.min(axis=0)) / np.ptp(positions, axis=0).max() - 1
    angles = np.hstack([np.pi / 2 * k * scaled for k in range(1, _FOURIER_FREQUENCIES + 1)])
    return np.hstack([scaled, np.sin(angles), np.cos(angles)])


def build(settings: DeepONet, shape: CoreShape) -> nn.Module:
    """Return the core, which is the trainable part between a network's encoder and decoder."""
    return DeepONetCore(shape, settings)
