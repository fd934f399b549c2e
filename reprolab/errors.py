"""The errors that users see: each message is complete without a traceback."""

import sys
import warnings
from collections.abc import Iterator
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


def warn(message: str) -> None:
    """Attributed to the first caller outside reprolab."""
    warnings.warn(message, ReprolabWarning, skip_file_prefixes=(str(Path(__file__).parent),))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Our warnings as text, for another process to repeat. The list is filled at the end."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=ReprolabWarning) as caught:
        yield messages
    messages += [str(found.message) for found in caught if found.category is ReprolabWarning]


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
