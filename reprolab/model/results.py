"""The plain data that the methods of a model return.

`m` stands for a PDE's inputs and `u` for its solution, with one row for each sample. The solution
consists of named fields, called states. A quantity is a scalar quantity of interest. `Correction`
and `QuantityEstimate` are public.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_percent, format_point


@dataclass(frozen=True)
class PartialSolutions:
    """The solutions of a batch in which some samples may have none. Their rows are NaN."""

    u: Array  # (samples, state size)
    quantities: Array  # (samples, quantities), with no columns unless they were asked for
    failures: dict[int, str]  # why each sample that has no solution has none, by row


@dataclass(frozen=True)
class BatchResult:
    """The result of a model's `try_solve`. `u` and `gradients` are NaN in rows not `done`."""

    u: Array  # (samples, state size)
    gradients: Array  # (samples, input size): df/dm, if the caller gave a function f(u)
    done: Array  # (samples,): whether each sample was solved
    tried: list[int]  # the rows that were given to the solver: those finite and not refused
    refused: dict[int, str]  # by row, why a sample was not tried: its problem is ill-posed
    failed: dict[int, str]  # why the solver failed, by row


@dataclass(frozen=True)
class DiscretizationErrors:
    """Estimated discretization errors, from elements of the next higher degree ("enriched").

    `enriched`, `corrections` and `exact` have shape (samples, enriched state size). A transient
    problem is also solved in time steps of half the size, and the two errors are added.
    """

    states: Array  # (samples, named states): the relative error in the L2 norm
    quantities: Array  # (samples, quantities): the estimated exact value minus the computed one
    enriched: Array  # the solution with the enriched elements
    corrections: Array  # the estimated exact states minus the computed ones
    exact: Array  # the estimated exact states: `enriched`, plus the time step's correction
    # For a transient problem, the separate errors of the "mesh" and of the "time" step.
    parts: dict[str, "DiscretizationErrors"] = field(default_factory=dict)

    def arrays(self) -> dict[str, Array]:
        """Return the errors of states and quantities, under the names with which they are saved."""
        arrays = {"states": self.states, "quantities": self.quantities}
        for name, part in self.parts.items():
            arrays |= {f"{name}.{key}": values for key, values in part.arrays().items()}
        return arrays


@dataclass(frozen=True)
class RefinementChanges:
    """How the quantities change each time that the cells, or the time steps, are halved.

    The changes have shape (halvings, samples, quantities). They are NaN for a sample that was
    left out of a halving to save time.
    """

    values: Array  # (samples, quantities), before any refinement
    of_mesh: Array  # the changes from halving the cells
    of_steps: Array  # those from halving the time steps; empty for a steady problem
    is_enriched: bool  # whether elements of the next higher degree stood in for halved cells


@dataclass(frozen=True)
class PeakCheck:
    """Whether a maximum or a point value stays finite as the cells around it are refined."""

    growth: float  # the relative growth with each halving of the cells; 0 for a finite value
    location: Array  # (dimension,)
    why_untested: str = ""  # empty if the check could be made
    # The values on the original and on the finest mesh, if they are far apart.
    unresolved_values: tuple[float, float] | None = None

    def warning(self, name: str, shape_fields: Sequence[str] = ()) -> str:
        """Return a warning about the quantity `name`, or "" if it is finite and resolved.

        `shape_fields` names the random fields that move the body.
        """
        if self.growth:
            cause = (
                "A sharp inner corner, a clamp's edge, a point load or a change of material does "
                "that. Round the corner, or take the quantity over a region that leaves it out."
            )
            if shape_fields:
                cause = (
                    f"The field {shape_fields[0]} in geometry.morph can do that, since it gives "
                    "the boundary a kink at every node. Write the motion as a few smooth terms "
                    "with scalar inputs. If the growth stays, look for a sharp corner, a clamp's "
                    "edge, a point load or a change of material."
                )
            return (
                f"{name} is a singularity, not a number to trust: at "
                f"{format_point(self.location)} it grows by {self.growth:.0%} each time that "
                f"the cells are halved, and does not settle. {cause}"
            )
        if self.unresolved_values:
            original, refined = self.unresolved_values
            return (
                f"{name} is finite, but not resolved: in one solve it is {original:.4g}, and "
                f"{refined:.4g} with finer cells at {format_point(self.location)}. Refine the "
                "mesh for it."
            )
        if self.why_untested:
            return (
                f"{name} may be a singularity: it could not be tested on finer cells "
                f"({self.why_untested})."
            )
        return ""


