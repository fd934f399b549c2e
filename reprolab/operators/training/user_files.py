"""What the user's loss and the user's callbacks share: loading, and errors that name a line."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from reprolab.base.user_code import UserCode, locate_user_errors
from reprolab.base.user_modules import is_installed
from reprolab.errors import InputError
from reprolab.operators.training.terms import TrainingCodeError


@contextmanager
def located(path: Path, default: str | None = None) -> Iterator[None]:
    """Raise an error of the block with the user's line, or with `default` if no line raised it."""
    try:
        with locate_user_errors(path, default):
            yield
    except InputError as error:
        raise TrainingCodeError(str(error)) from error.__cause__


def load_function(code: UserCode, name: str) -> Callable[..., Any]:
    """Execute the script and return its function. Call this inside `code.running`."""
    function: Callable[..., Any] = code.load_definition(name)
    if not callable(function):
        raise InputError(f"{name} must be a function, not {type(function).__name__}")
    return function


def line_of(function: Any) -> str | None:
    """Return the file and line that define a user's function, or None for a library's."""
    code = getattr(function, "__code__", None)
    if code is None or is_installed(code.co_filename):
        return None
    return f"{Path(code.co_filename).name}:{code.co_firstlineno}"
