"""Build the terms of the loss that the spec's `optimizer` section asks for by their weights."""

from reprolab.operators.training.batch import BatchSource, LossTerm
from reprolab.study.plan import TrainedCase


def built_in_terms(plan: TrainedCase, source: BatchSource) -> list[LossTerm]:
    """Return the terms that are added to the error of the solution and of its Jacobian."""
    return []
