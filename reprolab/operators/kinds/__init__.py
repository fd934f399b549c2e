"""The architectures of a neural operator's core, which is its trainable part.

A core is a torch module from encoded inputs, of shape (samples, inputs), to encoded solutions, of
shape (samples, outputs). Encoded values are centred, scaled and usually projected on a basis.
`CoreShape` gives both sizes, and the layout of the fields on the mesh.

The spec (a study's YAML settings) chooses a core by `network.kind`. To add a kind, add its settings
to `spec/sections/network.py`, and add a module here that is named after the kind and defines
`build` as in `ArchitectureModule`.
"""

from importlib import import_module
from typing import Any, Protocol, cast

from torch import nn

from reprolab.operators.kinds.shape import CoreShape
from reprolab.spec.model import Spec

__all__ = ["CoreShape", "build_core"]


class ArchitectureModule(Protocol):
    """What the Python module of each kind defines."""

    def build(self, settings: Any, shape: CoreShape) -> nn.Module:
        """Return an untrained core for the spec's `network` section.

        The core may have two methods that training looks for:

        - `fit_directly(samples, jacobian_weight)` sets the weights without an optimizer.
        - `value_and_jvp(x, directions)` returns the output and its directional derivatives, in
          place of torch's forward mode. The loss needs them if it has a term for Jacobians, whose
          weight is `jacobian_weight`.

        A core on nodal values may set `is_mesh_independent = True`, if its weights also serve a
        core that is built for another mesh. `Surrogate.on` then evaluates it on that mesh's points.
        """


def build_core(spec: Spec, shape: CoreShape) -> nn.Module:
    """Return an untrained core, with initial weights from torch's global random generator."""
    # A kind is imported only when it is used, because its library may not be installed.
    architecture = cast(ArchitectureModule, import_module(f"{__name__}.{spec.network.kind}"))
    return architecture.build(spec.network, shape)
