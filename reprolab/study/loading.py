"""Loads a spec (a study's YAML file), with the checks that need its meshes and data files.

The `spec` package cannot import the code that reads those, so this module passes it in. A study has
one *case* for each combination of values in its `sweep`. A *question* is something that a study
asks, such as uncertainty propagation or design.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from reprolab.errors import InputError
from reprolab.mesh.outline import outline_of_geometry, unrefined_mesh
from reprolab.mesh.sets.rigid_motions import describe_free_motion
from reprolab.spec.model import Spec
from reprolab.spec.question_sections import discover_questions
from reprolab.spec.sections.geometry import Grid
from reprolab.spec.spec_file import StudySpec, read_study_spec
from reprolab.study.networks.starting_point import with_earlier_networks
from reprolab.study.samples.user_data import complete_data_section
from reprolab.study.shape_checks import find_contradictions


def load_spec(path: Path, settings: Sequence[str] = (), trains: bool = True) -> StudySpec:
    """Return the validated study, or raise an InputError with each mistake's file, line and field.

    `settings` are overrides such as "data.samples=64". `trains` says whether the caller will train
    a neural network. If not, the user's stored data set may have too few samples for training.
    """
    # This fills in the settings that follow from the user's data file.
    survey = partial(complete_data_section, trains=trains)
    study = read_study_spec(path, settings, outline_of_geometry, survey, find_contradictions)
    study = with_earlier_networks(study, trains)  # those that `optimizer.start_from` names
    for case in study.cases:
        if motion := _unrestrained_motion(case.spec):
            raise InputError(
                f"{path}: problem.dirichlet: the solution is not unique: {motion}. Prevent that "
                "with further Dirichlet values, at least at points"
            )
    for question in discover_questions():
        # Cases that agree in these sections need only one check.
        relevant = {"geometry", "problem", "time", question.name}
        specs = (case.spec for case in study.cases if question.is_asked(case.spec))
        distinct = {spec.model_dump_json(include=relevant): spec for spec in specs}
        for spec in distinct.values():
            question.check_on_mesh(spec, path)  # raises if, say, a sensor lies outside the mesh
    return study


def _unrestrained_motion(spec: Spec) -> str | None:
    """Describe a rigid motion that a solid's Dirichlet values leave free, or return None.

    Periodicity, springs and loads that depend on the displacement (both `has_springs`) may restrain
    the solid too. With any of them this returns None, and leaves the check to the solver.
    """
    problem, geometry = spec.problem, spec.geometry
    if not problem.is_solid or problem.has_springs or geometry.periodic:
        return None
    # `geometry.boundaries` are those that the user defines by conditions on the coordinates. A grid
    # without any has only whole sides as boundaries, so a grid of one cell gives the same answer.
    if isinstance(geometry, Grid) and not geometry.boundaries:
        geometry = Grid(cells=(1,) * geometry.dimension, size=geometry.size)
    return describe_free_motion(unrefined_mesh(geometry), problem)
