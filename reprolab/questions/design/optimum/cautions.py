"""Writes the warnings about a design, each with the rows of `design.csv` that it marks.

A warning opens the report, and is printed when the study ends. Its short label appears in the
table's column `caution`, so that nobody takes a number from the table without seeing it. *Fresh*
samples of the random inputs validated the design, and were not used to search for it. A `DesignRun`
is one finished optimization, and `result.best` its final design. A `half_width` is that of a 95%
interval. A *design input* is a parameter of the PDE that the optimization chooses. A *cvar* is a
conditional value at risk, and `solver.failures` sets the fraction of solves that may fail.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from reprolab.base.text import format_percent
from reprolab.questions.design.optimizers.status import SearchStatus
from reprolab.questions.design.optimum.result import DesignFailures, Optimum
from reprolab.questions.design.optimum.shape_verdict import (
    distortion_warning,
    inversion_cause,
    lost_gain_warning,
    unchecked_warning,
)
from reprolab.questions.design.optimum.tracked import (
    DesignRun,
    reported_constraints,
    singular_quantities,
)
from reprolab.questions.design.optimum.verdict import format_estimate

OBJECTIVE_ROW = "objective"
MEANINGS = {  # of the labels, for the tables' captions
    "singular": "a quantity grows without bound on finer meshes",
    "infeasible": "no design was found that meets the constraints",
    "unconverged": "the search stopped before it found an optimum",
    "violated": "the design violates a constraint",
    "conditional": "the statistics leave out the samples that have no solution",
    "sparse": "a statistic rests on so few samples that its interval may be too narrow",
    "mesh": "a constraint would be violated with a finer discretization",
    "exploited": "much of the shape's gain is lost with a finer discretization",
    "unchecked": "the shape's gain could not be checked with a finer discretization",
    "distorted": "the shape distorts some cells badly",
    "idle": "the input has no effect near this design",
}

_REMEDIES = {
    SearchStatus.OUT_OF_ITERATIONS: "Raise design.max_iterations, and the search will resume",
    SearchStatus.OUT_OF_SOLVES: (
        "More samples may still move the design: raise design.max_solves, or design.tolerance"
    ),
    SearchStatus.STALLED: (
        "No step improves it, as can happen at the kink of a maximum, or next to designs that have "
        "no solution. Try a smooth quantity, tighter bounds or another start"
    ),
}
_REMEDY_AT_FAILURE_LIMIT = (
    "Better designs leave more samples without a solution than solver.failures allows. Raise that, "
    "or add a constraint that keeps the design away from them"
)
# A finer discretization may violate a constraint by this fraction of its scale without a warning.
# It is a choice: an active constraint is nearly always violated a little, or met with a margin.
_MAX_DISCRETIZATION_VIOLATION = 0.01


@dataclass(frozen=True)
class DesignCaution:
    """A warning, and the rows that it marks."""

    label: str  # for the column `caution`
    warning: str  # it follows "Warning: "
    # `OBJECTIVE_ROW`, constraints' texts and design inputs' names; None stands for every row.
    rows: Collection[str] | None = None

    def marks(self, row: str) -> bool:
        return self.rows is None or row in self.rows


def status_label(status: int) -> str | None:
    """Return the label for a search that ended in this way, or None if it converged."""
    if status == SearchStatus.CONVERGED:
        return None
    return "infeasible" if status == SearchStatus.INFEASIBLE else "unconverged"


def cautions(run: DesignRun) -> Iterator[DesignCaution]:
    """Yield the warnings about one case, the gravest first.

    A quantity is singular if it grows without bound as the mesh is refined.
    """
    result = run.result
    singular = singular_quantities(run)
    if singular:
        yield DesignCaution(
            "singular",
            f"the design rests on a singularity of {' and '.join(singular)}, which has no finite "
            "value. Every mesh gives another design, and finer ones do not settle. Remove the "
            "singularity or leave it out of the quantity, then design again.",
        )
    if label := status_label(result.best.status):
        yield DesignCaution(label, _no_optimum_warning(run))
    if result.failures and (result.failures.fresh or result.failures.search):
        yield DesignCaution("conditional", _failures_warning(result, result.failures))
    if result.is_converged and result.is_undersampled:
        yield DesignCaution(
            "sparse",
            f"few or none of the {result.fresh_samples:,} fresh samples make up the variance of a "
            "statistic in the objective or a constraint, as with a rare event or a heavy tail. The "
            "design may be far off, and its intervals too narrow. A cvar of the quantity itself is "
            "easier to estimate.",
        )
    if result.is_converged and not singular:  # at a singularity, refining would not help
        yield from _discretization_cautions(run)
    if not singular and (warning := lost_gain_warning(run)):
        yield DesignCaution("exploited", warning)
    if warning := unchecked_warning(run):
        yield DesignCaution("unchecked", warning)
    if warning := distortion_warning(result):
        yield DesignCaution("distorted", warning)
    for name, is_idle in result.idle.items():
        if is_idle:
            yield DesignCaution(
                "idle",
                f"near this design, neither the objective nor a constraint responds to {name}, so "
                "the search could not choose it. If they should, try another start.",
                {name},
            )


def _no_optimum_warning(run: DesignRun) -> str:
    result = run.result
    violations = "; ".join(
        f"{constraint.text} is violated, with the value "
        f"{format_estimate(constraint.final.value, constraint.final.half_width)}"
        for constraint in reported_constraints(run)
        if constraint.final.is_violated
    )
    details = f" The constraint {violations}." if violations else ""
    files = "design.csv and design.npz hold the best design that was tried, which is no optimum."
    if cause := inversion_cause(result):
        return f"the design has NOT CONVERGED. {cause}.{details} {files}"
    if result.best.status == SearchStatus.INFEASIBLE:
        return (
            f"the design problem seems INFEASIBLE: no step brings it closer to its constraints."
            f"{details} Loosen a constraint or a bound, or try another start. {files}"
        )
    objective = format_estimate(result.best.objective.value, result.best.objective.half_width)
    if result.failures and result.failures.is_limited:  # `solver.failures` stopped the search
        remedy = _REMEDY_AT_FAILURE_LIMIT
    else:
        remedy = _REMEDIES[SearchStatus(result.best.status)]
    return (
        f"the design has NOT CONVERGED after {result.solves:,} solves. The objective is "
        f"{objective}.{details} {remedy}. {files}"
    )


def _failures_warning(result: Optimum, failures: DesignFailures) -> str:
    """`failures` counts the `fresh` samples and those of the `search` that have no solution."""
    fraction = failures.fresh / result.fresh_samples
    text = (
        f"{failures.fresh:,} of {result.fresh_samples:,} fresh samples "
        f"({format_percent(100 * fraction)}) have no solution at this design, and the search "
        f"left out {failures.search:,} of {result.samples + failures.search:,}. The design and "
        "its statistics are conditional on a solution existing."
    )
    if fraction:
        text += (
            f" A probability p among the solved samples is between {1 - fraction:.4g} p and "
            f"{1 - fraction:.4g} p + {fraction:.2g} among all, and a cvar may miss the worst cases."
        )
    return f"{text} tables/design_failures.csv lists the failed samples."


def _discretization_cautions(run: DesignRun) -> Iterator[DesignCaution]:
    """Warn of each constraint that a finer discretization would violate."""
    if not run.result.discretization_shifts:
        return
    design_inputs = run.result.idle.keys()  # it has an entry for each of them
    for constraint in reported_constraints(run):
        final = constraint.final
        # `sign` is 1 for an upper limit and -1 for a lower one. `tightening` is how far a finer
        # discretization moves the constraint toward violation, and `value_shift` what it adds to
        # the value. `scale` is the size to which the search's relative tolerance referred.
        violation = constraint.sign * (final.value - final.limit) + constraint.tightening
        if violation > _MAX_DISCRETIZATION_VIOLATION * final.scale + final.half_width:
            value = _format_apart(final.value + constraint.value_shift, final.limit)
            yield DesignCaution(
                "mesh",
                f"{constraint.text} holds on this mesh only: higher-order elements give about "
                f"{value}. Refine the mesh.",
                {OBJECTIVE_ROW, constraint.text, *design_inputs},
            )


def _format_apart(value: float, other: float) -> str:
    """Format a value with the digits that tell it from another, as for 300.42 and 300.4."""
    ratio = abs(value / (value - other)) if value and value != other else 1
    return f"{value:.{max(4, math.ceil(math.log10(ratio)) + 2)}g}"
