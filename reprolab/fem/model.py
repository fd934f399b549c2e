"""The base class of the steady and the transient finite element models.

A model joins a spec (the user's description of a problem) to a layout (the mesh, and where the
inputs and states have their values on it). `m` is a batch of inputs and `u` a batch of states, each
with one flat row for each sample. In a transient problem, a row of `u` is a whole trajectory. The
*inputs* are the parameters that vary between samples, and their distribution is the *prior*. The
*states* are the unknown fields.

Methods without a docstring implement the protocols in `reprolab.model`, which document them.
"""

import gc
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from reprolab.base.api_lock import api_lock
from reprolab.base.arrays import Array, safe_ratio
from reprolab.errors import InputError, capture_result_warnings, ignore_warnings, warn
from reprolab.fem.cost import solve_cost_of, unknowns_of
from reprolab.fem.engine.engine import Engine
from reprolab.fem.engine.norms import Norm
from reprolab.fem.engine.system import System
from reprolab.fem.forms.fixed_jumps import warn_of_fixed_jumps
from reprolab.fem.functionals.energy_bound import DiffusivityCheck, EnergyBound
from reprolab.fem.functionals.enrichment import enriched_spec, few_sample_spec, fits_in_memory
from reprolab.fem.functionals.functional import Functional
from reprolab.fem.functionals.offsets import meaningful_offsets, uniform_at_lowest
from reprolab.fem.functionals.orientation import residual_signs
from reprolab.fem.functionals.quantities import build_functional
from reprolab.fem.priors import build_prior
from reprolab.fields.derived.cut_cells import find_jump_inside_cell
from reprolab.fields.derived.moved_errors import moved_error_factors
from reprolab.fields.layout import Layout, interpolate
from reprolab.fields.transforms import Transforms
from reprolab.inputs.prior import Prior, central_inputs
from reprolab.mesh import Mesh, with_true_shape
from reprolab.mesh.cells.numbering import with_second_order_cells
from reprolab.mesh.refinement.history import RefinementStop
from reprolab.model.interface import Labels
from reprolab.model.results import BatchResult, Correction, DiscretizationErrors, PartialSolutions
from reprolab.spec.model import Spec
from reprolab.spec.sections.evaluation import Compliance, Flux, Force
from reprolab.spec.snapshot import SpecSnapshot


