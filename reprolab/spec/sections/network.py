"""The `data` and `network` sections of a spec (a study's YAML file).

A network learns the map from a PDE's input m to its solution u, the *state*. A random input is a
transform of a Gaussian variable w. Most kinds of network are *reduced*: they map the input's
coefficients in a small basis to the state's coefficients in another. "Jacobians" are derivatives of
the state by the input. Jha (2024) is in Comput. Methods Appl. Mech. Engrg. 419. The docstrings of
the classes and fields become the reference page.
"""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, Tag, model_validator

from reprolab.spec.resources import limits
from reprolab.spec.sections.base import (
    Count,
    Index,
    Name,
    Section,
    SectionWithFile,
    by_kind,
)

# The pattern of `data.axes`. Each letter is an axis of a stored array, "s" is the axis of the
# samples, and "-" reverses a coordinate.
AXES_PATTERN = "(s?(-?[xyz]|t){1,4}|(-?[xyz]|t){1,4}s)"
Samples = Annotated[Count, Field(le=limits.SAMPLES)]
Width = Annotated[Count, Field(le=16_384)]
Layers = Annotated[Count, Field(le=200)]


class Data(Section):
    """The training and test samples. Generated ones stay the same when more are asked for."""

    samples: Annotated[Samples, Field(ge=10)] = 256
    """The sample count N, a tenth of it for validation. With `path`: all but the test rows."""
    seed: Index = 0
    """The random seed of the training and test samples."""
    test_samples: Samples | None = None
    """The number of test samples, which training never sees. The default is N/4."""
    path: Path | None = None
    """A NumPy, HDF5, MATLAB or torch file with your own samples. Its last rows are the test set."""
    arrays: dict[str, Name] = {}
    """The file's array for each field, as in `{m: a, u: 'sol[:, 1:]'}`. A missing u is computed."""
    axes: Annotated[str, Field(pattern=f"^{AXES_PATTERN}$")] | None = None
    """The order of axes in arrays shaped like the grid: `txy` means `[sample, i_t, i_x, i_y]`."""
    at: Literal["nodes", "cells"] = "nodes"
    """Where m has its values if the spec has no `inputs`. By default, its array's shape decides."""

    @property
    def training_rows(self) -> int:
        """The number of samples that remain for training, after those for validation."""
        return self.samples - self.samples // 10

    @property
    def test_rows(self) -> int:
        """The number of test samples."""
        return self.test_samples or self.samples // 4


class AnyNetwork(Section):
    """The fields that every kind of network has."""

    input: Literal["m", "w"] = "m"
    """Whether the network sees m, or w (needs an invertible transform). Callers always pass m."""
    seed: Index = 0
    """The random seed of the initial weights and of the batches."""
    reduced_corrector: bool = False
    """Whether to also train a corrector that needs no Jacobian. The problem must be steady."""

    @property
    def ranks(self) -> dict[str, int]:
        """The sizes of the bases that this network uses, by field name."""
        sizes = {name: getattr(self, name, None) for name in ("input_rank", "output_rank")}
        return {name: size for name, size in sizes.items() if size is not None}


class ReducedNetwork(AnyNetwork):
    """The fields of a network that maps between the coefficients of two bases."""

    input_rank: Count = 50
    """The size of the input basis. The default is lowered if there are too few samples or nodes."""
    output_rank: Count = 25
    """The size of the output basis. Its default is also lowered for too few samples or nodes."""
    basis: Literal["pca", "derivative"] = "pca"
    """Whether the input basis comes from the samples' SVD or their Jacobians (needs `input: w`)."""
    basis_samples: Count = 48
    """The number of training samples whose Jacobians give a `derivative` basis."""
    enrichment: Annotated[Index, Field(le=100_000)] = 0
    """The number of linearized solutions and unsolved inputs that the SVD bases also span."""


class PcaResNet(ReducedNetwork):
    """The network used by Jha (2024): a bias-free linear layer and softplus residual blocks."""

    kind: Literal["pca_resnet"] = "pca_resnet"
    blocks: Layers = 5
    """The number of residual blocks."""
    block_rank: Width = 20
    """The number of hidden units in each block."""


