"""Validates each section of a spec (a study's YAML file), and explains its mistakes.

The sections are pydantic models, and some have several variants that their `kind` selects.
Pydantic's errors are reworded as *faults*: the location of a field in the spec, and a message in
plain words.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, TypeAdapter, ValidationError

from reprolab.base.text import suggest
from reprolab.spec.model import full_spec_model
from reprolab.spec.parsing.constants import (
    read_constants,
    unused_constant_warnings,
    with_constants_in_points,
    with_single_solve_defaults,
)
from reprolab.spec.parsing.document import Location
from reprolab.spec.problem_kinds import DEFAULT_KIND, problem_kinds

type SpecFault = tuple[Location, str]

# Pydantic puts these markers into an error's location, though they are no keys of the spec. The
# first three tag the members of our unions (see `sections/base.py`): a value, a list, or a mapping
# by the names of the PDE's unknowns (states).
_LOCATION_MARKERS = ("<values>", "<list>", "<states>", "[key]")
_MESSAGE_BY_ERROR_TYPE = {
    "missing": "required, but missing",
    "model_type": "expected a mapping of keys to values",
    "dict_type": "expected a mapping of keys to values",
    "tuple_type": "expected a list",
    "path_type": "expected a file name",
}


def validate_sections(values: dict[str, Any]) -> tuple[dict[str, Any], list[SpecFault], list[str]]:
    """Return the usable sections, all faults, and warnings. One fault does not hide another."""
    sections: dict[str, Any] = {}
    fields = full_spec_model().model_fields
    # `sweep` and `extends` are valid keys too, but were resolved before this point.
    faults: list[SpecFault] = [
        ((key,), f"unknown key; {suggest(key, [*fields, 'sweep', 'extends'])}")
        for key in values
        if key not in fields
    ]
    values = with_single_solve_defaults(values)  # if no input varies, the default is no network
    inputs = values.get("inputs")
    constants = read_constants(inputs)  # the inputs with a fixed value
    values = with_constants_in_points(values, constants)  # evaluates points such as "[L/2, 0]"
    # The names that expressions may use. Without an `inputs` section, the only input is called m.
    context: dict[str, Any] = {
        "constants": constants,
        "inputs": list(inputs) if isinstance(inputs, dict) else ["m"],
        "time": [] if values.get("time") is None else ["t"],
    }
    if values.get("prior") is not None and inputs is not None:
        faults.append((("inputs",), "takes the place of prior; give one of the two"))
    for name, field in fields.items():
        if values.get(name) is None:
            if field.is_required():
                faults.append(((name,), _MESSAGE_BY_ERROR_TYPE["missing"]))
            else:
                sections[name] = field.default
            continue
        if name == "problem" and "m" not in set(context["inputs"]) - constants.values.keys():
            missing = list(_missing_coefficients(values[name]))
            faults += missing
            values = values | {name: _with_placeholders(values[name], missing)}
        try:
            sections[name] = _section_validator(name).validate_python(values[name], context=context)
        except ValidationError as error:
            faults += [_explain_error(name, detail) for detail in error.errors()]
            # If unknown keys are its only mistakes, keep the section, so that later checks run.
            if all(detail["type"] == "extra_forbidden" for detail in error.errors()):
                with suppress(ValidationError):
                    sections[name] = _section_validator(name).validate_python(
                        values[name], extra="ignore", context={"constants": constants}
                    )
    # A weak form is opaque if it is a user's Python code, which may use a constant unseen by us.
    if faults or sections["problem"].has_opaque_form:
        return sections, faults, []
    return sections, faults, unused_constant_warnings(constants)


def _missing_coefficients(problem: Any) -> Iterator[SpecFault]:
    """Yield a fault for each coefficient that is left at its default, the input m.

    It is for specs in which no input m varies. A constant m, such as a mass, must not stand in.
    """
    if not isinstance(problem, dict):
        return
    kind = problem_kinds().get(str(problem.get("kind", DEFAULT_KIND)))
    for name, field in kind.section.model_fields.items() if kind else ():
        if field.default == "m" and name not in problem:
            yield (
                ("problem", name),
                "is missing. Give it a value, or add a prior for a random field",
            )


def _with_placeholders(problem: Any, missing: list[SpecFault]) -> Any:
    """Give the missing coefficients a value, so that each is reported only once."""
    return problem | {location[-1]: 1 for location, _ in missing} if missing else problem


def file_fields(section: str) -> set[str]:
    """Return the fields that hold a path, in any kind of the section."""
    field = full_spec_model().model_fields.get(section)
    return {
        name
        for model in models_in(field and field.annotation)
        for name, model_field in model.model_fields.items()
        if Path in (model_field.annotation, *get_args(model_field.annotation))
    }


@cache
def _section_validator(section: str) -> TypeAdapter[Any]:
    return TypeAdapter(full_spec_model().model_fields[section].rebuild_annotation())


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield the pydantic models that a type annotation mentions."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)


def kind_of(model: type[BaseModel]) -> str | None:
    """Return the value of `kind` that selects this model, or None if it has no variants."""
    return model.model_fields["kind"].default if "kind" in model.model_fields else None


def _is_mapping(annotation: Any) -> bool:
    """Return whether a field of this type may be a mapping whose keys the user chooses."""
    origin = get_origin(annotation)
    if origin is dict:
        return True
    return origin is not tuple and any(map(_is_mapping, get_args(annotation)))


def _explain_error(section: str, detail: Any) -> SpecFault:
    """Reword one item of a `ValidationError.errors()` as a fault."""
    location, models = _resolve_location((section, *detail["loc"]))
    match detail["type"]:
        case "extra_forbidden":
            return location, f"unknown key; {suggest(str(location[-1]), models[0].model_fields)}"
        case "union_tag_invalid":
            kinds = [str(kind_of(model)) for model in models]
            given = detail["input"]
            if not isinstance(given, dict):
                number = "a number or " if section == "inputs" else ""
                return location, f"expected {number}a mapping, such as {{kind: {kinds[0]}}}"
            if given.get("kind") is None:
                return (*location, "kind"), f"required, but missing. Known: {', '.join(kinds)}"
            kind = str(given["kind"])
            return (*location, "kind"), f"unknown kind '{kind}'; {suggest(kind, kinds)}"
        case "value_error":
            return location, str(detail["ctx"]["error"])
        case error_type if error_type in _MESSAGE_BY_ERROR_TYPE:
            return location, _MESSAGE_BY_ERROR_TYPE[error_type]
    message = detail["msg"].replace("Input should", "should").replace("Tuple", "the list")
    return location, f"{message.replace(' after validation', '')} (got {detail['input']!r:.60})"


def _resolve_location(steps: Location) -> tuple[Location, list[type[BaseModel]]]:
    """Return pydantic's location without its union tags, and the models that apply at its end."""
    location: list[str | int] = []
    models: list[type[BaseModel]] = [full_spec_model()]
    next_is_user_key = False
    for step in steps:
        if step in _LOCATION_MARKERS:
            next_is_user_key = step == "<states>"
            continue
        if next_is_user_key:
            next_is_user_key = False
        elif len(models) > 1:  # This step is the `kind` that selects one of them.
            models = [model for model in models if kind_of(model) == step]
            continue
        elif models and step in models[0].model_fields:
            annotation = models[0].model_fields[str(step)].annotation
            next_is_user_key = _is_mapping(annotation)
            models = list(models_in(annotation))
        elif not models and isinstance(step, str):
            continue  # This step names a member of a union of plain types.
        location.append(step)
    return tuple(location), models
