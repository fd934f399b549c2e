"""The kinds of network. Each is a spec model, and a module here of its name that is a `Kind`."""

from dataclasses import dataclass
from importlib import import_module
from typing import Protocol, cast

from torch import nn

from reprolab.fields.layout import Layout
from reprolab.spec.model import Spec


@dataclass(frozen=True)
class Shape:
    """What a core is built for: it maps (batch, inputs) to (batch, outputs)."""

    inputs: int
    outputs: int
    layout: Layout


class Kind(Protocol):
    def build(self, spec: Spec, shape: Shape) -> nn.Module:
        """An untrained core. It may offer `fit_directly` or `with_slopes` to its training."""


def build_core(spec: Spec, shape: Shape) -> nn.Module:
    """A kind is imported only when it is used, as its library may not be installed."""
    return cast(Kind, import_module(f"{__name__}.{spec.network.kind}")).build(spec, shape)
