"""A fixed sparse matrix as a torch module, for interpolation between sets of points.

It uses no sparse tensor, because `torch.export`, ONNX and `torch.func` support those only in part.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class SparseMap(nn.Module):
    """Multiply each row of a tensor (samples, columns) by a SciPy matrix (rows, columns).

    The matrix is not part of the module's state, so it is not stored with trained weights.
    """

    rows: Tensor | None
    columns: Tensor | None
    weights: Tensor | None

    def __init__(self, matrix: Any, dtype: torch.dtype) -> None:
        super().__init__()
        entries = matrix.tocsr().tocoo()  # sorted by row
        self._row_count, column_count = entries.shape
        # Many such matrices only pick values, or are even the identity, which saves work.
        only_picks = np.array_equal(entries.row, np.arange(self._row_count)) and np.allclose(
            entries.data, 1, rtol=0, atol=1e-14
        )
        is_identity = only_picks and np.array_equal(entries.col, np.arange(column_count))
        buffers = {
            "rows": None if only_picks else torch.tensor(entries.row, dtype=torch.long),
            "columns": None if is_identity else torch.tensor(entries.col, dtype=torch.long),
            "weights": None if only_picks else torch.tensor(entries.data, dtype=dtype),
        }
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        picked = x if self.columns is None else x.index_select(1, self.columns)
        if self.rows is None or self.weights is None:
            return picked
        terms = picked * self.weights
        sums = terms.new_zeros((x.shape[0], self._row_count))
        return sums.scatter_add(1, self.rows.expand_as(terms), terms)
