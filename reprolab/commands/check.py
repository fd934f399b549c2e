"""`reprolab check`: validate spec files, and print what each study would compute and cost.

A spec file describes a study. Its sweep varies some fields, and each combination of values is a
case. A plan is a case with its file names, and is a `TrainedCase` if it trains a neural network.
Nothing is solved here, and no heavy library such as DOLFINx or torch is imported.
"""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from reprolab.base.machine import total_memory_bytes
from reprolab.base.text import format_bytes
from reprolab.errors import InputError, warn
from reprolab.mesh.outline import outline_of_geometry
from reprolab.pipeline.resources import (
    disk_shortage,
    footprints,
    pool_bytes,
    process_bytes,
    require_memory,
)
from reprolab.questions import questions
from reprolab.spec.checks.advice import setting_warnings
from reprolab.spec.model import Spec
from reprolab.spec.sections.geometry import Cad, Grid, Plate
from reprolab.spec.sections.inputs import FieldInput
from reprolab.spec.spec_file import StudySpec
from reprolab.study.loading import load_spec
from reprolab.study.plan import Plan, TrainedCase, make_plans, trained_cases
from reprolab.study.samples.sample_sets import SampleSet
from reprolab.study.shape_checks import try_extreme_shapes

type _Lines = Iterator[tuple[str, str]]  # each with its label

_MAX_LISTED_LINES = 40  # of cases or of random fields; about one screen
# The worst-case memory is printed only if it exceeds the likely one by this factor.
_NOTABLE_MEMORY_RATIO = 1.2


def main(specs: list[Path], settings: list[str]) -> int:
    """Check every file, also after one has failed, and return the exit status.

    `settings` are the values of `--set`, which override fields of each file.
    """
    status = 0
    for path in specs:
        try:
            print(_check_study(load_spec(path, settings)))
        except InputError as error:
            print(error, file=sys.stderr)
            status = error.exit_code
    return status


def _check_study(study: StudySpec) -> str:
    """Issue the study's warnings, and return its description. Raise if it is too large."""
    root = Path("results", study.name)
    require_memory(study)
    plans = make_plans(study, root)
    if shortage := disk_shortage(study, plans, root):
        warn(f"{study.path}: {shortage}")
    for case in study.cases:
        for warning in setting_warnings(case.spec, outline_of_geometry(case.spec.geometry)):
            warn(f"{study.path}: {warning}")

    networks = (
        f"{len(trained_cases(plans))} network(s)" if trained_cases(plans) else "with no network"
    )
    lines = [f"{study.path}: valid, {networks}"]
    lines += [
        f"  {plan.number:3}  {plan.title}" for plan in plans[:_MAX_LISTED_LINES] if plan.title
    ]
    if len(plans) > _MAX_LISTED_LINES:
        lines.append(f"  ...  and {len(plans) - _MAX_LISTED_LINES} more")
    fields = _distinct(text for case in study.cases for text in _describe_fields(case.spec))
    labelled = [("field", text) for text in fields[:_MAX_LISTED_LINES]]
    labelled += [
        *_named_sets(study),
        *_shapes(study),
        *_solve_costs(study),
        *_phase_costs(study, plans),
    ]
    return "\n".join(lines + [f"  {label + ':':11}{text}" for label, text in labelled])


def _distinct[T](values: Iterable[T]) -> list[T]:
    return list(dict.fromkeys(values))


def _describe_fields(spec: Spec) -> Iterator[str]:
    """Describe each random field. It is a transform, such as exp(w), of a Gaussian field w."""
    for name, field in spec.distributions.items():
        if spec.has_prior and isinstance(field, FieldInput):
            length, std = field.length_and_std(outline_of_geometry(spec.geometry).dimension)
            subject = name if field.transform == "w" else f"the w of {name}"
            yield (
                f"{subject} has a correlation length of {length:.3g} and a standard deviation "
                f"of {std:.3g}"
            )


def _named_sets(study: StudySpec) -> _Lines:
    """List the first case's boundaries and regions, unless they are only the sides of a box."""
    geometry = study.cases[0].spec.geometry
    if geometry.files or geometry.boundaries or geometry.regions:
        from reprolab.commands.sets import describe_sets  # it imports Basix

        yield from describe_sets(geometry, Path("results", f"{study.name}-sets.png"))
    if isinstance(geometry, Cad):
        from reprolab.commands.sets import describe_faces

        yield from describe_faces(geometry, Path("results", f"{study.name}-faces.png"))


