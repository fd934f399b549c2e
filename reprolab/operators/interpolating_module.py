"""The torch module of a network that predicts on another mesh than the one it was trained on.

The inputs m are interpolated to the training mesh, and the predicted states back to the other.
"""

from typing import Any

import torch
from torch import Tensor, nn

from reprolab.fields.field_sets import FieldValues
from reprolab.fields.layout import Layout
from reprolab.fields.tensors import tensors_to_rows
from reprolab.operators.sparse_map import SparseMap
from reprolab.operators.surrogate_module import SurrogateModule


class InterpolatingModule(nn.Module):
    """Do as a `SurrogateModule`, with the shapes of `layout`.

    `trained` works on `trained_layout`. The two SciPy matrices carry a row of inputs there, and a
    row of states back.
    """

    def __init__(
        self,
        trained: SurrogateModule,
        trained_layout: Layout,
        layout: Layout,
        input_matrix: Any,
        state_matrix: Any,
    ) -> None:
        super().__init__()
        self.trained = trained
        self.to_training_mesh = SparseMap(input_matrix, torch.float64)
        self.from_training_mesh = SparseMap(state_matrix, torch.float64)
        self._trained_layout = trained_layout
        self._layout = layout
        self.eval()

    @property
    def core(self) -> nn.Module:
        """The trainable part of the network."""
        return self.trained.core

    def forward(self, m: FieldValues) -> FieldValues:
        m_rows, is_single = tensors_to_rows(self._layout.inputs, m, "m")
        # `.to` gives the rows the module's floating-point type and device.
        rows = self.to_training_mesh(m_rows.to(self.trained.input_encoder.mean))
        predicted = self.trained(self._trained_layout.inputs.from_rows(rows))
        states = [predicted] if isinstance(predicted, Tensor) else predicted.values()
        u = self.from_training_mesh(torch.cat([state.flatten(1) for state in states], 1)).to(m_rows)
        return self._layout.states.from_rows(u[0] if is_single else u)
