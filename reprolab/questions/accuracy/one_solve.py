"""Solves, reports and exports a case in which no input varies.

Such a case is a plain finite element analysis, with a single solution. A `Plan` is one case of a
study with the paths of its files, and an `Answer` is a finished case with its results. A sweep over
a constant gives several. The *verdict* is the summary in words that a study prints.

`u` is the flat vector of all the *states*, which are the unknown fields. `m`, the vector of the
varying inputs, is empty here. A *singular* quantity grows without bound as the mesh is refined.
"""

import math
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from reprolab.base.artifact import Artifact
from reprolab.drawing.states import states_figure
from reprolab.drawing.style import Figure
from reprolab.errors import warn
from reprolab.mesh.outline import outline_of_geometry
from reprolab.questions.accuracy import files
from reprolab.questions.accuracy.error_scale import is_negligible, is_round_off
from reprolab.questions.accuracy.network_verdict import is_transient
from reprolab.questions.accuracy.result import AccuracyResult, SingleSolution, SolvedQuantity
from reprolab.report.figures import trajectory
from reprolab.report.findings import Block, Picture
from reprolab.spec.checks.advice import setting_warnings
from reprolab.study.exports import export_fields
from reprolab.study.job import ArraysAndMetadata, Job, Task
from reprolab.study.models import layout_for, model_for
from reprolab.study.plan import Plan
from reprolab.study.records.runs import Answer, Run
from reprolab.study.revisions import oldest_valid_revision

# The exported files. A large time series keeps its arrays in an HDF5 file with a hash in its name.
_EXPORT_NAME = re.compile(r"solution(-\d+)?\.(npz|vtu|xdmf|[0-9a-f]{16}\.h5)")
# The significant digits of a printed value. The maximum matches the solver's default tolerance,
# 1e-10. The other two are choices. A temperature in kelvin needs about six.
_MIN_DIGITS = 5
_DIGITS_WITHOUT_ESTIMATE = 7
_MAX_DIGITS = 10

SINGULAR_NOTE = "singular: it grows without bound on finer meshes"


def run(job: Job, plans: list[Plan]) -> None:
    """Solve each case whose solution is missing or out of date, on the job's worker processes.

    A file is out of date if the mesh has changed, or if a later revision of reprolab has changed
    how solutions ("data") or discretization errors ("mesh_errors") are computed.
    """
    tasks = (
        Task(
            file,
            partial(_solve, plan),
            [plan.mesh.content_hash()],
            oldest_valid_revision(plan.spec, "data", "mesh_errors"),
        )
        for plan, file in _with_solution_files(plans)
    )
    job.complete("solving", tasks)


def _with_solution_files(plans: list[Plan]) -> list[tuple[Plan, Artifact]]:
    return [(plan, file) for plan in plans if (file := files.solution(plan))]


def _solve(plan: Plan) -> ArraysAndMetadata:
    """Solve the case. Return m, u and the `values` of the quantities of interest, and no metadata.

    A failure stops the study: the setting `solver.failures` tolerates only failed random samples.
    """
    # The label starts the message of a failed solve. `plan.labels` are the case's swept settings.
    label = f"case {plan.number} ({plan.full_title})" if plan.labels else "no solution was found"
    # A single solve is often a user's first run, made without `reprolab check`, which lists these.
    for message in setting_warnings(plan.spec, outline_of_geometry(plan.spec.geometry)):
        warn(message)
    m = np.empty((1, 0))
    u, quantities = model_for(plan).solve_with_quantities(m, [label])
    return {"m": m[0], "u": u[0], "values": quantities[0]}, {}


def read_solution(plan: Plan) -> SingleSolution | None:
    """Return the case's quantities with their errors, or None if its inputs vary."""
    file = files.solution(plan)
    if file is None:
        return None
    values = file.arrays("values")["values"]
    errors_file = files.stored_discretization_errors(plan)
    # The signed errors have the shape (samples, quantities), and this case has one sample.
    errors = errors_file.arrays().get("quantities") if errors_file else None
    quantities = {
        name: SolvedQuantity(values[column], None if errors is None else errors[0, column])
        for column, name in enumerate(plan.spec.evaluation.quantities)
    }
    unknowns_at_one_time = layout_for(plan).states.entries_by_time.shape[1]
    return SingleSolution(unknowns_at_one_time, quantities)