class Mlp(ReducedNetwork):
    """A multilayer perceptron with GELU and a linear skip connection, between the two bases."""

    kind: Literal["mlp"] = "mlp"
    layers: Layers = 2
    """The number of hidden layers."""
    width: Width = 256
    """The number of units in each hidden layer."""
    output_norm: Literal["nodal", "H1"] = "nodal"
    """The norm of the training and validation errors, also of Jacobians. H1 suits stresses."""


class Linear(ReducedNetwork):
    """The least-squares affine map between the two bases. It takes no optimizer steps."""

    kind: Literal["linear"] = "linear"


class DeepONet(AnyNetwork):
    """A DeepONet, with a branch net on the input's SVD coefficients and a trunk net on position."""

    kind: Literal["deeponet"] = "deeponet"
    input_rank: Count = 50
    """The number of coefficients that the branch net takes."""
    terms: Width = 64
    """The number of products of a branch output and a trunk output that are summed."""
    layers: Layers = 3
    """The number of hidden layers in each of the two nets."""
    width: Width = 128
    """The number of units in each hidden layer."""


class Fno(AnyNetwork):
    """A Fourier neural operator, on grids only. Install it with `reprolab install fno`."""

    kind: Literal["fno"] = "fno"
    modes: Width = 12
    """The number of Fourier modes along each axis."""
    layers: Layers = 4
    """The number of Fourier layers."""
    width: Width = 16
    """The number of hidden channels."""


class Transolver(AnyNetwork):
    """A Transolver, on the points of any mesh. Its default optimizer is AdamW in batches of 2."""

    kind: Literal["transolver"] = "transolver"
    layers: Layers = 3
    """The number of layers, each of attention and a perceptron."""
    width: Width = 32
    """The number of features at each point."""
    heads: Width = 2
    """The number of attention heads, which must divide `width`."""
    slices: Width = 16
    """The number of learned groups among which each head divides the points."""

    @model_validator(mode="after")
    def _check_heads(self) -> Self:
        if self.width % self.heads:
            raise ValueError(f"width {self.width} must be a multiple of the {self.heads} heads")
        return self


class PythonNetwork(ReducedNetwork, SectionWithFile):
    """Your own torch module. This kind runs the code in the file."""

    kind: Literal["python"] = "python"
    function: str = "build"
    """Returns the module, as `function(inputs, outputs, **parameters)`. It may ask for `mesh`."""
    parameters: dict[str, Any] = {}
    """Keyword arguments for the function."""
    reduced: bool = True
    """Whether the module maps basis coefficients. If false, it maps nodal values."""

    @property
    def ranks(self) -> dict[str, int]:
        return super().ranks if self.reduced else {}


class NoNetwork(Section):
    """No network is trained, and all results come from finite element solves."""

    kind: Literal["none"] = "none"
    seed: Index = 0
    """This has no effect. It lets a study that varies `network.seed` include this kind."""
    reduced_corrector: bool = False
    """This has no effect either, since there is no prediction to correct."""
    input: ClassVar[str] = "m"
    ranks: ClassVar[dict[str, int]] = {}


Network = Annotated[
    Annotated[PcaResNet, Tag("pca_resnet")]
    | Annotated[Mlp, Tag("mlp")]
    | Annotated[Linear, Tag("linear")]
    | Annotated[DeepONet, Tag("deeponet")]
    | Annotated[Fno, Tag("fno")]
    | Annotated[Transolver, Tag("transolver")]
    | Annotated[PythonNetwork, Tag("python")]
    | Annotated[NoNetwork, Tag("none")],
    by_kind("pca_resnet"),  # selects the class by the field `kind`, which has this default
]


def with_default_optimizer(sections: dict[str, Any]) -> dict[str, Any]:
    """Choose AdamW in small batches for a Transolver, unless the raw sections say otherwise.

    Its cost grows with samples times points, so a step of full-batch L-BFGS would take seconds and
    gigabytes. The batch size is a choice that gives many steps in a given time.
    """
    network, optimizer = sections.get("network"), sections.get("optimizer", {})
    is_transolver = isinstance(network, dict) and network.get("kind") == "transolver"
    if is_transolver and isinstance(optimizer, dict) and optimizer.get("kind", "adamw") == "adamw":
        return sections | {"optimizer": {"kind": "adamw", "batch_size": 2} | optimizer}
    return sections
