"""The accuracy question: how large are a study's errors? A question is one kind of analysis.

A study is described by a spec, the user's YAML file. A sweep in the spec expands it into cases, and
a `Plan` is one case with the paths of its files. It is a `TrainedCase` if it trains a network.

For a network, this question measures the error of its predictions, before and after one Newton step
on the PDE has corrected them (Jha, Comput. Methods Appl. Mech. Engrg. 419, 2024). For every case,
it estimates the discretization error of the finite elements. If no input of the PDE varies, the
case is a single solve, and this question reports its solution. The *controls* apply the same Newton
step to guesses that need no network: zero, the mean training solution, and the nearest one. The
network's costs are set against those of the `methods` that need none.

The work has three stages:

1. `network_errors`, `one_solve`, `discretization`, `peaks` and `stresses` compute the `files`.
2. `reading` summarizes those files as a `result`, whose numbers are the case's MLflow metrics.
3. `chapters` joins the `verdict` (the findings in words), the `tables` and the figures.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from reprolab.base.artifact import Artifact
from reprolab.fields.derived.cut_cells import find_jump_inside_cell
from reprolab.mesh.refinement.history import RefinementHistory
from reprolab.questions.accuracy import (
    chapters,
    discretization,
    failures,
    files,
    network_errors,
    one_solve,
    peaks,
    reading,
    stress_errors,
    stresses,
)
from reprolab.questions.accuracy.metric_meanings import GLOSSARY
from reprolab.questions.accuracy.result import (
    DISCRETIZATION_PART,
    NEAREST_PART,
    SOLUTION_PART,
    AccuracyResult,
)
from reprolab.questions.protocol import Question
from reprolab.report.findings import Findings
from reprolab.spec.sections.evaluation import Evaluation
from reprolab.study.job import Job
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, TrainedCase, trained_cases
from reprolab.study.records.runs import Answer


class AccuracyQuestion(Question[Evaluation, AccuracyResult]):
    """The question behind the spec's `evaluation` section.

    That section also defines the quantities of interest, which all questions use. So its class is
    in `reprolab.spec` and not in this package. `Question` documents the attributes and methods. In
    stored names, "mesh_error" is the discretization error.
    """

    name = "evaluation"
    phase = "evaluate"
    folder = files.FOLDER
    section = Evaluation
    result = AccuracyResult
    glossary = GLOSSARY
    order = 1
    needs_prior = False  # inputs without a probability distribution are accepted
    main_table = "accuracy"  # written as accuracy.csv
    # The names under which `study/revisions.py` lists changes that make these results out of date.
    revision_parts = ("evaluations", "controls", "mesh_errors")

    def run(self, job: Job, plans: list[Plan]) -> None:
        network_errors.run(job, trained_cases(plans))
        one_solve.run(job, plans)
        discretization.run(job, plans)
        peaks.run(job, plans)
        stress_errors.run(job, trained_cases(plans))
        stresses.run(job, _with_varying_inputs(plans))

    def read(self, plan: Plan) -> AccuracyResult:
        return reading.read_accuracy(plan)

    def report(self, answers: list[Answer[AccuracyResult]]) -> Findings:
        return chapters.report(answers)

    def files(self, plan: Plan) -> dict[str, Artifact]:
        by_name = {}
        if isinstance(plan, TrainedCase):
            by_name["evaluation"] = files.evaluation(plan)
            by_name |= {f"control_{name}": file for name, file in files.controls(plan).items()}
            if nearest := files.stored_nearest_control(plan):
                by_name["control_nearest"] = nearest
        if stress := stress_errors.file_of(plan):
            by_name["stress_errors"] = stress
        if solution := files.solution(plan):
            by_name["solution"] = solution
        if errors := files.stored_discretization_errors(plan):  # None unless the file exists
            by_name["mesh_error"] = errors
        return by_name

    @property
    def verified_parts(self) -> Mapping[str, tuple[str, ...]]:
        """The groups of `files` that `reprolab verify` checks separately, by name."""
        return {
            "network": ("evaluation",),
            "controls": ("control_zero", "control_mean"),
            NEAREST_PART: ("control_nearest",),
            SOLUTION_PART: ("solution",),
            DISCRETIZATION_PART: ("mesh_error",),
        }

    def run_key_parts(self, plan: Plan) -> list[Any]:
        """Return a file name that identifies the case's MLflow run, as it hashes the settings."""
        file = files.evaluation(plan) if isinstance(plan, TrainedCase) else plan.provenance_file
        return [file.path.name]

    def stage_dependencies(self, plans: list[Plan]) -> list[Any]:
        """Return file names that change when the pipeline must run this question again."""
        artifacts: list[Artifact | None] = []
        for plan in plans:
            if isinstance(plan, TrainedCase):
                artifacts.append(files.evaluation(plan))
            artifacts += files.solution(plan), files.discretization_errors(plan), files.peaks(plan)
        artifacts += map(files.stress_solution, stresses.solid_plans(_with_varying_inputs(plans)))
        return [file.path.stem for file in artifacts if file]

    def describe_cost(self, plans: list[Plan]) -> str:
        # Both collections go by file, so that work which cases share is counted once.
        corrections = {
            file: sum(count for _, count in plan.tests.values())
            for plan in trained_cases(plans)
            for file in (
                files.evaluation(plan),
                files.nearest_control(plan),
                *files.controls(plan).values(),
            )
        }
        if corrections:
            return f"{sum(corrections.values()):,} corrections, controls included"
        if not _with_varying_inputs(plans):
            return f"{len(set(map(files.solution, plans))):,} solve(s), as no input varies"
        solves = sum(map(files.discretization_sample_count, plans))
        return f"{solves:,} solve(s), to estimate the discretization error"

    def notes(self, plan: Plan) -> dict[str, str]:
        errors = files.stored_discretization_errors(plan)
        notes = {
            "skipped": errors.metadata().get("skipped", "") if errors else "",  # why there are none
            "peaks": "\n".join(peaks.stored_warnings(plan)),
        }
        # A "cut" is a coefficient that jumps inside cells. It is "grave" if results may be far off.
        if cut := find_jump_inside_cell(layout_for(plan)):
            notes["grave_cut" if cut.is_serious(plan.spec) else "cut"] = str(cut)
        if target := plan.spec.geometry.adaptive:
            history = RefinementHistory(**plan.mesh.metadata()["history"])
            notes["refinement"] = history.describe_outcome(target.error, target.quantity)
        return notes | failures.notes(plan)

    def publish(self, root: Path, plans: list[Plan]) -> list[Path]:
        return one_solve.publish(root, plans) + stresses.publish(root, _with_varying_inputs(plans))


def _with_varying_inputs(plans: list[Plan]) -> list[Plan]:
    """Leave out the single solves, whose stresses are reported with their solution."""
    return [plan for plan in plans if not files.is_one_solve(plan)]


QUESTION = AccuracyQuestion()
