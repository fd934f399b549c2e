"""The protocol with all the abilities of a finite element model.

It is for the code that studies the method itself: the accuracy of a neural network and of its
corrector (a Newton step from its prediction), and the topology optimization of Jha (CMAME 419,
2024). Other code should use the small protocols in `interface.py`. The arrays `m` (inputs) and `u`
(states, the unknown fields) have one flat row per sample. A quantity is a scalar output.
"""

from typing import Protocol

from reprolab.base.arrays import Array
from reprolab.model.interface import (
    HasCoarserModel,
    HasCorrector,
    HasFinerModel,
    HasGradients,
    HasSpec,
    HasStateGradients,
)
from reprolab.model.results import Correction, DiscretizationErrors, PeakCheck


class StateNorm(Protocol):
    """A norm in which errors are measured. Each argument is one sample's row of states."""

    def errors(self, value: Array, truth: Array, /) -> list[float]:
        """Return ||value - truth|| / ||truth|| for each named state."""

    def errors_of_variation(self, value: Array, truth: Array, /) -> list[float]:
        """Return ||value - truth|| / ||truth - mean(truth)|| for each named state."""


class FiniteElementModel(
    HasGradients, HasStateGradients, HasCorrector, HasFinerModel, HasCoarserModel, HasSpec, Protocol
):
    """A model with every optional ability, and a corrector that estimates its own error."""

    @property
    def batch_width(self) -> int:
        """How many samples are solved side by side. The best batch sizes are multiples of it."""

    def norm(self, name: str) -> StateNorm:
        """Return the norm that is named "nodal" (Euclidean, of the values), "L2" or "H1"."""

    def energy_norms(self, m: Array, *states: Array) -> list[float]:
        """Return the energy norm of each of `states`, for one sample's inputs `m`."""

    def default_guess(self, m: Array) -> Array:
        """Return guesses that use no solution: zero, or in time the initial state throughout."""

    def correct(
        self,
        m: Array,
        guesses: Array,
        bound: bool = False,
        quantities: bool = True,
        norm: str = "nodal",
    ) -> list[Correction]:
        """Take a Newton step from each guess, or more if a steady one is not reliable.

        The errors before and after are estimated.

        Parameters
        ----------
        m : (samples, input size) array
        guesses : (samples, state size) array
        bound : bool
            Whether to compute the guaranteed bound on the error in the energy norm as well.
        quantities : bool
            Whether to evaluate the quantities and estimate their errors.
        norm : {"nodal", "L2", "H1"}
            The norm of the error estimates.

        Returns
        -------
        list of Correction
            One for each sample, whose `u` is a flat row.
        """

    def correct_to(
        self, m: Array, guesses: Array, tolerance: float, bound: bool = False, norm: str = "nodal"
    ) -> list[Correction]:
        """Correct like `correct`, but until the estimated relative error is below `tolerance`."""

    def quantity_offsets(self, m: Array, u: Array) -> Array:
        """Return what to subtract from each quantity before applying a relative tolerance.

        This is the quantity's value for a uniform state at the reference level, such as a wall's
        300 K, where that is meaningful, and else zero.
        """

    def errors_relative_to_variation(self, errors: DiscretizationErrors) -> Array:
        """Return each state's discretization error relative to ||u - mean(u)||, not to ||u||."""

    def check_peaks(self, m: Array) -> dict[str, PeakCheck]:
        """Refine the mesh locally, to test whether a quantity such as a peak stress is unbounded.

        `m` is one sample's row of inputs. The result is by the quantity's name.
        """


class DesignIntegrals(Protocol):
    """The integrals that topology optimization needs. `m` and `u` are one sample's nodal values.

    Attributes
    ----------
    box
        The volume of the mesh's bounding box.
    """

    box: float

    def mean(self, m: Array) -> float:
        """Return the mean of `m` over the domain."""

    def norm(self, m: Array) -> float:
        """Return the L2 norm of `m`."""

    def compliance(self, u: Array) -> float:
        """Return the work of the loads on `u`."""

    def squared_gradient(self, u: Array) -> Array:
        """Return |grad u|^2 at each node."""


class SteadyFiniteElementModel(FiniteElementModel, Protocol):
    """A finite element model that does not depend on time."""

    @property
    def design_integrals(self) -> DesignIntegrals:
        """The integrals for topology optimization of a scalar diffusion problem."""

    def solve_from(self, m: Array, guesses: Array | None, tolerance: float | None = None) -> Array:
        """Solve from these guesses, or from the usual start. A sample that fails is NaN.

        A `tolerance` on the relative error replaces the solver's own, if it is looser. It applies
        to Newton's own estimate, without the tests of `correct_to`, so a wild guess may miss it.
        """


class TransientFiniteElementModel(FiniteElementModel, Protocol):
    """A finite element model that depends on time."""

    @property
    def step_times(self) -> Array:
        """The initial time, and the end of every time step."""

    def histories(self, m: Array) -> dict[str, Array]:
        """Return one sample's quantities and root-mean-square states at `step_times`, by name."""
