"""The errors and warnings that users see, and helpers that raise, defer and show them.

Each message is complete without a traceback, because the commands print nothing else. A *spec* is
the YAML file that describes a study.

A `SetupWarning` is advice on which no result depends. Every other warning is about a result, and is
stored with that result, so that it can be shown again when the result is reused.
"""

import contextlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any


class ReprolabError(Exception):
    """The base class of every error that reprolab raises on purpose.

    The message says what went wrong and what to do about it.

    Attributes
    ----------
    exit_code : int
        The exit status of a command that ends with this error: 2 for an `InputError`, else 1.

    Examples
    --------
    >>> try:
    ...     reprolab.load_problem("specs/missing.yaml")
    ... except reprolab.ReprolabError as error:
    ...     print(error)
    specs/missing.yaml...
    """

    exit_code = 1


class InputError(ReprolabError, ValueError):
    """A spec, a file or an argument is invalid. This error is also a `ValueError`.

    For a spec, the message has one line for each mistake, with its file, line and field.

    Examples
    --------
    >>> reprolab.run("specs/tiny.yaml", set={"data.samples": 20.5})
    Traceback (most recent call last):
    reprolab.errors.InputError: ...data.samples: expected a whole number...
    """

    exit_code = 2


class FieldError(InputError):
    """An input error that one field of the spec causes, such as `("geometry", "path")`."""

    def __init__(self, location: tuple[str, ...], cause: str) -> None:
        super().__init__(location, cause)
        self.location = location
        self.cause = cause

    def __str__(self) -> str:
        return f"{'.'.join(self.location)}: {self.cause}"


class SolveError(ReprolabError):
    """A nonlinear solve did not converge.

    The equations may have no solution for the given inputs, or Newton's method may need more
    `solver.max_iterations` or a better `solver.initial`.

    Examples
    --------
    Skip the inputs for which no solution is found:

    >>> problem = reprolab.load_problem("specs/tiny.yaml")
    >>> def solve_or_none(m):
    ...     try:
    ...         return problem.solve(m)
    ...     except reprolab.SolveError:
    ...         return None
    """


class DamagedFileError(ReprolabError):
    """A file of a study's results is missing, truncated or altered.

    Restore the file, or run the study again to recompute it.

    Examples
    --------
    >>> try:
    ...     surrogate = reprolab.load_surrogate("results/tiny")
    ... except reprolab.DamagedFileError:
    ...     surrogate = reprolab.run("specs/tiny.yaml").surrogate()
    """


class ReprolabWarning(UserWarning):
    """A result may be inaccurate, or may not be what the user intended.

    Examples
    --------
    Turn reprolab's warnings into errors:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=reprolab.ReprolabWarning):
    ...     study = reprolab.load_study("results/tiny")
    """


class SetupWarning(ReprolabWarning):
    """The installation, the machine or a spec could be set up better. No result depends on it."""


def warn(message: str, category: type[ReprolabWarning] = ReprolabWarning) -> None:
    """Issue a warning, attributed to the first caller outside reprolab."""
    # Our decorators put a frame of `contextlib` between the caller and us.
    skipped = str(Path(__file__).parent), contextlib.__file__.removesuffix(".py")
    warnings.warn(message, category, skip_file_prefixes=skipped)


@contextlib.contextmanager
def deferred_warnings() -> Iterator[list[ReprolabWarning]]:
    """Defer reprolab's warnings, for the caller to issue later. All other warnings are dropped.

    The yielded list is filled when the block ends, with one warning for each distinct message.
    """
    deferred: list[ReprolabWarning] = []
    with warnings.catch_warnings(record=True, action="always", category=ReprolabWarning) as records:
        yield deferred
    distinct = {str(record.message): record.message for record in records}
    deferred += [warning for warning in distinct.values() if isinstance(warning, ReprolabWarning)]


def reissue_warnings(deferred: Iterable[ReprolabWarning]) -> None:
    """Issue warnings that were deferred, possibly in another process."""
    for warning in deferred:
        warn(str(warning), type(warning))


@contextlib.contextmanager
def capture_result_warnings() -> Iterator[list[str]]:
    """Hide the warnings about results, and collect their messages in the yielded list.

    When the block ends, the list is filled and any `SetupWarning` is shown.
    """
    messages: list[str] = []
    with deferred_warnings() as deferred:
        yield messages
    messages += [str(warning) for warning in deferred if not isinstance(warning, SetupWarning)]
    reissue_warnings(warning for warning in deferred if isinstance(warning, SetupWarning))


@contextlib.contextmanager
def show_and_record_warnings() -> Iterator[set[str]]:
    """Show each warning about results once, and also add its message to the yielded set."""
    messages: set[str] = set()
    with warnings.catch_warnings(action="always", category=ReprolabWarning):
        show = warnings.showwarning

        def record(message: Warning | str, category: type[Warning], *source_location: Any) -> None:
            if category is ReprolabWarning:  # about a result, and not the subclass `SetupWarning`
                if str(message) in messages:
                    return
                messages.add(str(message))
            show(message, category, *source_location)

        warnings.showwarning = record  # type: ignore[assignment]
        yield messages


def ignore_warnings() -> contextlib.AbstractContextManager[object]:
    """Return a context in which reprolab's warnings are ignored."""
    return warnings.catch_warnings(action="ignore", category=ReprolabWarning)


def print_warnings_plainly() -> None:
    """Make this process print each of reprolab's warnings once, without its line of code."""
    show_other = warnings.showwarning
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *source_location: Any) -> None:
        if not issubclass(category, ReprolabWarning):
            show_other(message, category, *source_location)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr, flush=True)

    warnings.simplefilter("always", ReprolabWarning)
    warnings.showwarning = show  # type: ignore[assignment]


@contextlib.contextmanager
def prefix_errors(subject: object) -> Iterator[None]:
    """Prefix an `InputError` or `SolveError` of the block with the sample or file that it is about.

    A `FieldError` passes unchanged, since it already names its field.
    """
    try:
        yield
    except FieldError:
        raise
    except (InputError, SolveError) as error:
        raise type(error)(f"{subject}: {error}") from None
