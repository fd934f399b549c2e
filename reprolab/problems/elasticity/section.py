"""The `problem` section of a spec (a study's YAML file) for `kind: elasticity`.

The unknown is the displacement u. Material constants and loads are expressions: formulas in the
position and the inputs, which are the parameters that vary between samples. The default input is
called m. `ProblemSection` explains the members that are overridden here.

In the neo-Hookean energy, C is the right Cauchy-Green tensor, J the determinant of the deformation
gradient, d the dimension, and mu and lambda are the Lame parameters.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, Literal, Self

from pydantic import field_validator

from reprolab.problems.elasticity.stresses import stress_formulas
from reprolab.problems.notation import format_expression, format_values
from reprolab.spec.expressions.parser import ExpressionTree, parse, variables
from reprolab.spec.sections.base import (
    DISPLACEMENT_NAMES,
    InputExpression,
    LoadExpression,
    ValuesByState,
    Vector,
)
from reprolab.spec.sections.problem import (
    VALIDATE_DEFAULT,
    Degree,
    LoadField,
    LoadSteps,
    ProblemSection,
    State,
    lagrange_state,
    nested_strings,
    refuse_loads_on_dirichlet,
)

# Above this ratio, users are warned that linear elements lock. It is a choice: there, the Lame
# parameter lambda is 9 times the shear modulus.
_LOCKING_POISSON_RATIO = 0.45


class Elasticity(ProblemSection):
    """A solid in static equilibrium, in 3D or in a plane. u is the displacement."""

    kind: Literal["elasticity"] = "elasticity"
    law: Literal["linear", "neo_hookean"] = "linear"
    """Hooke's law, or the strain energy mu/2 (tr C - d) - mu ln J + lambda/2 (ln J)^2."""
    plane: Literal["strain", "stress"] = "strain"
    """In 2D: `strain` for a long body, `stress` for a thin sheet. Forces are per unit thickness."""
    # The default is validated too, so that the spec must then have an input called m.
    young: Annotated[InputExpression, VALIDATE_DEFAULT] = "m"
    """Young's modulus. It may use inputs and position."""
    poisson: InputExpression = "0.3"
    """Poisson's ratio, above -1 and below 0.5. Near 0.5, linear elements lock."""
    force: Vector = ()
    """The body force per unit of undeformed volume."""
    dirichlet: dict[str, ValuesByState] = {}
    """By boundary or point: one value for all components, or a list where null leaves one free."""
    traction: dict[str, tuple[LoadExpression, ...]] = {}
    """By boundary, the force per unit of undeformed area; at a point, a force. They add up."""
    pressure: dict[str, LoadExpression] = {}
    """By boundary. A positive one pushes on the solid, and follows a neo-Hookean one's surface."""
    springs: dict[str, Vector] = {}
    """By boundary or point, like `traction`: the stiffness of a support along each axis."""
    degree: Degree = 1
    """The polynomial degree of the elements: 1, 2 or 3."""
    load_steps: LoadSteps = 1
    """The number of equal increments in which the loads and Dirichlet values are applied."""

    _check_loads = field_validator("traction", "pressure", "springs")(refuse_loads_on_dirichlet)

    keyword_fields = ("law", "plane")  # their text is not an expression
    vector_fields = ("force", "traction", "springs")  # they have one value for each axis
    load_fields = {  # what the report calls each load, on a boundary and at a point
        "traction": LoadField(on_boundary="traction", at_point="force"),
        "pressure": LoadField(on_boundary="pressure"),
        "springs": LoadField(on_boundary="springs", at_point="springs"),
    }
    natural_condition = "no traction"  # what the report says of a boundary with no condition
    min_dimension = 2
    why_steady_only = (
        "elasticity is at rest, with no inertia. For dynamics, write a form of kind python "
        "with the displacement and the velocity as states"
    )
    has_opaque_form = False  # this section shows every formula, unlike a user's own UFL form
    is_solid = True

    def unknowns(self, dimension: int) -> dict[str, State]:
        return {"u": lagrange_state(self.degree, components=dimension)}

    def with_lower_degree(self) -> Self | None:
        return self.model_copy(update={"degree": self.degree - 1}) if self.degree > 1 else None

    @property
    def coefficients(self) -> tuple[str, ...]:
        return self.young, self.poisson

    def derived_expressions(
        self, dimension: int, inputs: Collection[str]
    ) -> dict[str, ExpressionTree]:
        """Return the stresses and strains that formulas may name, unless an input has that name."""
        formulas = stress_formulas(self.young, self.poisson, self.law, self.plane, dimension)
        return {name: parse(text) for name, text in formulas.items() if name not in inputs}

    @property
    def loads_depend_on_state(self) -> bool:
        has_follower_pressure = self.law != "linear" and bool(self.pressure)
        return self._loads_use_displacement or has_follower_pressure

    @property
    def has_springs(self) -> bool:
        """Whether boundary terms may restrain the solid in place of Dirichlet values."""
        return bool(self.springs) or self._loads_use_displacement

    @property
    def is_positive_definite(self) -> bool:
        """Whether every Jacobian is certain to be symmetric and positive definite."""
        return self.law == "linear" and not self.has_springs

    def describe_equation(self, dimension: int, in_time: bool) -> list[str]:
        material = "A linear elastic" if self.law == "linear" else "A neo-Hookean"
        plane = f" in plane {self.plane}" if dimension == 2 else ""
        return [
            f"{material} solid at rest{plane}, with displacement u: "
            f"-∇·stress = {format_values(self.force)}",
            f"Young's modulus {format_expression(self.young)}, "
            f"Poisson's ratio {format_expression(self.poisson)}",
        ]

    def advice(self, measured: Collection[str]) -> Iterator[str]:
        """Yield warnings about linear elements.

        `measured` has the names, such as `von_mises`, of which point values or maxima are wanted.
        """
        if self.degree > 1:
            return
        poisson = parse(self.poisson)
        if isinstance(poisson, float) and poisson > _LOCKING_POISSON_RATIO:
            yield "linear elements lock at this Poisson's ratio: far too stiff. Set degree: 2."
        if any(name.startswith(("stress_", "strain_", "von_mises")) for name in measured):
            yield "linear elements give poor stresses, and peaks that are too low. Set degree: 2."

    @classmethod
    def refinement_advice(cls, has_default_degree: bool, state_errors: Mapping[str, float]) -> str:
        """Return what to tell a user whose discretization error is too large."""
        if has_default_degree:
            return (
                "Linear elements may have locked, or may not resolve a point load or a corner: set "
                "problem.degree to 2 in the spec"
            )
        return super().refinement_advice(has_default_degree, state_errors)

    @property
    def _loads_use_displacement(self) -> bool:
        """Whether a traction or a pressure names u_0, u_1 or u_2, as a nonlinear spring does."""
        texts = [*nested_strings((), self.traction), *nested_strings((), self.pressure)]
        return any(variables(text) & set(DISPLACEMENT_NAMES) for _, text in texts)
