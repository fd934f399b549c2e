"""Checks the user's files that a spec (a study's YAML file) names, without running any of them.

Each function yields faults: a location in the spec, and a message.
"""

import ast
from collections.abc import Iterator
from pathlib import Path

from reprolab.base.hdf5_sources import source_files
from reprolab.base.text import read_text, suggest
from reprolab.errors import InputError
from reprolab.spec.parsing.overrides import is_file
from reprolab.spec.parsing.validation import SpecFault


def check_files_exist(section: str, files: dict[str, Path]) -> Iterator[SpecFault]:
    """Check a section's files, given by field, and the HDF5 files that they refer to."""
    for field, path in files.items():
        if not is_file(path):
            yield (section, field), f"no such file: {path}"
            continue
        try:
            source_files(path)  # raises if an HDF5 file takes values from a missing file
        except InputError as error:
            yield (section, field), str(error)
        except OSError as error:
            yield (section, field), f"{path}: cannot be read: {error.strerror}"


def check_python_function(
    section: str, path: Path, function: str, field: str | None = None
) -> Iterator[SpecFault]:
    """Check that a Python file has valid syntax, and appears to define `function`.

    `field` names the file, if the section has no fields `path` and `function`.
    """
    try:
        module = ast.parse(read_text(path))
    except InputError as error:
        yield (section, field or "path"), str(error)
        return
    except SyntaxError as error:
        yield (section, field or "path"), f"{path}:{error.lineno}: {error.msg}"
        return
    defined = [
        node.name for node in module.body if isinstance(node, ast.FunctionDef | ast.ClassDef)
    ]
    # Any other use of the name may be an assignment, such as `residual = partial(...)`.
    is_used = any(isinstance(node, ast.Name) and node.id == function for node in ast.walk(module))
    if function not in defined and not is_used:
        cause = f"{path} defines no '{function}'; {suggest(function, defined)}"
        yield (section, field or "function"), cause