class FemModel(ABC):
    """A PDE on a mesh, which is solved, corrected and differentiated for batches of inputs.

    Attributes
    ----------
    system
        The discrete equations. For a transient problem, they are those of one time step.
    engine
        Runs solvers on the system, for all the samples of a batch.
    quantities
        The quantities of interest, by name.
    transforms
        The map from the random variables to the inputs.
    central_inputs
        One row of typical inputs, at the centre of their distribution.
    quantities_need_solve
        Whether some quantity needs time steps that `u` does not store.
    has_warned_of_peaks
        Whether the user has been warned of point values and maxima that may not converge.
    """

    engine: Engine
    quantities: dict[str, Functional]
    quantities_need_solve = False

    def __init__(self, spec: Spec, layout: Layout, system_layout: Layout) -> None:
        self.spec = spec
        self.layout = layout
        self.mesh = layout.mesh
        self.inputs = layout.inputs
        self.states = layout.states
        self.quantity_names = list(spec.evaluation.quantities)
        self.num_unknowns = unknowns_of(layout)
        self.solve_cost = solve_cost_of(spec, layout)  # estimated from the problem's size
        self.max_failure_fraction = spec.solver.failures  # of samples that may have no solution
        self.is_transient = spec.time is not None
        self.has_warned_of_peaks = False
        self._spec_snapshot = SpecSnapshot(spec)  # with the user's Python files, for pickling
        self._cached_norm = cache(self._build_norm)
        # Finer and coarser models, once built. Copies from `with_fixed_inputs` share them.
        self._related_models: dict[str, Any] = {}

        # In a transient problem, `system_layout` describes a single time step.
        self.system = System(spec.problem, spec.solver, system_layout)
        if layout.morph:
            warn_of_fixed_jumps(spec)
        self.transforms = Transforms(spec.distributions, layout.inputs)
        if spec.has_prior:
            self.central_inputs = central_inputs(self.transforms)
        else:  # the inputs come from stored data alone
            self.central_inputs = np.ones(layout.inputs.size)

        weak_form = self.system.kind
        diffusion = weak_form.diffusion_term()
        self._diffusivity_check = DiffusivityCheck(self.system, diffusion) if diffusion else None
        # This warns if the mesh is too coarse for a solution, as at a large cell Peclet number.
        self._resolution_check = None
        if not self._is_mesh_adapted_to_state():
            self._resolution_check = weak_form.resolution_check(self.central_inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the description alone, because compiled forms and factors cannot be pickled."""
        # These are the inputs that `with_fixed_inputs` has set, if the prior was built at all.
        fixed = self.prior.fixed if "prior" in vars(self) else {}
        return _rebuilt, (self._spec_snapshot, self.layout, type(self), fixed)

    @cached_property
    def prior(self) -> Prior:
        if not self.spec.has_prior:
            raise InputError("sampling needs a prior, and this spec has stored data alone")
        return build_prior(self.spec, self.transforms, self.system.variables)

    def with_fixed_inputs(self, values: Mapping[str, Array]) -> Self:
        model = object.__new__(type(self))  # copy.copy would use __reduce__, and build it anew
        vars(model).update(vars(self))
        model.prior = self.prior.fixing(values)
        return model

    # Solving

    @property
    def batch_width(self) -> int:
        return self.engine.width

    @property
    @abstractmethod
    def warm_start_state(self) -> Array | None:
        """The state from which all solves start, if any. Reading it does the one-off set-up."""

    def has_valid_shape(self, m: Array) -> Array:
        """Return for each sample whether `geometry.morph`, if there is one, inverts no cell."""
        moving_mesh = self.system.variables.moving_mesh
        return moving_mesh.is_valid(m) if moving_mesh else np.ones(len(m), bool)

    @abstractmethod
    def check_well_posed(self, m: Array, u: Array) -> None:
        """Raise an InputError if the problem is ill-posed at one sample's inputs and guess."""

    @abstractmethod
    def solve(self, m: Array, labels: Labels = None) -> Array:
        """Return the states, or raise. `labels` name the samples in error messages."""

    def solve_with_quantities(self, m: Array, labels: Labels = None) -> tuple[Array, Array]:
        u = self.solve(m, labels)
        return u, self.quantities_at(m, u)

    @abstractmethod
    def solve_where_possible(self, m: Array, with_quantities: bool = False) -> PartialSolutions: ...

    @abstractmethod
    def try_solve(
        self,
        m: Array,
        state_gradient: Callable[[Array, Array], Array] | None = None,
        initial_guess: Array | None = None,
        predictor: Callable[[Array], Array] | None = None,
    ) -> BatchResult:
        """Solve where possible, and differentiate a function f(u), whose df/du is `state_gradient`.

        With a `predictor` of approximate states, one Newton step from those replaces the solve.
        """

    @abstractmethod
    def jacobians(self, m: Array, u: Array, outputs: Array, labels: Labels = None) -> list[Array]:
        """Return d(outputs @ u)/dm for each sample, where `outputs` is (k, state size)."""

    # Quantities

    def evaluate(self, m: Array) -> Array:
        return self.evaluate_with_gradients(m, ())[0]

    @abstractmethod
    def evaluate_with_gradients(self, m: Array, columns: Sequence[int]) -> tuple[Array, Array]: ...

    @abstractmethod
    def quantities_at(self, m: Array, u: Array) -> Array: ...

    def quantities_from_state(self, m: Array, u: Array) -> Array:
        """Like `quantities_at`, but never solve for time steps that `u` does not hold."""
        return self.quantities_at(m, u)

    @abstractmethod
    def quantity_partials(self, m: Array, u: Array, column: int) -> tuple[Array, Array]: ...

    def system_rows(self, m: Array, u: Array) -> tuple[Array, Array]:
        """Return one sample as a batch of the system's inputs and states, a row per saved time."""
        return m[None], u[None]

    def dirichlet_mask(self) -> Array:
        """Return which entries of a row of `u` have a Dirichlet value."""
        mask = np.zeros(self.states.size, bool)
        mask[self.states.entries_by_time[:, self.system.constraints.dirichlet.entries]] = True
        return mask

    def reference_states(self, m: Array, u: Array) -> Array:
        """Return uniform states at each sample's reference level, shaped like the solutions `u`.

        The level is the lowest Dirichlet or initial value, or else the lowest value of `u`. A kind
        of problem may define its own: a flow has zero velocity and the lowest prescribed pressure.
        """
        levels = self.spec.problem.reference_levels
        if levels is not None:
            return np.tile(self.states.repeat_per_entry(np.array(levels)), (len(u), 1))
        is_dirichlet = self.dirichlet_mask()
        if not self.is_transient:
            return uniform_at_lowest(self.states, u, is_dirichlet)
        initial = self.default_guess(m)  # for a transient problem, the initial state at all times
        given = np.where(is_dirichlet, np.minimum(u, initial), initial)
        return uniform_at_lowest(self.states, given, np.ones(self.states.size, bool))

    @np.errstate(all="ignore")
    def quantities_at_reference(self, m: Array, u: Array) -> Array:
        """Return the quantities of `reference_states`. A flux or a force has no offset, so 0."""
        values = self.quantities_from_state(m, self.reference_states(m, u))
        settings = self.spec.evaluation.quantities
        values[:, [isinstance(settings[name], Flux | Force) for name in self.quantities]] = 0
        return values

    @np.errstate(all="ignore")
    def quantity_offsets(self, m: Array, u: Array) -> Array:
        """Return each quantity's value at the reference level if that is an offset, or else 0.

        An offset, such as a wall's 300 K, is a value whose subtraction makes the quantity smaller.
        """
        values = self.quantities_from_state(m, u)
        return meaningful_offsets(values, self.quantities_at_reference(m, u))

    # Correcting

    def default_guess(self, m: Array) -> Array:
        return np.zeros((len(m), self.states.size))

    @abstractmethod
    def newton_step(
        self, m: Array, guesses: Array, strict: bool = True, labels: Labels = None
    ) -> Array: ...

    @abstractmethod
    def correct(
        self,
        m: Array,
        guesses: Array,
        bound: bool = False,
        quantities: bool = True,
        norm: str = "nodal",
    ) -> list[Correction]: ...

    @abstractmethod
    def correct_to(
        self, m: Array, guesses: Array, tolerance: float, bound: bool = False, norm: str = "nodal"
    ) -> list[Correction]: ...

    def norm(self, name: str) -> Norm:
        return self._cached_norm(name)

    @cached_property
    def energy_bound(self) -> EnergyBound:
        """The guaranteed error bound. Reading it raises an InputError if the problem has none."""
        return EnergyBound(self.system, self._diffusivity_check)

    def energy_norms(self, m: Array, *states: Array) -> list[float]:
        return self.energy_bound.norms(m, *states)

    # The discretization error

    @property
    def can_refine(self) -> bool:
        return fits_in_memory(self.layout)

    @property
    def enriched(self) -> Self:
        """This model with elements one degree higher, on curved cells if the shape is known."""
        if "enriched" not in self._related_models:
            # It solves only a few samples, so it skips set-up work that only many would repay.
            spec = few_sample_spec(enriched_spec(self.spec), self.system.space.size)
            with ignore_warnings():  # it would repeat this model's warnings
                model = _build_unchecked(type(self), spec, Layout(spec, self._curved_mesh()))
            model._resolution_check = None
            model.engine.expect_few_samples()
            self._related_models["enriched"] = model
        enriched: Self = self._related_models["enriched"]
        return enriched

    def _curved_mesh(self) -> Mesh:
        """Return the mesh of the enriched model. A morph may bend its cells, if not this one's."""
        if self.layout.morph:
            mesh = with_true_shape(self.mesh, self.spec.geometry)
            return with_second_order_cells(mesh.with_curved_cells())
        return self.mesh.with_curved_cells()

    @property
    def enriched_layout(self) -> Layout:
        return self.enriched.layout

    def free_enriched_model(self) -> None:
        self._related_models.pop("enriched", None)
        gc.collect()  # reference cycles would keep its factors alive

    def prolong(self, u: Array) -> Array:
        """Return the same functions as states of the enriched model."""
        layout = self.enriched_layout
        pairs = zip(self.states, layout.states, strict=True)
        states = [interpolate(layout.transfer_matrix(low, high), low, u) for low, high in pairs]
        return np.hstack([state.reshape(len(u), -1) for state in states])

    @abstractmethod
    def discretization_error(
        self, m: Array, u: Array, labels: Labels = None
    ) -> DiscretizationErrors: ...

    def _on_moved_body(self, m: Array, errors: DiscretizationErrors) -> DiscretizationErrors:
        """Return the mesh's errors with the states' measured on the moved body, if it moves."""
        if not self.layout.morph:
            return errors
        factors = moved_error_factors(
            self.layout, self.enriched_layout, m, errors.corrections, errors.exact
        )
        return replace(errors, states=errors.states * factors)

    def errors_relative_to_variation(self, errors: DiscretizationErrors) -> Array:
        """Return each state's error relative to its variation, the norm of u minus its mean."""
        # `errors.states` are relative to the norm of the estimated exact states, `errors.exact`.
        norm = self.enriched.norm("L2")
        factors = [
            list(map(safe_ratio, norm.by_state(u), norm.variations(u))) for u in errors.exact
        ]
        return np.asarray(errors.states * np.maximum(factors, 1))

    @cached_property
    def resolution_warnings(self) -> list[str]:
        """Warnings of loads so narrow that refining once, to estimate errors, would miss them."""
        with capture_result_warnings() as messages:
            self._warn_of_narrow_features()
        # A place where a coefficient jumps inside a cell, if any. Its string is a warning. It is
        # narrow if the jump encloses a feature that holds no cell's centre.
        cut = find_jump_inside_cell(self.layout)
        return [*messages, str(cut)] if cut and cut.is_narrow else messages

    # For subclasses

    @abstractmethod
    def _warn_of_narrow_features(self) -> None:
        """Warn of loads and sensors that the cells or the time steps do not resolve."""

    @abstractmethod
    def _build_norm(self, name: str) -> Norm: ...

    def _build_functionals(
        self, m: Array, solve: Callable[[], Array | None]
    ) -> dict[str, Functional]:
        """Build the quantities. `solve` gives the solution at the system's typical inputs `m`."""
        settings = self.spec.evaluation.quantities
        uses_residual = any(
            isinstance(quantity, Flux | Force | Compliance) for quantity in settings.values()
        )
        # These quantities are computed from the residual, so its sign matters. In an opaque form
        # (one that a user wrote), each equation may be a(u, v) - L(v) or its negative.
        if uses_residual and self.spec.problem.has_opaque_form:
            signs = residual_signs(self.system, m, solve)
        else:
            signs = np.ones(self.system.space.size)
        return {
            name: build_functional(name, quantity, self.system, signs)
            for name, quantity in settings.items()
        }

    def _nan_if_inverted(self, m: Array, values: Array) -> Array:
        """Return the values, a row for each sample, with NaN for those with an inverted cell."""
        if not self.layout.morph:
            return values
        return np.where(self.has_valid_shape(m)[:, None], values, np.nan)

    def _check_solution(self, m: Array, u: Array) -> None:
        """Warn if one sample's solution of the system may be meaningless."""
        if self._resolution_check is not None:
            self._resolution_check(m, u)
        if self._diffusivity_check is not None and self._diffusivity_check.is_violated(m, u):
            warn(
                f"the diffusivity {self._diffusivity_check.text} is positive at the nodes but not "
                "between them, so the solution may mean nothing."
            )

    def _is_mesh_adapted_to_state(self) -> bool:
        """Return whether adaptive refinement was for the state's error, and reached its target."""
        adaptive = self.spec.geometry.adaptive
        if not adaptive or adaptive.quantity:
            return False
        return bool(self.mesh.refinement_history.get("stop") == RefinementStop.REACHED)


def _build_unchecked(model_class: Callable[..., Any], spec: Spec, layout: Layout) -> Any:
    """Build a model without checking its loads and supports, which the original model has done."""
    return model_class(spec, layout, check_loads=False)


@api_lock()  # takes the lock that lets threads share the finite element libraries
def _rebuilt(
    snapshot: SpecSnapshot,
    layout: Layout,
    model_class: type[FemModel],
    fixed_inputs: Mapping[str, Array] | None = None,
) -> Any:
    """Unpickle a model."""
    model = _build_unchecked(model_class, snapshot.restore(), layout)
    return model.with_fixed_inputs(fixed_inputs) if fixed_inputs else model
