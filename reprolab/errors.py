"""The errors that users see: each message is complete without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class ReprolabError(Exception):
    """Something went wrong, and the message says what to do about it."""

    exit_code = 1


class InputError(ReprolabError, ValueError):
    """A spec, mesh, field or argument cannot be used."""

    exit_code = 2


class SolveError(ReprolabError):
    """A nonlinear solve did not converge."""


class DamagedFileError(ReprolabError):
    """A stored file is missing, truncated or altered."""


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Put the name of a sample or a file in front of an error about it."""
    try:
        yield
    except (InputError, SolveError) as error:
        raise type(error)(f"{subject}: {error}") from None
