"""Build the terms of the loss that the spec's `optimizer` section asks for by their weights.

`reprolab.fem.losses` computes each sample's value and gradient in NumPy. This module chooses the
samples, and hands the results to torch. A `plan` is one case of a study with its files. A row holds
one sample's inputs m, or its solution u, and errors are relative to the solution's *size*.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from reprolab.base.arrays import Array
from reprolab.errors import InputError, warn
from reprolab.fem import CorrectedError, FemModel, H1Error, PreconditionedResidual, SteadyModel
from reprolab.operators.loss import MIN_RELATIVE_SIZE
from reprolab.operators.training.batch import Batch, BatchSource, LossTerm
from reprolab.study.models import model_for
from reprolab.study.networks.bases import Standardization, training_count
from reprolab.study.plan import TrainedCase

# The number of training samples whose Jacobians are averaged. It is a choice: their mean need only
# be typical.
_REFERENCE_SAMPLES = 32
# What a prediction adds to a term if it has no residual or no Newton step, as when it turns a cell
# inside out. Only an error of over a thousand times the solution adds as much.
_VALUE_OF_FAILURE = 15.0


def built_in_terms(plan: TrainedCase, source: BatchSource) -> list[LossTerm]:
    """Return the terms that are added to the error of the solution and of its Jacobian."""
    settings = plan.spec.optimizer
    if not (settings.h1_weight or settings.residual_weight or settings.corrected_weight):
        return []
    model = model_for(plan)
    samples = _SolvedSamples.read(plan, source)
    terms: list[LossTerm] = []
    if settings.h1_weight:
        terms.append(_H1Term(settings.h1_weight, model, samples))
    if settings.residual_weight:
        assert isinstance(model, SteadyModel)  # the spec's checks refuse any other
        terms.append(_ResidualTerm(plan, model, samples))
    if settings.corrected_weight:
        assert isinstance(model, SteadyModel)
        if model.system.is_linear:
            warn(
                "optimizer.corrected_weight has no effect: the problem is linear, so one Newton "
                "step solves it from any prediction."
            )
        else:
            terms.append(_CorrectedTerm(settings.corrected_weight, model, samples))
    return terms


@dataclass(frozen=True)
class _SolvedSamples:
    """The training and then the validation rows, with their sizes and the states' units."""

    m: Array
    u: Array
    sizes: Array
    units: Array  # divisors that make several states alike in size
    reference_count: int  # how many of the first rows, all for training, stand for the problem

    @classmethod
    def read(cls, plan: TrainedCase, source: BatchSource) -> Self:
        m, u = source.m_rows.numpy(), source.u_rows.numpy()
        scaling = Standardization.fit(plan, "u", lambda: [u])
        sizes = scaling.sample_sizes(lambda: [u])
        sizes = np.maximum(sizes, MIN_RELATIVE_SIZE * sizes.mean() or 1)
        units = np.ones(u.shape[1]) if scaling.units is None else scaling.units
        return cls(m, u, sizes, units, min(training_count(plan), _REFERENCE_SAMPLES))

    @property
    def reference(self) -> tuple[Array, Array]:
        return self.m[: self.reference_count], self.u[: self.reference_count]


class _H1Term:
    name = "h1"
    selects_weights = True

    def __init__(self, weight: float, model: FemModel, samples: _SolvedSamples) -> None:
        self._weight = weight
        self._error = H1Error(model, samples.units)
        self._squared_sizes = self._error.squared_sizes(samples.m, samples.u, samples.sizes)

    def __call__(self, batch: Batch) -> Tensor:
        predicted = batch.predicted_rows
        values, gradients = self._error(
            _values_of(predicted), batch.u_rows.numpy(), self._squared_sizes[batch.indices.numpy()]
        )
        return _weighted_mean(self._weight, predicted, values, gradients)


class _CorrectedTerm:
    name = "corrected"
    selects_weights = True

    def __init__(self, weight: float, model: SteadyModel, samples: _SolvedSamples) -> None:
        self._weight = weight
        self._sizes = samples.sizes
        self._error = CorrectedError(model, samples.units, *samples.reference)

    def __call__(self, batch: Batch) -> Tensor:
        predicted = batch.predicted_rows
        values, gradients = self._error(
            batch.m_rows.numpy(),
            _values_of(predicted),
            batch.u_rows.numpy(),
            self._sizes[batch.indices.numpy()],
        )
        return _weighted_mean(self._weight, predicted, *_with_outliers_damped(values, gradients))


