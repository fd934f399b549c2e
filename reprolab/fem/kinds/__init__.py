"""The kinds of problem. Each is a spec model, and a class here that is a `Kind`."""

from typing import Any

from reprolab.fem.kinds.elasticity import Solid
from reprolab.fem.kinds.kind import Kind
from reprolab.fem.kinds.navier_stokes import Flow
from reprolab.fem.kinds.python import UsersForm
from reprolab.fem.kinds.reaction_diffusion import Diffusion

KINDS: dict[str, type[Kind[Any]]] = {
    "reaction_diffusion": Diffusion,
    "elasticity": Solid,
    "navier_stokes": Flow,
    "python": UsersForm,
}
