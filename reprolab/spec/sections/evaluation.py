"""The `evaluation` section of a spec (a study's YAML file): what is measured on test samples.

It also defines the *quantities of interest*, which are numbers that are computed from a *state*, a
solution field of the PDE. The docstrings of the classes and fields become the reference page.

A neural network predicts the state, and *correction* improves a prediction by a Newton step. The
PDE's random inputs come from the spec's `prior` (one Gaussian field) or from its `inputs` section.
"""

from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from reprolab.spec.sections.base import (
    Expression,
    Index,
    Name,
    NonNegative,
    Number,
    Section,
    Tolerance,
    by_kind,
)
from reprolab.spec.sections.input_kinds import Inputs
from reprolab.spec.sections.inputs import Prior
from reprolab.spec.sections.network import Samples
from reprolab.spec.sections.problem import State

# A time, or a reduction over all time steps. The tags only tell a word from a number, where "pi"
# is a number. These two tags are used because error messages leave them out.
TimeSelection = Annotated[
    Annotated[Literal["max", "mean", "integral"], Tag("<list>")]
    | Annotated[NonNegative, Tag("<values>")],
    Discriminator(lambda value: "<list>" if str(value).isalpha() and value != "pi" else "<values>"),
]


class ComponentQuantity(Section):
    """The fields of a quantity that refers to one component of one state."""

    state: str | None = None
    """The name of the state to measure. The default is the problem's first state."""
    component: Index = 0
    """The component of that state, counted from 0."""
    time: TimeSelection | None = None
    """A time, or the `max`, `mean` or `integral` over all steps. The default is the end time."""


class SetQuantity(ComponentQuantity):
    """The fields of a quantity that is taken over the domain, a region or a boundary."""

    boundary: Name | None = None
    """The name of a boundary to use in place of the whole domain."""
    region: Name | None = None
    """The name of a region to use in place of the whole domain."""

    @model_validator(mode="after")
    def _check_single_set(self) -> Self:
        if self.boundary and self.region:
            raise ValueError("takes a boundary or a region, not both")
        return self


class Integral(SetQuantity):
    """The integral of an expression over the domain, a region or a boundary."""

    kind: Literal["integral"] = "integral"
    integrand: Expression = "u"
    """A formula in inputs, position, states, gradients and stresses. u is the chosen component."""


class Maximum(SetQuantity):
    """The greatest value of an expression at the nodes of the domain, a region or a boundary."""

    kind: Literal["max"] = "max"
    of: Expression = "u"
    """The expression to maximize, such as `von_mises`. It may use the names of an integrand."""


class Supremum(Maximum):
    """A maximum that also looks between nodes. It is used internally, to check a `Maximum`."""


class Flux(ComponentQuantity):
    """The inflow through a boundary, from the residual. For diffusion: diffusivity grad u . n."""

    kind: Literal["flux"] = "flux"
    boundary: Name
    """The name of the boundary."""


class Force(ComponentQuantity):
    """The force that the fluid or solid exerts on a boundary, computed from the residual."""

    kind: Literal["force"] = "force"
    boundary: Name
    """The name of the boundary."""


class Compliance(Section):
    """The work of the loads: the residual's terms that do not depend on u, applied to u."""

    kind: Literal["compliance"] = "compliance"


class PointValue(ComponentQuantity):
    """The value of a state or an expression at a point."""

    kind: Literal["point"] = "point"
    at: Annotated[tuple[Number, ...], Field(min_length=1, max_length=3)]
    """The coordinates of the point."""
    of: Expression = "u"
    """The expression to evaluate, such as `stress_yy`. It may use the names of an integrand."""
    region: Name | None = None
    """The region whose value to take, if the point lies between two materials."""


Quantity = Annotated[
    Annotated[Integral, Tag("integral")]
    | Annotated[Compliance, Tag("compliance")]
    | Annotated[PointValue, Tag("point")]
    | Annotated[Maximum, Tag("max")]
    | Annotated[Flux, Tag("flux")]
    | Annotated[Force, Tag("force")],
    by_kind("integral"),  # selects the class by the field `kind`, which has this default
]


def expression_of(quantity: Quantity) -> str | None:
    """Return the quantity's formula, or None for a kind that has none."""
    if isinstance(quantity, Integral):
        return quantity.integrand
    return quantity.of if isinstance(quantity, PointValue | Maximum) else None


def state_names(
    quantity: ComponentQuantity, states: dict[str, State], dimension: int
) -> dict[str, tuple[str, int, int | None]]:
    """Return the names by which a quantity's formula can refer to states and their derivatives.

    Each maps to a state, a component, and the axis of the derivative or None. For example,
    "u_1_x" maps to ("u", 1, 0).
    """
    components: dict[str, tuple[str, int]] = {}
    for name, state in states.items():
        if state.components > 1:
            components |= {f"{name}_{index}": (name, index) for index in range(state.components)}
        else:
            components[name] = (name, 0)
    # The name u means the quantity's chosen state and component. The exception is a problem with
    # several states, of which a scalar one is called u, if the quantity chooses no state.
    if len(states) == 1 or quantity.state or "u" not in components:
        components["u"] = (quantity.state or next(iter(states)), quantity.component)
    axis_by_suffix = {"": None, **{f"_{axis}": i for i, axis in enumerate("xyz"[:dimension])}}
    return {
        name + suffix: (state_name, component, axis)
        for name, (state_name, component) in components.items()
        for suffix, axis in axis_by_suffix.items()
    }


class OutOfDistribution(Section):
    """A second test set, drawn from a distribution on which no network was trained."""

    prior: Prior | None = None
    """The prior of this test set. Fields that it omits come from the study's `prior`."""
    inputs: Inputs | None = None
    """The inputs of this test set. Fields that it omits come from the study's `inputs`."""
    samples: Samples = 64
    """The number of samples in this test set."""


class Evaluation(Section):
    """What is measured on the test samples, besides the errors before and after correction."""

    norm: Literal["nodal", "L2", "H1"] = "nodal"
    """The norm of the test errors. `nodal` is Euclidean, and so overweights small cells."""
    tolerance: Tolerance | None = None
    """If given, also repeat the correction until the estimated relative error is below this."""
    bound: bool = False
    """Whether to compute the guaranteed energy-norm bound, and compare it with the true error."""
    quantities: dict[str, Quantity] = {}
    """The quantities of interest, by name."""
    out_of_distribution: OutOfDistribution | None = None
    """A second test set, drawn from another distribution."""
    mesh_error_samples: Annotated[Index, Field(le=1000)] = 4
    """How many test samples estimate the discretization error, if memory allows. 0 skips it."""
    stress_errors: bool = False
    """Whether to measure the network's and the controls' errors in a solid's von Mises stress."""

    @field_validator("quantities")
    @classmethod
    def _check_quantity_names(cls, quantities: dict[str, Quantity]) -> dict[str, Quantity]:
        for name in quantities:
            # The names become MLflow metrics and array names.
            if len(name) > 60 or not name.replace("-", "_").replace(" ", "_").isidentifier():
                raise ValueError(f"'{name}': use up to 60 letters, digits, spaces, - and _")
        return quantities
