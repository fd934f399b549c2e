"""Faults that lie between the sections of a spec."""

import ast
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from reprolab.base.text import read_text, suggest
from reprolab.errors import InputError
from reprolab.spec.checks import evaluation, network, problem
from reprolab.spec.geometry import Geometry
from reprolab.spec.inputs import laws_of
from reprolab.spec.outline import Outline
from reprolab.spec.overrides import is_file
from reprolab.spec.validation import Fault


def cross_check(
    sections: dict[str, Any], outline: Callable[[Geometry], Outline]
) -> Iterator[Fault]:
    """Fit default ranks to the data, in place, and run each check whose sections are usable.

    A check names the sections that it needs by its parameters, or else `laws` or `shape`.
    """
    for name, section in list(sections.items()):
        if (path := getattr(section, "file", None)) is not None and not is_file(path):
            yield (name, section.file_field), f"no such file: {path}"
            del sections[name]
        elif hasattr(section, "function"):
            yield from _python_file(name, section.path, section.function)
    known = sections | {"laws": laws_of(sections.get("prior"), sections.get("inputs")) or None}
    if "geometry" in sections:
        try:
            known["shape"] = outline(sections["geometry"])
        except InputError as error:
            yield ("geometry", "path"), str(error)
    if "network" in sections and "data" in sections:
        sections["network"] = known["network"] = network.with_fitting_ranks(known)
    for check in (*problem.CHECKS, *network.CHECKS, *evaluation.CHECKS):
        arguments = [known.get(name) for name in inspect.signature(check).parameters]
        if all(argument is not None for argument in arguments):
            yield from check(*arguments)


def _python_file(section: str, path: Path, function: str) -> Iterator[Fault]:
    try:
        tree = ast.parse(read_text(path))
    except InputError as error:
        yield (section, "path"), str(error)
    except SyntaxError as error:
        yield (section, "path"), f"{path}:{error.lineno}: {error.msg}"
    else:
        defined = [
            node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)
        ]
        assigned = any(
            isinstance(node, ast.Name) and node.id == function for node in ast.walk(tree)
        )
        if function not in defined and not assigned:
            yield (
                (section, "function"),
                f"{path} defines no '{function}'; {suggest(function, defined)}",
            )
