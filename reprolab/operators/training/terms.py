"""Add further terms to the loss, and find the term that is to blame for a NaN."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from reprolab.errors import InputError, ReprolabError
from reprolab.operators.training.batch import Batch, BatchSource, LossTerm


class TrainingCodeError(InputError):
    """The user's loss or callback failed. The message already names its file and line."""


@dataclass(frozen=True)
class FurtherTerms:
    """The terms that are added to the error of the solution and of its Jacobian."""

    terms: Sequence[LossTerm]
    source: BatchSource
    last_values: dict[str, Tensor] = field(default_factory=dict)  # by the name of the term

    def __deepcopy__(self, memo: Any) -> Self:
        """Callbacks that average weights copy the LightningModule, but not the PDE's solver."""
        return self

    def add_to(self, loss: Tensor, batch: Batch) -> tuple[Tensor, LossTerm | None]:
        """Return the whole loss, and the first term that is not finite, if there is one."""
        for term in self.terms:
            value = term(batch).to(loss)
            if not value.isfinite():
                return value, term
            self.last_values[term.name] = value.detach()
            loss = loss + value
        return loss, None

    def first_with_bad_gradient(self, make_batch: Callable[[], Batch]) -> LossTerm | None:
        """Evaluate the terms again one by one, and return one whose gradient is not finite."""
        for term in self.terms:
            batch = make_batch()
            weights = [weight for weight in batch.core.parameters() if weight.requires_grad]
            value = term(batch)
            if value.requires_grad and not are_finite(
                torch.autograd.grad(value, weights, allow_unused=True)
            ):
                return term
        return None


def are_finite(tensors: Iterable[Tensor | None]) -> bool:
    return all(tensor is None or tensor.detach().sum().isfinite() for tensor in tensors)


def term_error(term: LossTerm, complaint: str) -> ReprolabError:
    """Return an error that names the term, or the user's line if the term is the user's."""
    if location := getattr(term, "location", None):
        return TrainingCodeError(f"{location}: loss(batch) {complaint}")
    return ReprolabError(
        f"training diverged: the {term.name} term of the loss {complaint}. Lower "
        f"optimizer.{term.name}_weight or the learning rate"
    )