def _shapes(study: StudySpec) -> _Lines:
    """Try the extreme shapes of each case whose geometry or inputs differ from an earlier one's."""
    relevant = {"geometry", "prior", "inputs", "solver"}
    specs = (case.spec for case in study.cases if case.spec.geometry.morph)
    distinct = {(spec.model_dump_json(include=relevant), spec.has_network): spec for spec in specs}
    texts = _distinct(try_extreme_shapes(spec, study.path) for spec in distinct.values())
    yield from (("shape", text) for text in texts[:_MAX_LISTED_LINES] if text)


def _solve_costs(study: StudySpec) -> _Lines:
    """Describe the size of one solve: its mesh, linear solver, memory and time steps."""
    specs = [case.spec for case in study.cases]
    yield "mesh", ", ".join(_distinct(map(_node_count, specs))) + " nodes"

    # Each is a linear system's sizes, likely solvers and worst-case memory. The largest is first.
    systems = footprints(study)
    about = "" if all(isinstance(spec.geometry, Grid) for spec in specs) else "about "
    unknowns = sorted({system.sizes.unknowns for system in systems})
    yield "unknowns", about + ", ".join(f"{count:,}" for count in unknowns)
    yield "solver", "; ".join(_distinct(", or else ".join(system.methods) for system in systems))
    yield "memory", _describe_memory(study, worst_bytes=systems[0].bytes)

    if refinements := [spec.geometry.adaptive for spec in specs if spec.geometry.adaptive]:
        limit = max(refinement.max_unknowns for refinement in refinements)
        yield "refine", f"from there to at most {limit:,} unknowns"
    if times := _distinct(spec.time for spec in specs if spec.time):
        yield (
            "time",
            "; ".join(f"{time.steps:,} steps, {len(time.times):,} saved" for time in times),
        )


def _node_count(spec: Spec) -> str:
    # Neither a plate (a rectangle with holes) nor a uniformly refined mesh is built to count nodes.
    is_estimate = isinstance(spec.geometry, Plate) or spec.geometry.uniform_refinements
    return f"{'about ' if is_estimate else ''}{outline_of_geometry(spec.geometry).nodes:,}"


def _describe_memory(study: StudySpec, worst_bytes: float) -> str:
    if worst_bytes > total_memory_bytes():
        warn(
            f"{study.path}: it may not fit in the {format_bytes(total_memory_bytes())} of "
            "memory that this machine or job has, as one worker may need "
            f"{format_bytes(worst_bytes)}. Use a coarser mesh or a lower degree."
        )
    # `process_bytes` returns the likely and the worst-case peak memory of one worker process.
    likely_bytes = max(process_bytes(case.spec)[0] for case in study.cases)
    text = f"about {likely_bytes / 1e9:,.1f} GB for each worker"
    if worst_bytes > _NOTABLE_MEMORY_RATIO * likely_bytes:
        text += f", and {worst_bytes / 1e9:,.1f} if refinement goes to its limit"
    return text


def _phase_costs(study: StudySpec, plans: list[Plan]) -> _Lines:
    """Describe the work of the data, the training, and each analysis ("question") of the spec."""
    if networks := trained_cases(plans):
        yield "data", _describe_data(networks, pool_bytes(study, plans))
        yield "train", _describe_training(networks)
    for question in questions():
        if asking := question.cases_asking(plans):
            yield question.phase, question.describe_cost(asking)


def _describe_data(plans: list[TrainedCase], bytes_of_pool: dict[SampleSet, int]) -> str:
    """Give the number and the size of the samples. A pool is a set of them that cases share."""
    # A stored pair is an input and its solution, read from the user's data set.
    noun = "stored pairs" if all(plan.spec.has_stored_solutions for plan in plans) else "solves"
    count = sum(pool.size for pool in bytes_of_pool)
    return f"{count:,} {noun}, {format_bytes(sum(bytes_of_pool.values()))}"


def _describe_training(plans: list[TrainedCase]) -> str:
    # Both dicts are keyed by where the result is stored, so work that cases share is counted once.
    # The Jacobian du/dm of each training sample is needed only if the loss has a term for it.
    steps = {plan.network: plan.spec.optimizer.steps for plan in plans}
    jacobians = {
        plan.derivatives_folder: plan.spec.data.training_rows
        for plan in plans
        if plan.spec.optimizer.jacobian_weight
    }
    text = f"{len(steps)} network(s), at most {sum(steps.values()):,} steps in all"
    if jacobians:
        text += f", {sum(jacobians.values()):,} Jacobians"
    if correctors := {plan.reduced_corrector for plan in plans if plan.reduced_corrector}:
        text += f", {len(correctors)} reduced corrector(s)"
    return text
