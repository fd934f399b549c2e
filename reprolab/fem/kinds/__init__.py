"""The kinds of problem. Each is a spec model, and a class here that is a `Kind`."""

from typing import Any, Protocol

from reprolab.fem.forms.variables import Variables
from reprolab.fem.kinds.elasticity import Solid
from reprolab.fem.kinds.navier_stokes import Flow
from reprolab.fem.kinds.python import UsersForm
from reprolab.fem.kinds.reaction_diffusion import Diffusion
from reprolab.fem.kinds.requirements import Requirement
from reprolab.spec.problem import Equation


class Kind(Protocol):
    def __init__(self, spec: Any, variables: Variables) -> None: ...

    def residual(self) -> Any:
        """The weak form: UFL that is linear in the test functions `variables.v`."""

    def normal_flux(self) -> Any | None:
        """What integrating by parts leaves on a boundary for the first state, if that is known."""

    def flux_beyond_form(self) -> Any | None:
        """What the physical flux has besides `normal_flux`, if anything."""

    def requirements(self) -> list[Requirement]:
        """The ranges in which the coefficients make sense."""


_KINDS: dict[str, type[Kind]] = {
    "reaction_diffusion": Diffusion,
    "elasticity": Solid,
    "navier_stokes": Flow,
    "python": UsersForm,
}


def kind_for(spec: Equation, variables: Variables) -> Kind:
    return _KINDS[spec.kind](spec, variables)
