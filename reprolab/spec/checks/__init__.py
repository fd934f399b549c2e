"""Finds the mistakes in a spec (a study's YAML file) that no single section can show.

A *check* is a function that yields *faults*, each a location in the spec and a message. Its
parameters say what it needs. Each is the name of a section, or one of these:

    outline         a summary of the mesh: its dimension, its counts and its named sets
    distributions   the inputs that vary between samples, by name
    constants       the inputs that are fixed numbers, by name
    frames          the number of saved times, or 0 for a steady problem

A check is skipped if something that it needs is absent or invalid, so that one mistake gives one
message. The kinds of problem and the questions (design, inference and so on) bring further checks.
"""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

from reprolab.errors import FieldError, InputError
from reprolab.spec.checks import (
    evaluation,
    geometry,
    inputs,
    morph,
    network,
    problem,
    stored,
    time,
    training,
)
from reprolab.spec.checks.ambiguous_boundaries import warn_of_ambiguous_boundaries
from reprolab.spec.checks.files import check_files_exist, check_python_function
from reprolab.spec.mesh_outline import Outline
from reprolab.spec.model import full_spec_model
from reprolab.spec.parsing.validation import SpecFault
from reprolab.spec.problem_kinds import problem_kinds
from reprolab.spec.question_sections import discover_questions
from reprolab.spec.sections.geometry import Geometry
from reprolab.spec.sections.inputs import constants_of, varying_inputs
from reprolab.spec.sections.network import Data

type Check = Callable[..., Iterator[SpecFault]]
# Takes the sections, opens the user's data set, and returns the `data` section with the settings
# that the file determines, such as the numbers of samples.
type Survey = Callable[[dict[str, Any]], Data]

_DERIVED_ARGUMENTS = {"outline", "distributions", "constants", "frames"}


def cross_check(
    sections: dict[str, Any], outline_of: Callable[[Geometry], Outline], survey: Survey
) -> Iterator[SpecFault]:
    """Yield the faults of the validated `sections`.

    `sections` lacks those that are invalid, and has None for an optional one that is left out.
    Defaults that depend on other sections are filled in on the way, in place: whether cells are
    curved, the sample counts of a stored data set, and the sizes of the network's bases (ranks).
    """
    yield from _drop_sections_with_missing_files(sections)
    if "geometry" in sections:
        sections["geometry"] = geometry.with_default_curving(sections)

    arguments = dict(sections)  # what the checks may ask for
    yield from _add_inputs(arguments)
    if "time" in sections:
        arguments["frames"] = len(sections["time"].times) if sections["time"] else 0
    yield from _add_outline(arguments, outline_of)
    yield from _add_stored_data(arguments, sections, survey)
    data = arguments.get("data")
    # Inputs come from `prior` (one random field), from `inputs`, or from a user's data file.
    if arguments.get("prior") or arguments.get("inputs") is not None or (data and data.path):
        location = data.at if data else "nodes"  # where a single input field has its values
        arguments["distributions"] = varying_inputs(
            arguments.get("prior"), arguments.get("inputs"), location
        )
    if data and _can_build_layout(arguments):
        # If the inputs come only from a data file, refuse what needs their distributions.
        yield from stored.check_without_distributions(sections)
    yield from inputs.check_questions_with_design_inputs(arguments)
    inherits_ranks = "optimizer" in arguments and arguments["optimizer"].start_from
    if "network" in arguments and "data" in arguments and not inherits_ranks:
        sections["network"] = arguments["network"] = network.with_default_ranks(arguments)
    if {"problem", "evaluation", "outline"} <= arguments.keys():
        warn_of_ambiguous_boundaries(
            arguments["problem"], arguments["evaluation"], arguments["outline"]
        )

    for check in _all_checks(arguments):
        values = [arguments.get(name) for name in _parameters_of(check)]
        if all(value is not None for value in values):
            yield from check(*values)


def _all_checks(arguments: dict[str, Any]) -> list[Check]:
    checks = [*geometry.CHECKS, *morph.CHECKS, *inputs.CHECKS, *problem.CHECKS]
    if "problem" in arguments:
        checks += problem_kinds()[arguments["problem"].kind].checks
    checks += [*time.CHECKS, *network.CHECKS, *training.CHECKS]
    checks += [*evaluation.CHECKS, *stored.CHECKS]
    return checks + [check for question in discover_questions() for check in question.checks]


def _parameters_of(check: Check) -> list[str]:
    """Return the parameters' names. An unknown one raises, since the check would never run."""
    names = list(inspect.signature(check).parameters)
    if unknown := set(names) - _DERIVED_ARGUMENTS - full_spec_model().model_fields.keys():
        raise TypeError(f"the check {check.__name__} asks for the unknown {sorted(unknown)}")
    return names


def _drop_sections_with_missing_files(sections: dict[str, Any]) -> Iterator[SpecFault]:
    for name, section in list(sections.items()):
        # `optimizer.start_from` is checked when the earlier study is opened.
        files = section.python_files if name == "optimizer" else getattr(section, "files", {})
        if faults := list(check_files_exist(name, files)):
            yield from faults
            del sections[name]
        elif hasattr(section, "function"):
            yield from check_python_function(name, section.path, section.function)


def _add_inputs(arguments: dict[str, Any]) -> Iterator[SpecFault]:
    """Split the `inputs` section into the constants and the inputs that vary."""
    if "inputs" not in arguments:
        return
    written = arguments["inputs"]
    arguments["constants"] = constants_of(written)
    if written is None:
        return
    arguments["inputs"] = varying_inputs(None, written)
    if not arguments["inputs"]:  # Nothing varies, so refuse the sections that need random inputs.
        faults = list(inputs.check_without_inputs(arguments))
        yield from faults
        for location, _ in faults:  # These sections' other faults would only distract.
            # A fault at `inputs` is about a data set whose inputs are not listed.
            arguments.pop("data" if location == ("inputs",) else str(location[0]))


def _add_outline(
    arguments: dict[str, Any], outline_of: Callable[[Geometry], Outline]
) -> Iterator[SpecFault]:
    if "geometry" not in arguments:
        return
    try:
        arguments["outline"] = outline_of(arguments["geometry"])
    except FieldError as error:
        yield error.location, error.cause
    except InputError as error:
        yield ("geometry", "path"), str(error)


def _add_stored_data(
    arguments: dict[str, Any], sections: dict[str, Any], survey: Survey
) -> Iterator[SpecFault]:
    """Complete the `data` section from its file. If that fails, hide it from the checks."""
    if "data" not in arguments or not arguments["data"].path:
        return
    del arguments["data"]  # The network must not be checked against its default counts.
    if "geometry" in arguments and arguments["geometry"].adaptive:
        cause = f"stored samples sit on a fixed mesh. {geometry.USE_UNIFORM_REFINEMENT}"
        yield ("geometry", "refine"), cause
        return
    if not _can_build_layout(arguments):
        return
    if arguments["inputs"] and any(
        inputs.check_placement(arguments["inputs"], arguments["geometry"], arguments["outline"])
    ):
        return  # That check runs again with the others, which reports its faults.
    try:
        sections["data"] = arguments["data"] = survey(sections)
    except InputError as error:
        yield ("data", "path"), str(error)


def _can_build_layout(arguments: dict[str, Any]) -> bool:
    """Return whether all is valid that determines where inputs and unknowns sit on the mesh."""
    return {"prior", "inputs", "problem", "time", "outline"} <= arguments.keys()
