"""Generates the JSON Schema and the Markdown reference page of a spec (a study's YAML file).

Both come from the pydantic models of its sections, and their descriptions from the docstrings of
those models and their fields. `reprolab schema` prints them. `full_spec_model()` is the model of
the whole file. Where a section has several variants, its field `kind` selects the model.
"""

import json
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from reprolab.spec.model import full_spec_model
from reprolab.spec.parsing.validation import kind_of, models_in
from reprolab.spec.sections.inputs import FieldInput, Prior

_SCHEMA_DIALECT = "https://json-schema.org/draft/2020-12/schema"
# These keys are resolved while the file is read, so no model has them.
_FILE_LEVEL_KEYS: dict[str, dict[str, Any]] = {
    "extends": {
        "type": "string",
        "description": "A spec to start from, relative to this one. This one's values win.",
    },
    "sweep": {
        "type": ["object", "null"],
        "additionalProperties": {"type": ["array", "object"]},
        "description": (
            "Dotted fields, each with a list of values; the last varies fastest. `variant` takes "
            "named sets of changes."
        ),
    },
}


def json_schema() -> str:
    """Return the schema, with which editors complete and check a spec, as JSON text."""
    schema = full_spec_model().model_json_schema()
    schema["properties"] |= _FILE_LEVEL_KEYS
    return (
        json.dumps({"$schema": _SCHEMA_DIALECT, **_without_required_fields(schema)}, indent=1)
        + "\n"
    )


def reference_page() -> str:
    """Return a Markdown page with a table of fields for each section."""
    lines = [
        "# Spec reference",
        "",
        "This page lists every field of a spec. `reprolab schema --markdown` generates it. See",
        "also [Expressions and limits](expressions.md) and [Vary a spec](../guides/sweeps.md).",
        "",
        *_field_table(full_spec_model()),
        *(
            f"| `{key}` | none | {entry['description']} |"
            for key, entry in _FILE_LEVEL_KEYS.items()
        ),
        *_nested_sections(full_spec_model(), prefix="", seen=set()),
    ]
    return "\n".join(lines) + "\n"


def _without_required_fields(schema: Any) -> Any:
    """Return the schema with no field required, since a file with `extends` may omit any of them.

    A partial section may then fit several alternatives, so "oneOf" becomes "anyOf".
    """
    if isinstance(schema, dict):
        return {
            "anyOf" if key == "oneOf" else key: _without_required_fields(value)
            for key, value in schema.items()
            if key != "required"
        }
    if isinstance(schema, list):
        return [_without_required_fields(item) for item in schema]
    return schema


def _nested_sections(parent: type[BaseModel], prefix: str, seen: set[type]) -> Iterator[str]:
    """Yield the lines of each model below `parent`, depth first, and skip those already `seen`."""
    for name, field in parent.model_fields.items():
        for model in models_in(field.annotation):
            if model in seen:
                continue
            seen.add(model)
            kind = f", `kind: {kind_of(model)}`" if kind_of(model) else ""
            yield from ("", f"## `{prefix}{name}`{kind}", "", str(model.__doc__), "")
            yield from _field_table(model)
            yield from _nested_sections(model, f"{prefix}{name}.", seen)


def _field_table(model: type[BaseModel]) -> list[str]:
    omitted = {"kind"}  # It is in the heading.
    if model is FieldInput:  # A random field shares these settings with the section `prior`.
        omitted |= Prior.model_fields.keys()
    rows = [
        f"| `{name}` | {_describe_default(field)} | {field.description} |"
        for name, field in model.model_fields.items()
        if name not in omitted
    ]
    if not rows:
        return ["It has no fields."]
    return ["| Field | Default | Meaning |", "| --- | --- | --- |", *rows]


def _describe_default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.default
    if isinstance(default, BaseModel):
        kind = kind_of(type(default))
        return f"`kind: {kind}`" if kind else "see below"
    if default in (None, (), {}):
        return "none"
    if default == ("0",):  # one value for all components, which users write without a list
        default = "0"
    return f"`{json.dumps(default).strip('"')}`"
