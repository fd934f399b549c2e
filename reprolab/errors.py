"""The errors that users see: each message is complete without a traceback."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any


class ReprolabError(Exception):
    """Something went wrong, and the message says what to do about it."""

    exit_code = 1


class InputError(ReprolabError, ValueError):
    """A spec, mesh, field or argument cannot be used."""

    exit_code = 2


class FieldError(InputError):
    """One that a field of the spec is to blame for."""

    def __init__(self, location: tuple[str, ...], cause: str) -> None:
        super().__init__(location, cause)
        self.location, self.cause = location, cause

    def __str__(self) -> str:
        return f"{'.'.join(self.location)}: {self.cause}"


class SolveError(ReprolabError):
    """A nonlinear solve did not converge."""


class DamagedFileError(ReprolabError):
    """A stored file is missing, truncated or altered."""


class ReprolabWarning(UserWarning):
    """The result may not be what was meant."""


class SetupWarning(ReprolabWarning):
    """The installation or the machine is not at its best. No result depends on it."""


def warn(message: str, category: type[ReprolabWarning] = ReprolabWarning) -> None:
    """Raise a warning, attributed to the first caller outside reprolab."""
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parent),))


@contextmanager
def caught_warnings() -> Iterator[list[ReprolabWarning]]:
    """Hold back our warnings, for `repeat` to raise later. The list is filled at the end."""
    ours: list[ReprolabWarning] = []
    with warnings.catch_warnings(record=True, action="always", category=ReprolabWarning) as caught:
        yield ours
    distinct = {str(found.message): found.message for found in caught}
    ours += [warning for warning in distinct.values() if isinstance(warning, ReprolabWarning)]


def repeat(caught: Iterable[ReprolabWarning]) -> None:
    for warning in caught:
        warn(str(warning), type(warning))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold back the warnings about results, as text. The list is filled at the end."""
    messages: list[str] = []
    with caught_warnings() as caught:
        yield messages
    messages += [str(warning) for warning in caught if not isinstance(warning, SetupWarning)]
    repeat(warning for warning in caught if isinstance(warning, SetupWarning))


@contextmanager
def recorded_warnings() -> Iterator[set[str]]:
    """Show warnings as usual, and also record the text of those about results."""
    messages: set[str] = set()
    with warnings.catch_warnings(action="always", category=ReprolabWarning):
        show = warnings.showwarning

        def record(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if category is ReprolabWarning:
                if str(message) in messages:
                    return
                messages.add(str(message))
            show(message, category, *place)

        warnings.showwarning = record  # type: ignore[assignment]
        yield messages


def quietly() -> AbstractContextManager[object]:
    """Without our warnings."""
    return warnings.catch_warnings(action="ignore", category=ReprolabWarning)


def print_warnings_plainly() -> None:
    """For commands and workers: each of our warnings once, with no line of code beside it."""
    show_other, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, ReprolabWarning):
            show_other(message, category, *place)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr, flush=True)

    warnings.simplefilter("always", ReprolabWarning)
    warnings.showwarning = show  # type: ignore[assignment]


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Put the name of a sample or a file in front of an error about it."""
    try:
        yield
    except FieldError:
        raise
    except (InputError, SolveError) as error:
        raise type(error)(f"{subject}: {error}") from None
