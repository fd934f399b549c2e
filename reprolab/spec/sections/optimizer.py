"""The `optimizer` section of a spec (a study's YAML file): how a network is trained.

"Jacobians" are derivatives of the PDE's solution by its inputs. The docstrings of the classes and
fields become the reference page.
"""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, Tag

from reprolab.spec.sections.base import Count, Index, NonNegative, Positive, Section, by_kind


class AnyOptimizer(Section):
    """The fields that every kind of optimizer has."""

    jacobian_weight: NonNegative = 0.0
    """The weight in the loss of the Jacobian's error along random directions."""
    directions: Annotated[Count, Field(le=1000)] = 1
    """The number of those directions for each sample and step, if `jacobian_weight` is above 0."""
    h1_weight: NonNegative = 0.0
    """The weight in the loss of the squared relative error in the H1 norm."""
    residual_weight: NonNegative = 0.0
    """The weight in the loss of the preconditioned residual, on solved and unsolved samples."""
    unsolved_samples: Annotated[Index, Field(le=100_000)] = 32
    """The number of fresh inputs per step if `residual_weight` is above 0. L-BFGS keeps one set."""
    corrected_weight: NonNegative = 0.0
    """The weight in the loss of the relative error that is left after one Newton step."""
    device: Annotated[str, Field(pattern=r"^(cpu|auto|gpu|cuda(:\d+)?|mps)$")] = "cpu"
    """Where to train: cpu, gpu, cuda, cuda:N, mps, or auto for a GPU if there is one."""
    loss: Path | None = None
    """A Python file whose `loss(batch)` returns a scalar tensor, which is added to the loss."""
    callbacks: Path | None = None
    """A Python file whose `callbacks()` returns a list of Lightning callbacks."""
    start_from: Path | None = None
    """An earlier study's results, or one network's file, with the first weights and the bases."""

    @property
    def python_files(self) -> dict[str, Path]:
        """The user's code by field. Each file defines a function with the name of its field."""
        return {name: path for name, path in self.files.items() if name != "start_from"}


class Lbfgs(AnyOptimizer):
    """Full-batch L-BFGS. The weights with the lowest validation error are kept."""

    kind: Literal["lbfgs"] = "lbfgs"
    steps: Count = 1000
    """The maximum number of iterations."""
    patience: Count = 200
    """Training stops after this many iterations without a lower validation error."""
    history: Annotated[Count, Field(le=1000)] = 20
    """The number of past updates from which the Hessian is approximated."""


class AdamW(AnyOptimizer):
    """AdamW with a one-cycle schedule. The weights with the lowest validation error are kept."""

    kind: Literal["adamw"] = "adamw"
    steps: Count = 6000
    """The number of weight updates."""
    batch_size: Count = 32
    """The number of samples in each update."""
    learning_rate: Positive = 3e-3
    """The peak learning rate of the schedule."""
    weight_decay: NonNegative = 0.01
    """The coefficient of the decoupled weight decay."""


Optimizer = Annotated[
    Annotated[Lbfgs, Tag("lbfgs")] | Annotated[AdamW, Tag("adamw")], by_kind("lbfgs")
]
