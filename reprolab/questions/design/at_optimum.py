"""Lets another question, such as propagation, run with the design inputs fixed at their optimum.

A question is one analysis of a study, and propagation estimates statistics under random inputs.
Design inputs are the PDE's inputs that an optimization chooses. A plan is one case of a study, with
its settings (`spec`) and the paths of its files. A job is one execution of the study, and a `Run`
holds the metrics of a finished case. `Findings` are a question's part of the report.
`spec.distributions` holds both the random and the design inputs.

Every function here accepts any plan. For a plan without design inputs it changes nothing, so the
other question needs no branch, and its files keep the names that they have in a study without a
design.
"""

from collections.abc import Sequence
from dataclasses import replace

from reprolab.base.arrays import Array
from reprolab.errors import warn
from reprolab.model.finite_element import FiniteElementModel
from reprolab.questions.design.optimizers.status import SearchStatus
from reprolab.questions.design.optimum import files
from reprolab.questions.design.optimum.result import METRIC_PREFIX, Optimum, read_status
from reprolab.questions.design.optimum.variables import DesignVariables
from reprolab.report.findings import Findings
from reprolab.spec.sections.inputs import design_inputs
from reprolab.study.job import Job
from reprolab.study.models import model_for
from reprolab.study.plan import Plan
from reprolab.study.records.runs import Run, answers_in


def design_key(plan: Plan) -> list[str]:
    """Return the name of the optimum's file, as a list of one or no entries.

    It enters the hash in the other question's file names, and is known before anything is computed.
    """
    return [files.optimum_file(plan).path.name] if design_inputs(plan.spec.distributions) else []


def design_hash(plan: Plan) -> list[str]:
    """Return the hash of the stored design, which must exist, as a list of one or no entries."""
    return (
        [files.optimum_file(plan).content_hash()] if design_inputs(plan.spec.distributions) else []
    )


def complete_designs(job: Job, plans: list[Plan]) -> None:
    """Find any missing optima, since the pipeline tool DVC may run the design question later."""
    if with_design := [plan for plan in plans if design_inputs(plan.spec.distributions)]:
        # Imported here, so that `reprolab check` starts without SciPy.
        from reprolab.questions.design.optimum.running import find_optima

        find_optima(job, with_design)


def model_at_optimum(plan: Plan) -> FiniteElementModel:
    """Return the plan's finite element model, with the design inputs fixed at their optimum."""
    model = model_for(plan)
    if not design_inputs(plan.spec.distributions):
        return model
    variables = DesignVariables(model)
    # The stored x is the optimum, with each variable scaled to [0, 1]. w is x scaled back to the
    # inputs' bounds and smoothed by any density filter. The model computes each input from its part
    # (span) of w, by the formula that the user gave as its transform.
    w = variables.raw_values(files.optimum_file(plan).arrays("x")["x"])
    return model.with_fixed_inputs({name: w[span] for name, span in variables.spans.items()})


def nominal_shape(plan: Plan) -> Array | None:
    """Return the inputs on whose body statistics of fields are shown, or None without a morph.

    The random inputs are at their medians, and any design inputs at their optimum.
    """
    if not plan.spec.geometry.morph:
        return None
    if design_inputs(plan.spec.distributions):
        return files.optimum_file(plan).arrays("best.m")["best.m"]
    return model_for(plan).central_inputs


def warn_if_no_optimum(plan: Plan) -> None:
    """Warn that the statistics are for a design whose search did not converge, if that is so."""
    if design_inputs(plan.spec.distributions) and read_status(plan) is not SearchStatus.CONVERGED:
        warn(
            "the statistics are NOT those of an optimum, because the design search found none. "
            "They hold at the best design that it tried."
        )


def with_design_stated(findings: Findings, runs: Sequence[Run]) -> Findings:
    """Say in the summary and in the chapters' titles at which design the statistics hold."""
    # `answers_in` selects the runs whose metrics hold a design result.
    optima = [run.result for run in answers_in(runs, Optimum, METRIC_PREFIX)]
    if not optima:
        return findings
    converged = [optimum.is_converged for optimum in optima]
    if all(converged):
        design = "the optimal design"
    elif any(converged):  # a warning names the cases that have no optimum
        design = "the final design"
    else:
        design = "the best design tried"
    subject = "Each case's statistics" if len(optima) > 1 else "The statistics"
    sentence = (
        f"{subject} hold at {design}: the design inputs are fixed there, and only the random "
        "inputs vary. These samples are new ones, so their intervals differ from the search's."
    )
    chapters = [
        replace(chapter, title=f"{chapter.title.removesuffix('?')} at {design}?")
        for chapter in findings.chapters
    ]
    summaries = [
        replace(
            summary, title=f"{summary.title} at {design}", question=[*summary.question, sentence]
        )
        for summary in findings.summaries
    ]
    return replace(findings, summaries=summaries, chapters=chapters)
