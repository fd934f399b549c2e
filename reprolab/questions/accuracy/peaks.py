"""Tests which of a study's peak values are singular, by refining the mesh around them.

A *peak* is a quantity of interest that is a maximum or a value at a point. It is *singular* if it
grows without bound as the cells shrink, like the stress at a re-entrant corner. A `Plan` is one
case of the study: one combination of its settings (`spec`), with its files. It is a `TrainedCase`
if it trains a neural network, and therefore has stored test samples.
"""

from functools import partial

import numpy as np

from reprolab.base.arrays import Array, select_by_prefix
from reprolab.questions.accuracy import files
from reprolab.questions.accuracy.samples import solve_test_samples
from reprolab.spec.checks.singular_peaks import fields_in_morph, rough_field_warning
from reprolab.study.job import ArraysAndMetadata, Job, Task
from reprolab.study.models import model_for
from reprolab.study.plan import Plan, TrainedCase
from reprolab.study.revisions import oldest_valid_revision

_WARNINGS_KEY = "doubts"  # in the stored metadata


def run(job: Job, plans: list[Plan]) -> None:
    """Test the peaks of each case whose stored outcome is missing or out of date.

    An outcome is out of date if the mesh has changed, or a later revision of the code solves the
    problem differently. `files.peaks` is None for a case with nothing to test.
    """
    tasks = (
        Task(
            file,
            partial(_check, plan),
            [plan.mesh.content_hash()],
            oldest_valid_revision(plan.spec, "data"),
        )
        for plan in plans
        if (file := files.peaks(plan))
    )
    job.complete("testing peaks on finer cells", tasks)


def singular_growths(plan: Plan) -> dict[str, float]:
    """Return, for each singular peak, its growth in percent each time that the cells are halved."""
    file = files.peaks(plan)
    growths = select_by_prefix(file.arrays(), "growth.") if file else {}
    return {name: 100 * float(growth) for name, growth in growths.items() if growth}


def stored_warnings(plan: Plan) -> list[str]:
    """Return the warnings about peaks that are singular, unresolved or untested."""
    file = files.peaks(plan)
    return list(file.metadata()[_WARNINGS_KEY]) if file else []


def _check(plan: Plan) -> ArraysAndMetadata:
    """Return the stored outcome: each peak's relative growth (0 if finite), and the warnings."""
    checks = model_for(plan).check_peaks(_first_test_inputs(plan))
    growths = {f"growth.{name}": np.array(check.growth) for name, check in checks.items()}
    warnings = [check.warning(name, fields_in_morph(plan.spec)) for name, check in checks.items()]
    # A maximum also grows on finer meshes if a coefficient or the shape has a random field.
    warnings.append(rough_field_warning(plan.spec))
    return growths, {_WARNINGS_KEY: [warning for warning in warnings if warning]}


def _first_test_inputs(plan: Plan) -> Array:
    """Return the PDE's inputs m for the first test sample that has a solution.

    The inputs' medians would not do, because a load may vanish there.
    """
    if isinstance(plan, TrainedCase):
        test_samples, _ = plan.tests["test"]
        m = test_samples.first_solved_rows(1, "m")
    elif plan.spec.solver.failures:  # some samples may have no solution
        m = solve_test_samples(plan, 1).m
    else:  # Draw the random inputs. Any design variables keep their initial values.
        m = model_for(plan).prior.sample_at_initial_design(plan.spec.data.seed, "test", range(1))
    return np.asarray(m[0])
