"""The `Model` protocol, and the optional abilities that a model may add to it.

A model maps inputs `m` to a state `u` (for a PDE, its solution) and to scalar quantities of
interest. Every method works on a batch with one row for each sample: `m` has shape
(samples, input size) and `u` has shape (samples, state size). A row holds all the named inputs,
or all the named states, one after another. If the state depends on time, a row is a whole
trajectory. Values are in the units of the user's problem.

An algorithm annotates its argument with the narrowest protocol that it needs, and tests for an
optional one with `isinstance`:

=====================  ==========================================================================
`Model`                Solves and evaluates quantities.
`HasGradients`         Differentiates the quantities.
`HasState`             Evaluates quantities at a given state, such as a network's prediction.
`HasStateGradients`    Differentiates functions of the state.
`HasCorrector`         Improves an approximate state by a Newton step.
`HasFinerModel`        Estimates its discretization error.
`HasCoarserModel`      Offers a low-fidelity version of itself.
`HasSpec`              Shows the spec (the user's YAML description) and the mesh behind it.
=====================  ==========================================================================
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, Self, runtime_checkable

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.field_sets import FieldSet
from reprolab.fields.layout import Layout
from reprolab.model.results import (
    BatchResult,
    DiscretizationErrors,
    PartialSolutions,
    RefinementChanges,
)
from reprolab.spec.model import Spec

if TYPE_CHECKING:  # `reprolab check` imports this module, and a prior would load SciPy
    from reprolab.inputs.prior import Prior

# A name for each sample of a batch, to be used in error messages. None stands for row numbers.
type Labels = Sequence[str] | None


class Model(Protocol):
    """A map from random inputs to a state and to quantities of interest.

    Attributes
    ----------
    inputs, states
        The name, size and position of each input in a row of `m`, and of each state in `u`.
    quantity_names
        The names of the quantities, in the order of their columns.
    solve_cost
        The nominal cost of one solve, in microseconds. It follows from the problem's size and is
        never timed, so results that depend on it are reproducible.
    max_failure_fraction
        The fraction of samples that may have no solution before sampling stops with an error.
    """

    inputs: FieldSet
    states: FieldSet
    quantity_names: list[str]
    solve_cost: float
    max_failure_fraction: float

    @property
    def prior(self) -> "Prior":
        """The distribution of the inputs. `prior.transforms` maps its random variables to `m`."""

    def with_fixed_inputs(self, values: Mapping[str, Array]) -> Self:
        """Return a cheap copy, in whose prior the named inputs are constants.

        `values` holds their random variables, before `prior.transforms` is applied.
        """

    def evaluate(self, m: Array) -> Array:
        """Return the quantities as (samples, quantities), with NaN where a solve fails.

        Unlike the other methods, it accepts inputs that are not finite, and gives NaN for them.
        """

    def solve(self, m: Array, labels: Labels = None) -> Array:
        """Return the states `u`, or raise for the first sample that has none.

        Raises
        ------
        InputError
            If the problem is ill-posed at a sample, as with a negative diffusivity.
        SolveError
            If the solver does not converge.
        """

    def solve_with_quantities(self, m: Array, labels: Labels = None) -> tuple[Array, Array]:
        """Return the states and the (samples, quantities) array. It raises like `solve`."""

    def solve_where_possible(self, m: Array, with_quantities: bool = False) -> PartialSolutions:
        """Solve every sample that has a solution, and report why the others have none."""


@runtime_checkable
class HasGradients(Model, Protocol):
    """A model that differentiates its quantities with respect to its inputs."""

    def evaluate_with_gradients(self, m: Array, columns: Sequence[int]) -> tuple[Array, Array]:
        """Return all the quantities, and the gradients of those in `columns`.

        Returns
        -------
        quantities : (samples, quantities) array
        gradients : (len(columns), samples, input size) array
            Both are NaN for a sample that is not finite or has no solution.
        """


@runtime_checkable
class HasState(Model, Protocol):
    """A model whose quantities can be evaluated at any state, not only at its own solutions.

    Attributes
    ----------
    quantities_need_solve
        Whether `quantities_at` has to solve, because a quantity depends on time steps that a
        row of `u` does not store.
    """

    quantities_need_solve: bool

    def quantities_at(self, m: Array, u: Array) -> Array:
        """Return the (samples, quantities) array. At a solution it agrees with `evaluate`."""

    def quantities_from_state(self, m: Array, u: Array) -> Array:
        """Return the quantities from `m` and `u` alone, without ever solving.

        This equals `quantities_at` unless `quantities_need_solve`. Then it is an approximation
        that treats the stored times as if they were all the time steps.
        """

    def quantities_at_reference(self, m: Array, u: Array) -> Array:
        """Return the quantities of a uniform state at each sample's reference level.

        That level is usually the lowest Dirichlet or initial value, such as a wall's 300 K.
        Relative tolerances subtract the result from each quantity, so that they are the same in
        kelvin and in degrees Celsius.
        """


@runtime_checkable
class HasStateGradients(HasState, Protocol):
    """A model that differentiates functions of its state."""

    def try_solve(
        self,
        m: Array,
        state_gradient: Callable[[Array, Array], Array] | None = None,
        initial_guess: Array | None = None,
        predictor: Callable[[Array], Array] | None = None,
    ) -> BatchResult:
        """Solve where possible, and differentiate a scalar function f(u) with respect to `m`.

        Parameters
        ----------
        m : (samples, input size) array
            Rows that are not finite are skipped.
        state_gradient : callable, optional
            Maps rows of `m` and `u` to rows of df/du. Without it, no gradients are computed.
        initial_guess : (state size,) array, optional
            Where an iterative solver starts, for all samples. A model may ignore it.
        predictor : callable, optional
            Takes a boolean mask of the samples, and returns approximate states for those. A model
            may then return one Newton step from each of them instead of a converged solution.
        """

    def jacobians(self, m: Array, u: Array, outputs: Array, labels: Labels = None) -> list[Array]:
        """Return d(outputs @ u)/dm at the solutions `u`, as a matrix for each sample.

        `outputs` has shape (k, state size), and each matrix has shape (k, input size).
        """

    def quantity_partials(self, m: Array, u: Array, column: int) -> tuple[Array, Array]:
        """Return the partial derivatives of one column of `quantities_from_state`.

        Returns
        -------
        by_inputs : (samples, input size) array
        by_states : (samples, state size) array
        """


@runtime_checkable
class HasCorrector(HasState, Protocol):
    """A model that improves approximate states by Newton's method.

    Attributes
    ----------
    is_transient
        Whether states are trajectories. Correcting one then costs as much as solving for it.
    """

    is_transient: bool

    def newton_step(
        self, m: Array, guesses: Array, strict: bool = True, labels: Labels = None
    ) -> Array:
        """Return the states after one Newton step from `guesses`, which is shaped like `u`.

        Where no step is possible, it raises a SolveError if `strict`, and else keeps the guess.
        """


@runtime_checkable
class HasFinerModel(Model, Protocol):
    """A model that estimates its discretization error by solving more accurately."""

    @property
    def can_refine(self) -> bool:
        """Whether a more accurate model fits in memory."""

    @property
    def enriched_layout(self) -> Layout:
        """Where `discretization_error`'s states, of one degree higher, have values on the mesh."""

    def discretization_error(
        self, m: Array, u: Array, labels: Labels = None
    ) -> DiscretizationErrors:
        """Estimate the errors of the solutions `u`, with elements of the next higher degree."""

    def changes_on_refinement(
        self, latent: Array, random: np.random.Generator
    ) -> RefinementChanges:
        """Return how the quantities change as the cells and the time steps are halved.

        Parameters
        ----------
        latent : (samples, prior.whitened_size) array
            The samples, as the Gaussian random variables of which `m` is a transform (see
            `inputs.latent.LatentGaussian`).
        random : numpy.random.Generator
            Draws the fine detail that a random field gains on each finer mesh.

        Raises
        ------
        InputError, SolveError
            If no finer model can be built or solved.
        """

    def free_enriched_model(self) -> None:
        """Free the memory that `discretization_error` keeps for its next call."""


class LowFidelityModel(Protocol):
    """A cheaper approximation of a model, which takes the same inputs."""

    @property
    def solve_cost(self) -> float:
        """The nominal cost of one solve, in microseconds."""

    def evaluate(self, m: Array) -> Array:
        """Return the quantities as (samples, quantities), with NaN where a solve fails."""


@runtime_checkable
class HasCoarserModel(Model, Protocol):
    """A model with a low-fidelity version, for use as a control variate."""

    @property
    def can_coarsen(self) -> bool:
        """Whether there is a coarser discretization to try. Asking builds nothing."""

    def coarser(self) -> LowFidelityModel:
        """Return the low-fidelity model, which is built once.

        Raises
        ------
        InputError
            If there is none, or the problem does not fit it, as when a boundary becomes empty.
        """


@runtime_checkable
class HasSpec(Model, Protocol):
    """A model that was built from a spec, whose expressions and mesh an algorithm may inspect.

    Attributes
    ----------
    spec
        The settings. Only those that define the problem and its quantities are sure to be set.
    layout
        The mesh, and where on it each input and state has its values.
    num_unknowns
        The size of the state at one time.
    """

    spec: Spec
    layout: Layout
    num_unknowns: int
