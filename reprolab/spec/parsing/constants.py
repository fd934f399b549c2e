"""Prepares a spec's unvalidated values for its constants: the plain numbers among its `inputs`.

A spec is a study's YAML file, and `values` is its content as it was read. Its `inputs` are the
PDE's parameters. There, a mapping describes one that varies, and anything else is a constant. A
`prior` (a random field) or a data file also gives inputs that vary. A spec in which no input varies
is a single solve, which needs no neural network.
"""

from contextlib import suppress
from typing import Any

from reprolab.base.text import suggest
from reprolab.spec.expressions.constants import Constants
from reprolab.spec.expressions.parser import RESERVED_NAMES
from reprolab.spec.sections.base import read_number


def with_single_solve_defaults(values: dict[str, Any]) -> dict[str, Any]:
    """Give a spec in which nothing varies an `inputs` section, and no network by default."""
    has_data_file = isinstance(values.get("data"), dict) and values["data"].get("path") is not None
    if values.get("prior") is not None or has_data_file:
        return values
    inputs = {} if values.get("inputs") is None else values["inputs"]
    if not isinstance(inputs, dict) or any(isinstance(spec, dict) for spec in inputs.values()):
        return values
    return values | {"inputs": inputs, "network": values.get("network") or {"kind": "none"}}


def read_constants(inputs: Any) -> Constants:
    """Return the constants of an `inputs` section.

    A constant may be a formula in other constants, which may come before or after it.
    """
    constants = Constants()
    pending = dict(inputs) if isinstance(inputs, dict) else {}
    while True:
        for name in pending.keys() - RESERVED_NAMES:  # such as x, pi and sin
            with suppress(ValueError):  # if this never succeeds, validation reports the fault
                constants.values[name] = read_number(pending[name], constants)
        if not pending.keys() & constants.values.keys():
            return constants
        pending = {name: value for name, value in pending.items() if name not in constants.values}


def with_constants_in_points(values: dict[str, Any], constants: Constants) -> dict[str, Any]:
    """Evaluate the coordinates of points that are keys of `problem.dirichlet`, as in "[L/2, 0]"."""
    problem = values.get("problem")
    if not (constants.values and isinstance(problem, dict)):
        return values
    if not isinstance(problem.get("dirichlet"), dict):
        return values
    dirichlet: dict[Any, Any] = problem["dirichlet"]

    def evaluated(key: Any) -> Any:
        if isinstance(key, str) and key.startswith("[") and constants.substitute(key) != key:
            with suppress(ValueError):  # it is then reported as an unknown boundary
                point = str([read_number(part, constants) for part in key[1:-1].split(",")])
                return key if point in dirichlet else point  # never overwrite another key's value
        return key

    dirichlet = {evaluated(key): value for key, value in dirichlet.items()}
    return values | {"problem": problem | {"dirichlet": dirichlet}}


def unused_constant_warnings(constants: Constants) -> list[str]:
    """Return a warning for each constant that no expression uses, since it may be mistyped."""
    warnings = []
    for name in sorted(constants.values.keys() - constants.used):
        hint = f"; {suggest(name, sorted(constants.used))}" if constants.used else ""
        warnings.append(f"inputs.{name}: nothing uses this constant, so it has no effect{hint}")
    return warnings
