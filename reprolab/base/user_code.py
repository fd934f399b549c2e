"""Running the Python files that a spec names, with errors that point into them."""

import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from reprolab.base.files import fingerprint
from reprolab.base.text import read_text
from reprolab.errors import InputError, ReprolabError


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn whatever the user's code raises into an error that names their line."""
    try:
        yield
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # some of UFL's errors are no Exceptions
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path.name}:{lines[-1]}" if lines else path.name
        kind = "" if isinstance(error, ReprolabError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{str(error)[:600]}") from error


def load_function(path: Path, name: str) -> Any:
    source = read_text(path)
    module = types.ModuleType(f"reprolab_user_{fingerprint(source)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    with blaming(path):
        exec(compile(source, str(path), "exec"), module.__dict__)
        return getattr(module, name)
