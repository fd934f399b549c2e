"""Adds the stresses of one typical solution to the report of a study of a solid.

The problem is solved once with every input (varying parameter) at its median. The report gets a
picture of the von Mises stress, and the results folder a file for ParaView. A `Plan` is one case
of the study before it is computed, and a `Run` is a finished one. `m` is the flat vector of the
inputs, and `u` that of the displacement.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from reprolab.drawing.states import states_figure
from reprolab.drawing.style import Figure
from reprolab.fields.paraview import write_for_paraview
from reprolab.questions.accuracy import files
from reprolab.report.findings import Chapter, Picture
from reprolab.spec.problem_kinds import problem_kinds
from reprolab.spec.sections.inputs import design_inputs
from reprolab.study.job import ArraysAndMetadata, Job, Task
from reprolab.study.models import layout_for, model_for
from reprolab.study.plan import Plan, TrainedCase, plan_with_most_samples
from reprolab.study.records.runs import Run
from reprolab.study.revisions import oldest_valid_revision

_PARAVIEW_FILE = "stresses.vtu"


def solid_plans(plans: list[Plan]) -> list[Plan]:
    """Return the cases that get this solve. A design study shows its optimum's stresses instead."""
    return [
        plan
        for plan in plans
        if plan.spec.problem.is_solid and not design_inputs(plan.spec.distributions)
    ]


def run(job: Job, plans: list[Plan]) -> None:
    """Solve each case whose stored solution is missing or out of date."""
    tasks = (
        Task(
            files.stress_solution(plan),
            partial(_solve, plan),
            # The file is remade if the mesh changes, or if a later revision of reprolab has changed
            # how samples ("data") are solved.
            [plan.mesh.content_hash()],
            oldest_valid_revision(plan.spec, "data"),
        )
        for plan in solid_plans(plans)
    )
    job.complete("solving for the stresses", tasks)


def chapters(runs: Sequence[Run]) -> Iterator[Chapter]:
    """Yield the report's chapter on stresses, if any run has them."""
    solid_kinds = {name for name, kind in problem_kinds().items() if kind.section.is_solid}
    # As in `solid_plans`, but from MLflow's `params`, which hold a run's settings by dotted name.
    problems = {
        run.problem_hash
        for run in runs
        if run.params.get("problem.kind") in solid_kinds and "design" not in run.input_kinds
    }
    if problems:
        which = " of one case" if len(problems) > 1 else ""
        caption = (
            f"The finite element solution{which} and its stress, with every input at its median. "
            "If the inputs come from a data set and have no distribution, its first sample is "
            f"shown. {_PARAVIEW_FILE} has all the strains and stresses, for ParaView."
        )
        yield Chapter("stresses", "Where is the stress?", [Picture("stresses", caption, _figure)])


def publish(root: Path, plans: list[Plan]) -> list[Path]:
    """Write the ParaView file of the case with the most training samples, and list its path."""
    path = root / _PARAVIEW_FILE
    path.unlink(missing_ok=True)
    if not solid_plans(plans):
        return []
    plan = plan_with_most_samples(solid_plans(plans))
    layout = layout_for(plan)
    m, u = files.stress_solution(plan).arrays("m", "u").values()
    fields = {field.name: (field, m) for field in layout.inputs if field.location != "scalar"}
    fields["u"] = layout.states["u"], u
    # The last argument adds the stresses of (m, u), with no suffix to their names.
    write_for_paraview(path, path.suffix, layout, fields, {"": (m, u)})
    return [path]


def _solve(plan: Plan) -> ArraysAndMetadata:
    model = model_for(plan)
    m = model.central_inputs  # the medians
    # A case that trains a network on a user's data set may have no distribution (`has_prior`), and
    # so no median. Take its first training sample.
    if isinstance(plan, TrainedCase) and not plan.spec.has_prior:
        m = plan.training.first_solved_rows(1, "m")[0]
    (u,), (quantities,) = model.solve_with_quantities(m[None])
    return {"m": m, "u": u, "values": quantities}, {}


def _figure(plans: list[Plan]) -> Figure:
    plan = plan_with_most_samples(solid_plans(plans))
    m, u = files.stress_solution(plan).arrays("m", "u").values()
    return states_figure(layout_for(plan), u[None], single=True, inputs=m[None])
