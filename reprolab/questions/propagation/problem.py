"""What the coordinating process knows about the problem whose statistics it estimates.

Only workers need the model itself, which can take much time and memory to build. The process that
hands out the samples needs just the facts here. They come from a *spec*, the user's YAML
description of a PDE study, or from any model that has no spec.

The *state* is the PDE's solution, and a *quantity* is a scalar computed from it. A *switch* is a
`where`, `min`, `max` or `sign` in one of the spec's expressions. It *reaches* a quantity that
depends on it. Such a quantity may jump, so its confidence intervals need more caution.
"""

from dataclasses import dataclass
from typing import Self

from reprolab.model.interface import Model
from reprolab.questions.propagation.section import Factor, Propagation, sobol_factors
from reprolab.spec.expressions import branches
from reprolab.spec.expressions.parser import parse
from reprolab.spec.model import Spec
from reprolab.spec.sections.evaluation import Integral
from reprolab.spec.sections.inputs import FieldInput


@dataclass(frozen=True)
class Switches:
    """Which switches can reach one quantity."""

    may_switch: bool  # whether any switch can, or code that we cannot inspect ("opaque" code)
    switches_on_state: bool  # whether a switch whose condition depends on the state can


@dataclass(frozen=True)
class PropagationProblem:
    """The statistics that are asked for, and the facts that decide how they are estimated."""

    settings: Propagation
    quantities: dict[str, Switches]  # by name, in the order of the model's columns
    factors: dict[str, Factor]  # the inputs or groups of them that get Sobol indices, by label
    has_network: bool  # whether a neural network's predictions serve as a control variate
    has_random_field: bool
    state_may_jump: bool  # whether a switch in the equations has a condition on the state
    max_failure_fraction: float  # of the samples, that may have no solution
    has_reduced_corrector: bool = False  # whether one improves the network's predictions

    @classmethod
    def from_spec(cls, spec: Spec) -> Self:
        return cls(
            settings=spec.section(Propagation),
            quantities={name: _switches(spec, name) for name in spec.evaluation.quantities},
            factors=sobol_factors(spec.distributions, spec.correlation),
            has_network=spec.has_network,
            has_random_field=any(
                isinstance(item, FieldInput) for item in spec.distributions.values()
            ),
            state_may_jump=branches.problem_switches_on_state(spec),
            max_failure_fraction=spec.solver.failures,
            has_reduced_corrector=spec.has_reduced_corrector,
        )

    @classmethod
    def from_model(cls, model: Model, settings: Propagation) -> Self:
        """Describe a model with no network. Its code is unknown, so any quantity may switch."""
        prior = model.prior
        unknown = Switches(may_switch=True, switches_on_state=False)
        return cls(
            settings=settings,
            quantities=dict.fromkeys(model.quantity_names, unknown),
            # These are the inputs' declarations by name, and their correlation coefficients.
            factors=sobol_factors(prior.transforms.specs, prior.copula.pairs),
            has_network=False,
            has_random_field=bool(prior.fields),
            state_may_jump=False,
            max_failure_fraction=model.max_failure_fraction,
        )


def _switches(spec: Spec, name: str) -> Switches:
    quantity = spec.evaluation.quantities[name]
    if (
        isinstance(quantity, Integral)
        and not branches.random_variables(parse(quantity.integrand))
        and not branches.has_random_shape(spec)
    ):
        # The integrand depends on place and time alone, in a fixed body. Nothing random reaches it.
        return Switches(may_switch=False, switches_on_state=False)
    # Collect the switches' conditions in the equations and in the quantity. A switch may also be in
    # a transform, the formula that turns an input's random variable into the PDE's coefficient.
    conditions = branches.problem_conditions(spec) + branches.quantity_conditions(spec, name)
    in_transforms = any(
        branches.transform_conditions(spec, input_name) for input_name in spec.distributions
    )
    return Switches(
        may_switch=bool(conditions or in_transforms or spec.problem.has_opaque_form),
        switches_on_state=any(branches.needs_state(spec, condition) for condition in conditions),
    )