@dataclass(frozen=True)
class QuantityEstimate:
    """A quantity of interest before and after Newton steps correct a guess, with its errors.

    Each attribute is a float, or a (samples,) array for a batch, in the quantity's own unit. The
    errors are signed estimates. The "true value" is that of the converged finite element solution.

    Attributes
    ----------
    predicted
        The value at the guess.
    corrected
        The value at the corrected state.
    predicted_error
        The estimate of the true value minus `predicted`.
    error
        The estimate of the true value minus `corrected`. After the reduced corrector, its sign is
        unknown, and this is a cautious estimate of its size.

    Examples
    --------
    >>> problem = reprolab.load_problem("specs/tiny.yaml")
    >>> m = problem.sample(1)[0]
    >>> heat = problem.correct(m, 1.1 * problem.solve(m)).quantities["heat"]
    >>> round(heat.predicted_error / heat.corrected, 2)  # the guess was 10% too high
    -0.1
    """

    predicted: Any
    corrected: Any
    predicted_error: Any
    error: Any


@dataclass(frozen=True)
class Correction:
    """A guess that Newton's method has improved, as returned by `Problem.correct`.

    For a batch, each number or flag is a (samples,) array. Errors are distances to the finite
    element solution, so they do not include the discretization error.

    Attributes
    ----------
    u : array or dict
        The corrected state, shaped like the result of `Problem.solve`. If neither the steps nor
        a solve succeeded, it is the guess.
    guess_error : float
        The estimated relative error of the guess, as a fraction.
    error : float
        The estimated relative error of `u`, as a fraction. If no step was possible, both errors
        are infinite.
    reliable : bool
        Whether both estimates can be trusted to be within a factor of two of the true errors. The
        reduced corrector's estimate is statistical, and is further off in a few samples.
    worse : bool
        Whether the first Newton step moved away from the solution, or the steps failed. If the
        result is `reliable`, later steps or a solve have made up for that.
    steps : int
        The number of steps taken, including those that reuse a Jacobian.
    fell_back : bool
        Whether the guess was given up, and the problem solved afresh.
    bound : float or None
        If it was asked for, a guaranteed bound on the absolute error of `u` in the energy norm.
    quantities : dict of QuantityEstimate
        The quantities of interest of the spec (the study's YAML file), by name.
    errors : dict of float
        The estimated relative error of each state, by name. `error` and `guess_error` are those
        of the worst state.
    method : str
        What gave `u`: "reduced" for the reduced corrector's steps, "newton" for full Newton steps,
        or "solve" if the corrector fell back.

    Examples
    --------
    >>> problem = reprolab.load_problem("specs/tiny.yaml")
    >>> m = problem.sample(4)
    >>> corrected = problem.correct(m, 1.1 * problem.solve(m))
    >>> corrected.u.shape, corrected.guess_error.round(2)
    ((4, 121), array([0.1, 0.1, 0.1, 0.1]))
    >>> corrected.reliable
    array([ True,  True,  True,  True])
    """

    u: Any
    guess_error: Any
    error: Any
    reliable: Any
    worse: Any
    steps: Any
    fell_back: Any
    bound: Any
    quantities: dict[str, QuantityEstimate]
    errors: dict[str, Any] = field(default_factory=dict)
    method: Any = "newton"

    def __repr__(self) -> str:
        count = np.size(self.error)
        if not count:
            return "Correction of 0 samples"
        label = "largest estimated error" if np.ndim(self.error) else "estimated error"
        before = format_percent(100 * np.max(self.guess_error))
        after = format_percent(100 * np.max(self.error))
        worse = np.sum(np.logical_and(self.worse, np.logical_not(self.reliable)))
        lines = [
            f"Correction of {count:,} sample(s), in up to {np.max(self.steps)} step(s)",
            f"  {label}: {before} before, {after} after",
            f"  reliable: {np.sum(self.reliable):,} of {count:,}; worse: {worse:,}",
        ]
        methods, counts = np.unique(self.method, return_counts=True)
        if methods.tolist() != ["newton"]:
            by_method = (f"{name}: {n:,}" for name, n in zip(methods, counts, strict=True))
            lines.append(f"  by method: {', '.join(by_method)}")
        for name, estimate in self.quantities.items():
            values = np.array2string(
                np.asarray(estimate.corrected),
                formatter={"all": "{:.6g}".format},
                threshold=4,
                edgeitems=2,
            )
            lines.append(f"  {name}: {values}")
        return "\n".join(lines)
