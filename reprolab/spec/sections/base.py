"""The base class and the field types that all sections of a spec (a study's YAML file) share.

Wherever a spec takes a number, it also takes a formula in constants, such as `pi/2`. A field of an
expression type keeps its formula as text, and each such type allows certain variables:

    x, y, z, t     the position, and the time if the spec has a `time` section
    the inputs     the problem's parameters: those named under `inputs`, or else one called m
    u              the state, which is the PDE's solution; u_0, u_1 and u_2 are its components
    n_x, n_y, n_z  the outward normal of a boundary
    w              the random variable of which a random input is a function
"""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    SerializerFunctionWrapHandler,
    Tag,
    ValidationInfo,
    WithJsonSchema,
    model_serializer,
)

from reprolab.base.text import suggest
from reprolab.spec.expressions.constants import Constants, constants_in, with_constants
from reprolab.spec.expressions.parser import (
    disallowed_name_message,
    occurrences,
    parse,
    parse_condition,
)
from reprolab.spec.sections.original_fields import ORIGINAL_FIELDS


class Section(BaseModel):
    """An immutable mapping in a spec, which refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)
    file_field: ClassVar[str] = "path"  # the field that may name the section's main file

    @property
    def files(self) -> dict[str, Path]:
        """The paths that this section names, by field."""
        return {name: value for name, value in self if isinstance(value, Path)}

    @model_serializer(mode="wrap")
    def _without_later_defaults(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Omit the fields that were added after the first release, if they have their defaults.

        Stored results are named by a hash of this output, so a new field must not change it.
        """
        # `ORIGINAL_FIELDS` lists each class's optional fields of the first release, in one string.
        always_written = ("kind", *ORIGINAL_FIELDS.get(type(self).__name__, "").split())
        return {
            name: value
            for name, value in dump(self).items()
            if name in always_written
            or getattr(self, name) != type(self).model_fields[name].default
        }


