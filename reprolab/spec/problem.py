"""Spec models of the PDE, its prior and its solver."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, Tag, ValidationInfo, WithJsonSchema, field_validator

from reprolab.spec.expressions import variables
from reprolab.spec.fields import (
    Count,
    NonNegative,
    Number,
    OfGaussian,
    OfParameter,
    OfPosition,
    OfState,
    Positive,
    Section,
    Tolerance,
    WithFile,
    by_kind,
)

DEFAULT_QUADRATURE = 4

Components = Annotated[
    tuple[OfPosition | None, ...],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
    WithJsonSchema({"type": ["number", "string", "array"]}),
]


class ReactionDiffusion(Section):
    """-div(diffusivity grad u) + reaction = source."""

    kind: Literal["reaction_diffusion"] = "reaction_diffusion"
    diffusivity: OfState = "m"
    """In m, u and position. It must be positive."""
    reaction: OfState = "0"
    """In m, u and position."""
    source: OfParameter = "0"
    """In m and position."""
    dirichlet: dict[str, OfPosition] = {}
    """Values of u by boundary, in position. Where boundaries meet, the later entry holds."""
    flux: dict[str, OfState] = {}
    """diffusivity grad u . n by boundary, in m, u and position; zero where nothing is said."""

    @field_validator("flux")
    @classmethod
    def _one_condition_each(cls, flux: dict[str, str], info: ValidationInfo) -> dict[str, str]:
        if both := flux.keys() & info.data.get("dirichlet", {}).keys():
            raise ValueError(f"'{min(both)}' also has a Dirichlet value, which would override this")
        return flux

    @property
    def components(self) -> int:
        return 1

    @property
    def load_steps(self) -> int:
        return 1

    @property
    def fixed_values(self) -> dict[str, tuple[str | None, ...]]:
        return {name: (value,) for name, value in self.dirichlet.items()}


class PythonProblem(WithFile):
    """Your own UFL residual. This kind runs the code in the file."""

    kind: Literal["python"] = "python"
    function: str = "residual"
    """Called as `function(u, v, m, domain, **parameters)`; it returns a UFL form."""
    components: Annotated[Count, Field(le=9)] = 1
    """Values of u per node: 1 for a scalar state."""
    dirichlet: dict[str, Components] = {}
    """By boundary: one value for all components, or a list in which null leaves one free."""
    parameters: dict[str, Number] = {}
    """Numbers passed to the function by name."""
    load_steps: Annotated[Count, Field(le=10_000)] = 1
    """Equal steps in which a solve from zero raises the loads and the Dirichlet values."""

    @field_validator("dirichlet")
    @classmethod
    def _one_per_component(cls, dirichlet: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        for name, values in dirichlet.items():
            if len(values) not in (1, components := info.data.get("components", len(values))):
                raise ValueError(f"'{name}' has {len(values)} values for {components} component(s)")
        return dirichlet

    @property
    def fixed_values(self) -> dict[str, tuple[str | None, ...]]:
        return {
            name: values * (self.components // len(values))
            for name, values in self.dirichlet.items()
        }


Equation = Annotated[
    Annotated[ReactionDiffusion, Tag("reaction_diffusion")]
    | Annotated[PythonProblem, Tag("python")],
    by_kind("reaction_diffusion"),
]


class Prior(Section):
    """m = transform(w), w Gaussian with covariance A^-1 M A^-1, A = gamma K + delta M + robin B."""

    gamma: Positive
    """Weight of the stiffness matrix K. The correlation length grows as sqrt(gamma/delta)."""
    delta: Positive
    """Weight of the mass matrix M. In 2D the variance is near 1/(4 pi gamma delta)."""
    robin: NonNegative | None = None
    """Weight of the boundary mass matrix B; sqrt(gamma*delta)/1.42 unless told."""
    transform: OfGaussian = "w"
    """m at each node, in w and position."""

    @field_validator("transform")
    @classmethod
    def _random(cls, transform: str) -> str:
        if "w" not in variables(transform):
            raise ValueError("does not use w, so every sample would be the same")
        return transform


class Solver(Section):
    """How true solutions are computed."""

    tolerance: Tolerance = 1e-10
    """Stop when a Newton update is this small, relative to u."""
    max_iterations: Count = 100
    """Updates allowed for each load step."""
    warm_start: bool = True
    """Start from the solution at w = 0. Turn off where the load path selects the solution."""
    initial: Components = ("0",)
    """The state to start from, in position: one value, or a list with one for each component."""
    quadrature_degree: Annotated[Count, Field(le=20)] = DEFAULT_QUADRATURE
    """The degree for terms with m or u, or less where that is exact. Loads get at least 8."""
    linear: Literal["auto", "direct", "iterative"] = "auto"
    """A factorization, or Krylov with algebraic multigrid; auto chooses by size and dimension."""
    petsc: dict[str, bool | int | float | str] = {}
    """PETSc options for the linear solver, such as `{ksp_type: gmres, pc_type: ilu}`."""
