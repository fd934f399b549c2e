"""What the report knows about an optimal design: a run's numbers, and its text notes.

A *run* is the outcome of one optimization, as MLflow tracks it. A report can be rebuilt from the
runs alone, without the spec (the study's YAML file) or the result files. So the texts of the
objective and the constraints, together called the *formulation*, are stored in a run as *notes*.
"""

import json
from collections.abc import Iterator
from typing import NamedTuple

from reprolab.questions.accuracy.result import AccuracyResult
from reprolab.questions.design.formulation import Formulation
from reprolab.questions.design.optimum.arbitrary_zero import has_arbitrary_zero
from reprolab.questions.design.optimum.result import ConstraintValue, Optimum
from reprolab.questions.design.section import Design
from reprolab.spec.model import Spec
from reprolab.study.records.runs import Answer

type DesignRun = Answer[Optimum]  # a run, whose `result.best` describes the final design

# The notes' names are stored in records, and must not change.
_FORMULATION_NOTE = "goal"  # a JSON list of the objective and the constraints
# Present if the objective's zero is a convention, as in degrees Celsius or Fahrenheit.
_ARBITRARY_ZERO_NOTE = "arbitrary_zero"


class ReportedConstraint(NamedTuple):
    """All that a run holds about one constraint."""

    text: str
    sign: int  # 1 if the value must stay below the limit, and -1 if above
    final: ConstraintValue  # at the final design
    is_active: bool
    multiplier: float  # its Lagrange multiplier
    value_shift: float  # what a finer discretization adds to the value; 0 if not estimated
    limit_shift: float  # the same for the limit, which may depend on the PDE's solution too

    @property
    def tightening(self) -> float:
        """How much a finer discretization moves the constraint toward a violation."""
        return self.sign * (self.value_shift - self.limit_shift)


def formulation_notes(spec: Spec) -> dict[str, str]:
    """Return the notes that the functions below read."""
    design = spec.section(Design)
    notes = {_FORMULATION_NOTE: json.dumps([design.minimize, *design.subject_to])}
    if has_arbitrary_zero(design.formulation, spec)[0]:  # the first flag is the objective's
        notes[_ARBITRARY_ZERO_NOTE] = "yes"
    return notes


def objective_text(run: DesignRun) -> str:
    return str(json.loads(run.notes[_FORMULATION_NOTE])[0])


def objective_has_arbitrary_zero(run: DesignRun) -> bool:
    return _ARBITRARY_ZERO_NOTE in run.notes


def reported_constraints(run: DesignRun) -> Iterator[ReportedConstraint]:
    result = run.result
    shifts = list(result.discretization_shifts.values())
    pairs = zip(_formulation(run).constraints, result.best.constraints.items(), strict=True)
    for index, (constraint, (key, final)) in enumerate(pairs):
        # The shifts are what a finer discretization adds to the objective, and then to each
        # constraint's value and limit in turn. The list is empty if they were not estimated.
        value_shift, limit_shift = shifts[1 + 2 * index : 3 + 2 * index] or (0.0, 0.0)
        yield ReportedConstraint(
            constraint.text,
            constraint.sign,
            final,
            result.active[key],
            result.multipliers[key],
            value_shift,
            limit_shift,
        )


def singular_quantities(run: DesignRun) -> list[str]:
    """Return the formulation's quantities that grow without bound as the mesh is refined."""
    accuracy = AccuracyResult.from_metrics(run.metrics)  # the same run's error estimates
    singular = accuracy.singular if accuracy else {}
    return [name for name in _formulation(run).names if name in singular]


def formulation_names(run: DesignRun) -> list[str]:
    """Return the quantities and the inputs that the objective or a constraint uses."""
    return _formulation(run).names


def _formulation(run: DesignRun) -> Formulation:
    objective, *constraints = json.loads(run.notes[_FORMULATION_NOTE])
    return Formulation(objective, constraints)