def read_number(value: Any, constants: Constants, input_names: Collection[str] = ()) -> float:
    """Return a number of a spec, which may be a formula in the names under its `constants`."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("expected a number")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("expected a finite number")
    number = parse(constants.substitute(str(value)))  # a float, unless variables remain
    if not isinstance(number, float):
        name = min(occurrences(number))
        hint = f"; {suggest(name, constants.values)}" if constants.values else ""
        if name in input_names:
            hint = ". To vary a dimension, fix it here and move the boundary with geometry.morph"
        raise ValueError(
            f"expected a number; variables have no value here, and {name} is no constant with a "
            f"value (constants cannot define each other in a circle){hint}"
        )
    return number


def _validate_number(value: Any, info: ValidationInfo) -> float:
    return read_number(value, constants_in(info), (info.context or {}).get("inputs", ()))


def _validate_integer(value: Any, info: ValidationInfo) -> int:
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    number = _validate_number(value, info)
    if not number.is_integer():
        raise ValueError("expected a whole number")
    return int(number)


def _expression_validator(*variables: str, allow_inputs: bool = True) -> BeforeValidator:
    """Return a validator of formulas in `variables` and, by default, the inputs and the time.

    Names are not checked if no variables are given. Nor are they checked in the specs that are
    stored with results, whose validation context does not list the inputs.
    """

    def validate(value: Any, info: ValidationInfo) -> str:
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise ValueError("expected a number or an expression")
        text = with_constants(str(value).strip(), info)
        parse(text)  # raises an error if the syntax is invalid
        if variables and info.context and "inputs" in info.context:
            allowed = list(variables)
            if allow_inputs:
                # The context lists the names of the inputs. Its "time" holds "t" or is empty.
                allowed = [*info.context["inputs"], *variables, *info.context["time"]]
            if fault := disallowed_name_message(text, allowed):
                raise ValueError(fault)
        return text

    return BeforeValidator(validate)


def _validate_condition(value: Any, info: ValidationInfo) -> str:
    if not isinstance(value, str):
        raise ValueError("expected a condition, such as x < 1")
    text = with_constants(value, info)
    if fault := disallowed_name_message(parse_condition(text), list("xyz")):
        raise ValueError(fault)
    return text.strip()


def by_kind(default: str | None = None) -> Discriminator:
    """Return a discriminator that selects a class by the key `kind`, or else by `default`."""

    def read_kind(value: Any) -> str:
        if isinstance(value, dict):
            return str(value.get("kind", default))
        return str(getattr(value, "kind", None))

    return Discriminator(read_kind)


_NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
_INTEGER_OR_TEXT = WithJsonSchema({"type": ["integer", "string"]})
_AS_NUMBER = BeforeValidator(_validate_number)
_AS_INTEGER = BeforeValidator(_validate_integer)

Number = Annotated[float, _AS_NUMBER, _NUMBER_OR_TEXT]
Positive = Annotated[float, Field(gt=0), _AS_NUMBER, _NUMBER_OR_TEXT]
NonNegative = Annotated[float, Field(ge=0), _AS_NUMBER, _NUMBER_OR_TEXT]
Tolerance = Annotated[float, Field(ge=1e-14, lt=1), _AS_NUMBER, _NUMBER_OR_TEXT]
Count = Annotated[int, Field(ge=1, le=10**9), _AS_INTEGER, _INTEGER_OR_TEXT]
Index = Annotated[int, Field(ge=0, lt=2**63), _AS_INTEGER, _INTEGER_OR_TEXT]

NORMAL_NAMES = ("n_x", "n_y", "n_z")
DISPLACEMENT_NAMES = ("u_0", "u_1", "u_2")

# A formula whose variables depend on other sections, and are checked later.
Expression = Annotated[str, _expression_validator(), _NUMBER_OR_TEXT]
# A formula in the inputs and the position.
InputExpression = Annotated[str, _expression_validator(*"xyz"), _NUMBER_OR_TEXT]
# A formula that may also use the state.
StateExpression = Annotated[str, _expression_validator(*"uxyz"), _NUMBER_OR_TEXT]
# A flux through a boundary, which may use the state and the normal.
FluxExpression = Annotated[str, _expression_validator(*"uxyz", *NORMAL_NAMES), _NUMBER_OR_TEXT]
# A load on a solid's boundary, which may use the normal and the displacement.
LoadExpression = Annotated[
    str, _expression_validator(*"xyz", *NORMAL_NAMES, *DISPLACEMENT_NAMES), _NUMBER_OR_TEXT
]
# A condition on the position, such as `x < 1 and y > 0`.
Condition = Annotated[str, BeforeValidator(_validate_condition)]
# The transform of a random input: a formula in w and the position alone.
TransformExpression = Annotated[
    str, _expression_validator(*"wxyz", allow_inputs=False), _NUMBER_OR_TEXT
]
Vector = tuple[InputExpression, ...]
# A tagged union reports only the errors of the alternative that was meant. Pydantic puts the tag
# into an error's location. Our messages remove <values>, <list> and <states>, so use only those.
_ONE_OR_LIST = Discriminator(
    lambda value: "<list>" if isinstance(value, list | tuple) else "<values>"
)
# One number, or a list of them.
Numbers = Annotated[
    Annotated[Number, Tag("<values>")] | Annotated[tuple[Number, ...], Tag("<list>")], _ONE_OR_LIST
]
Positives = Annotated[
    Annotated[Positive, Tag("<values>")] | Annotated[tuple[Positive, ...], Tag("<list>")],
    _ONE_OR_LIST,
]
_TensorEntry = Annotated[StateExpression, Tag("<values>")]
_TensorRow = Annotated[
    _TensorEntry | Annotated[tuple[StateExpression, ...], Tag("<list>")], _ONE_OR_LIST
]
# A scalar, a list or a matrix of formulas.
Tensor = Annotated[_TensorEntry | Annotated[tuple[_TensorRow, ...], Tag("<list>")], _ONE_OR_LIST]
# A formula for each component of a state, or null to leave it out. A single value needs no list.
Components = Annotated[
    tuple[InputExpression | None, ...],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
]
# The components of one state or, for a problem with several states, a mapping from their names.
ValuesByState = Annotated[
    Annotated[Components, Tag("<values>")] | Annotated[dict[str, Components], Tag("<states>")],
    Discriminator(lambda value: "<states>" if isinstance(value, dict) else "<values>"),
    WithJsonSchema({"type": ["number", "string", "array", "object"]}),
]

# The name of a boundary, region or array. A number is accepted, since Gmsh's groups may have no
# other name.
Name = Annotated[
    str,
    BeforeValidator(lambda value: str(value) if type(value) is int else value),
    _INTEGER_OR_TEXT,
]


class SectionWithFile(Section):
    """A section that requires a file."""

    path: Path
    """The file, relative to the spec that names it."""
