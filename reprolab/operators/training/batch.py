"""The batch of samples that a further term of the loss sees, and the protocol of such a term.

The core (the trainable part of a network) trains on encoded samples. A term such as the PDE's
residual needs nodal values instead, so a `Batch` decodes each of its fields when it is first read.
A training without further terms makes no `Batch`.

A *row* holds all of one sample's inputs m, or all of its solution u, in the units of the spec.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from reprolab.base.arrays import Array
from reprolab.fields.field_sets import FieldValues
from reprolab.fields.layout import Layout
from reprolab.operators.encoder import AffineEncoder
from reprolab.operators.network_input import NetworkInput


@dataclass(frozen=True)
class BatchSource:
    """What a batch needs to turn encoded samples into nodal values.

    Attributes
    ----------
    read_rows
        Returns the rows of "m" or "u" of all solved samples, the training samples first.
    build_problem
        Returns the `reprolab.Problem`, which this package may not import.
    """

    layout: Layout
    network_input: NetworkInput
    input_encoder: AffineEncoder
    output_encoder: AffineEncoder
    read_rows: Callable[[str], Array]
    build_problem: Callable[[], Any]

    @cached_property
    def m_rows(self) -> Tensor:
        return torch.from_numpy(self.read_rows("m"))

    @cached_property
    def u_rows(self) -> Tensor:
        return torch.from_numpy(self.read_rows("u"))

    @cached_property
    def problem(self) -> Any:
        return self.build_problem()


class Batch:
    """The training samples of one optimizer step, and the network's predictions for them.

    All tensors are in float64 and on the CPU, where the finite elements are, wherever the core is.

    Attributes
    ----------
    indices : (samples,)
        The samples' positions among the solved samples, of which those for training come first.
    step : int
        The number of optimizer steps before this batch.
    draw : int
        The seed for whatever a term draws at random. It is `step` under AdamW. Under L-BFGS it is
        always 0, because the line search and the curvature estimate need one fixed objective.
    weights : (samples,)
        The inverse of each solution's squared size. The main term of the loss is the mean of
        `weights * (((predicted_rows - u_rows) / units) ** 2).sum(1)`, less the constant part that
        the output basis cannot express. `units` are the output encoder's, or 1.
    """

    def __init__(
        self,
        source: BatchSource,
        core: nn.Module,
        encoded_prediction: Tensor,
        *,
        indices: Tensor,
        encoded_weights: Tensor,
        step: int,
        draw: int,
    ) -> None:
        self.source = source
        self.core = core
        self.encoded_prediction = encoded_prediction
        self.indices = indices.cpu()
        self.weights = encoded_weights.cpu().double() / source.output_encoder.scale**2
        self.step = step
        self.draw = draw

    @property
    def m(self) -> FieldValues:
        """The inputs, as `Problem.solve` takes them: one tensor, or a dict of them by name."""
        return self.source.layout.inputs.from_rows(self.m_rows)

    @property
    def u(self) -> FieldValues:
        """The finite element solutions, as `Problem.solve` returns them."""
        return self.source.layout.states.from_rows(self.u_rows)

    @property
    def predicted(self) -> FieldValues:
        """The network's predictions of `u`, differentiable in its weights."""
        return self.source.layout.states.from_rows(self.predicted_rows)

    @property
    def problem(self) -> Any:
        """The study's `reprolab.Problem`."""
        return self.source.problem

    @cached_property
    def m_rows(self) -> Tensor:
        return self.source.m_rows[self.indices]

    @cached_property
    def u_rows(self) -> Tensor:
        return self.source.u_rows[self.indices]

    @cached_property
    def predicted_rows(self) -> Tensor:
        return self._decode(self.encoded_prediction)

    def encode(self, m_rows: Array, w_rows: Array | None = None) -> Tensor:
        """Return the core's input for other samples. Giving their w saves inverting m."""
        network_input = self.source.network_input
        rows = (
            network_input.from_m(m_rows) if w_rows is None else network_input.from_w(w_rows, m_rows)
        )
        return self.source.input_encoder.encode_array(rows)

    def predict_rows(self, x: Tensor) -> Tensor:
        """Return the predicted rows for a result of `encode`, differentiable in the weights."""
        return self._decode(self.core(x.to(self.encoded_prediction.device)))

    def _decode(self, coordinates: Tensor) -> Tensor:
        return self.source.output_encoder.decode(coordinates.cpu().double())


class LossTerm(Protocol):
    """A term that is added to the loss.

    It must depend only on the batch, and keep no state but caches: L-BFGS evaluates it many times
    for one batch, and a training that resumes from a checkpoint builds it anew.
    """

    @property
    def name(self) -> str:
        """The term's value is logged as `term_<name>`."""

    @property
    def selects_weights(self) -> bool:
        """Whether its value on the validation samples counts when the best weights are chosen."""

    def __call__(self, batch: Batch) -> Tensor:
        """Return the term as a scalar, times its weight. The main term is a squared fraction."""
