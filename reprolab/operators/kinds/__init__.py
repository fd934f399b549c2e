"""The kinds of network. Each is a spec model, and a module here of its name that is a `Kind`."""

from importlib import import_module
from typing import Any, Protocol, cast

from torch import nn

from reprolab.operators.kinds.shape import Shape
from reprolab.spec.model import Spec

__all__ = ["Shape", "build_core"]


class Kind(Protocol):
    def build(self, network: Any, shape: Shape) -> nn.Module:
        """An untrained core. It may offer `fit_directly` or `with_slopes` to its training."""


def build_core(spec: Spec, shape: Shape) -> nn.Module:
    """A kind is imported only when it is used, as its library may not be installed."""
    return cast(Kind, import_module(f"{__name__}.{spec.network.kind}")).build(spec.network, shape)
