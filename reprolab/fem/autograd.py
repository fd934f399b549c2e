"""The finite element solution as a differentiable function of torch tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from reprolab.base.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.equations import Equations
from reprolab.fem.model import Model
from reprolab.fem.sensitivity import Adjoint
from reprolab.fields.parts import Named
from reprolab.fields.tensors import flat_rows

_KEPT_BYTES = 500e6  # of factors between the forward and the backward pass; others are made again


class TorchSolver:
    """`solve(m)` or `solve(m, guess)`. A guess only shortens the solve, and gets no gradient."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def __call__(self, m: Named, guess: Named | None = None) -> Named:
        layout, guesses = self._model.layout, None
        rows, single = flat_rows(layout.inputs, m, "m")
        if guess is not None:
            with torch.no_grad():
                guesses, one = layout.states.rows(guess, None, "guess")
            if not one and len(guesses) != len(rows):
                raise InputError(f"m holds {len(rows)} field(s) and guess holds {len(guesses)}")
            guesses = np.broadcast_to(guesses, (len(rows), layout.states.size))
        wanted = rows.requires_grad and torch.is_grad_enabled()
        u = _Solve.apply(rows, self._model, guesses, wanted)
        return layout.states.shaped(u[0] if single else u)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, model: Model, guesses: Array | None, wanted: bool
    ) -> Tensor:
        m, start = rows.detach().cpu().double().numpy().copy(), model.start
        batch = model.each.batch
        kept = _KEPT_BYTES // batch.factors.bytes_of_a_lane if batch and wanted else 0

        def solve(equations: Equations, row: int) -> tuple[Array, Adjoint | None]:
            u = model.solution(equations, start, None if guesses is None else guesses[row])
            return u, model.sensitivity.at(equations, u) if row < kept else None

        solved = model.each(solve, m)
        ctx.model, ctx.m, ctx.solved = model, m, solved
        return torch.from_numpy(np.array([u for u, _ in solved])).to(rows)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pulled: Tensor) -> tuple[Tensor, None, None, None]:
        model, outputs = ctx.model, pulled.detach().cpu().double().numpy()[:, None]

        def pull_back(equations: Equations, row: int) -> Array:
            u, adjoint = ctx.solved[row]
            if adjoint is None or not adjoint.lasts:
                adjoint = model.sensitivity.at(equations, u)
            return np.asarray(adjoint(outputs[row])[0])

        return torch.from_numpy(np.array(model.each(pull_back, ctx.m))).to(pulled), None, None, None