def publish(root: Path, plans: list[Plan]) -> list[Path]:
    """Write the solutions into the results folder `root`, and remove those of earlier settings."""
    written: set[Path] = set()
    for plan, file in _with_solution_files(plans):
        m, u = file.arrays("m", "u").values()
        layout = layout_for(plan)
        fields = {state.name: (state, u) for state in layout.states}
        axes = {f"points.{state.name}": state.coordinates for state in layout.states}
        if plan.spec.time:
            axes["t"] = layout.times
        stem = root / _export_stem(plan.number, case_count=len(plans))
        written |= export_fields(plan, stem, fields, (m, u), axes)
    for path in set(root.glob("solution*")) - written:
        if _EXPORT_NAME.fullmatch(path.name):
            path.unlink()
    return sorted(written)


def _export_stem(number: int, case_count: int) -> str:
    return "solution" if case_count == 1 else f"solution-{number:02}"


def describe(run: Answer[AccuracyResult]) -> list[str]:
    """Return the verdict's lines on a single solve: its files, and the value of each quantity."""
    solution = run.result.solution
    if solution is None:
        return []
    settings = ", ".join(f"{key}={value}" for key, value in run.labels.items())
    stem = _export_stem(run.number, run.run_count)
    if run.labels and run.run_count == 1:  # It may be described apart from the rest of its sweep.
        stem = "solution*"
    suffix = ".xdmf" if is_transient(run) else ".vtu"
    lines = [
        f"The solution{f' for {settings}' if settings else ''}, with {solution.unknowns:,} "
        f"unknowns, is in {stem}.npz for NumPy and {stem}{suffix} for ParaView."
    ]
    errors = run.result.discretization
    is_field_exact = errors is not None and is_negligible(errors)  # which the summary says once
    for name, quantity in solution.quantities.items():
        value = _describe_value(quantity, name in run.result.singular, is_field_exact)
        lines.append(f"{name} = {value}.")
    return lines


def _describe_value(quantity: SolvedQuantity, is_singular: bool, is_field_exact: bool) -> str:
    """Format the value with its discretization error (`mesh_error`), in digits that show it."""
    value, error = quantity.value, quantity.error_size  # |mesh_error|, or 0 if that is unknown
    if is_singular:
        return f"{value:.{_MIN_DIGITS}g} ({SINGULAR_NOTE})"
    if quantity.mesh_error is None or not math.isfinite(value + error):
        return f"{value:.{_DIGITS_WITHOUT_ESTIMATE}g} (discretization error unknown)"
    if is_round_off(error, value):
        remark = "" if is_field_exact else " (no discretization error detected)"
        return f"{value:.{_MAX_DIGITS}g}{remark}"
    correct_digits = math.ceil(math.log10(max(abs(value) / error, 1)))
    digits = min(max(correct_digits + 1, _MIN_DIGITS), _MAX_DIGITS)
    return f"{value:.{digits}g} (discretization error about {error:.2g})"


def pictures(runs: Sequence[Run]) -> list[Block]:
    """Return the pictures of the first of these single solves."""
    first = runs[0]
    subject = f"The solution of case {first.number}" if first.run_count > 1 else "The solution"
    caption = f"{subject}."
    blocks: list[Block] = [Picture("solution", caption, partial(_draw_solution, first.number))]
    if is_transient(first):
        caption = (
            "The instantaneous values of the quantities, and the root mean square of the solution, "
            "at every time step. A quantity that is defined as an extreme, an average or an "
            "integral over time is shown before that reduction."
        )
        blocks.append(Picture("solution_curves", caption, partial(_draw_curves, first.number)))
    return blocks


def _draw_solution(number: int, plans: list[Plan]) -> Figure:
    ((plan, file),) = _with_solution_files([plan for plan in plans if plan.number == number])
    m, u = file.arrays("m", "u").values()
    return states_figure(layout_for(plan), u[None], single=True, inputs=m[None])


def _draw_curves(number: int, plans: list[Plan]) -> Figure:
    return trajectory.curves([plan for plan in plans if plan.number == number])
