"""Weights as views of one tensor, which spares L-BFGS a loop over them in each of its steps."""

import torch
from torch import nn


class Flattened:
    def __init__(self, weights: list[nn.Parameter]) -> None:
        self._weights = weights
        self.whole = nn.Parameter(torch.cat([weight.data.ravel() for weight in weights]))
        parts = self.whole.data.split([weight.numel() for weight in weights])
        for weight, part in zip(weights, parts, strict=True):
            weight.data = part.view(weight.shape)

    def collect_gradients(self) -> None:
        parts = [torch.zeros_like(w) if w.grad is None else w.grad for w in self._weights]
        self.whole.grad = torch.cat([part.ravel() for part in parts])
        for weight in self._weights:
            weight.grad = None