@dataclass(frozen=True)
class _UnsolvedSamples:
    draw: int  # the number that seeded them
    m: Array
    x: Tensor  # the encoded inputs
    sizes: Array  # estimated


class _ResidualTerm:
    """The mean over the batch's solved samples and `optimizer.unsolved_samples` fresh ones."""

    name = "residual"
    selects_weights = False  # it only estimates the error, which validation measures

    def __init__(self, plan: TrainedCase, model: SteadyModel, samples: _SolvedSamples) -> None:
        spec = plan.spec
        self._model = model
        self._weight = spec.optimizer.residual_weight
        self._seed = spec.data.seed
        self._count = spec.optimizer.unsolved_samples if spec.has_prior else 0
        if self._count < spec.optimizer.unsolved_samples:
            warn(
                "optimizer.residual_weight acts on the stored samples alone, because unsolved ones "
                "need a prior. Add prior or inputs, or set optimizer.unsolved_samples: 0."
            )
        m, u = samples.reference
        self._mean_state = u.mean(axis=0)
        self._error = PreconditionedResidual(model, samples.units, m, u, samples.sizes[: len(m)])
        # The line search of L-BFGS needs the exact gradient of the value.
        self._simplified = spec.optimizer.kind == "adamw" and self._error.is_aligned
        self._solved_sizes = self._error.estimate_sizes(samples.m)
        self._latest: _UnsolvedSamples | None = None

    def __call__(self, batch: Batch) -> Tensor:
        m, predicted = batch.m_rows.numpy(), batch.predicted_rows
        sizes = self._solved_sizes[batch.indices.numpy()]
        if unsolved := self._unsolved_samples(batch):
            m = np.concatenate([m, unsolved.m])
            predicted = torch.cat([predicted, batch.predict_rows(unsolved.x)])
            sizes = np.concatenate([sizes, unsolved.sizes])
        values, gradients = self._error(m, _values_of(predicted), sizes, self._simplified)
        return _weighted_mean(self._weight, predicted, *_with_outliers_damped(values, gradients))

    def _unsolved_samples(self, batch: Batch) -> _UnsolvedSamples | None:
        """Draw the samples of this step. They depend only on the seed and the step's number."""
        if self._latest and self._latest.draw == batch.draw:
            return self._latest
        if not self._count:
            return None
        prior = self._model.prior
        first = batch.draw * self._count
        w = prior.draw(self._seed, "unsolved", range(first, first + self._count))
        m = prior.transforms.apply(w)
        if not (rows := [row for row in range(len(m)) if self._is_well_posed(m[row])]):
            return None
        m, w = m[rows], w[rows]
        sizes = self._error.estimate_sizes(m)
        self._latest = _UnsolvedSamples(batch.draw, m, batch.encode(m, w), sizes)
        return self._latest

    def _is_well_posed(self, m: Array) -> bool:
        """Return whether the solver would accept these inputs. A rare draw may be invalid."""
        if not np.isfinite(m).all():
            return False
        try:
            self._model.system.check(m)
            self._model.system.check(m, self._mean_state)  # for coefficients that depend on u
            self._model.system.constraints.values(m)
        except InputError:
            return False
        return True


def _values_of(tensor: Tensor) -> Array:
    return tensor.detach().numpy()


def _with_outliers_damped(values: Array, gradients: Array) -> tuple[Array, Array]:
    """Replace each value x by log(1 + x), which is x for a small error, and failures by a constant.

    Early in training, a nonlinear residual can be larger than the error by orders of magnitude.
    """
    is_finite = np.isfinite(values) & np.isfinite(gradients.sum(axis=1))
    values = np.where(is_finite, values, 0)
    gradients[~is_finite] = 0
    gradients /= 1 + values[:, None]
    return np.where(is_finite, np.log1p(values), _VALUE_OF_FAILURE), gradients


def _weighted_mean(weight: float, predicted: Tensor, values: Array, gradients: Array) -> Tensor:
    """Return `weight` times the mean of the values, as a tensor that has their gradients."""
    linear = torch.dot(predicted.flatten(), torch.from_numpy(gradients).flatten())
    return weight * (float(values.mean()) + (linear - linear.detach()) / len(values))
