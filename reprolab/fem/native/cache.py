"""Compiled libraries on disk, which processes and mixed machines can share."""

import platform
import shutil
import subprocess
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import basix
import ffcx
import ufl

from reprolab.base.files import exclusive, file_hash, fingerprint, write_text
from reprolab.base.machine import cache_folder, cache_home, processor, scratch_folder
from reprolab.errors import SetupWarning, warn

_SEAL = "seal"


@contextmanager
def cache_entry(kind: str, key: Any, compiler: list[str]) -> Iterator[Path]:
    """A locked folder that is either empty, or just as a finished block left it.

    It is checked first because loading a truncated library can kill the process.
    """
    libraries = basix.__version__, ffcx.__version__, ufl.__version__
    machine = platform.machine(), processor_features(), sysconfig.get_config_var("SOABI")
    name = f"{kind}-{fingerprint(key, compiler, _version_of(*compiler), libraries, machine)}"
    folder = (cache_folder() or _stand_in_for(cache_home())) / name
    with exclusive(folder.with_suffix(".lock")):
        if not _is_sealed(folder):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(exist_ok=True)
        yield folder
        write_text(folder / _SEAL, _contents(folder))


def processor_features() -> list[str]:
    telling = ("model", "flags", "Features", "CPU part")
    return [value for name, value in processor().items() if name.startswith(telling)]


@cache
def _stand_in_for(folder: Path) -> Path:
    warn(
        f"{folder} cannot be written, so each process compiles its forms again. Set "
        "XDG_CACHE_HOME to a folder that can.",
        SetupWarning,
    )
    return scratch_folder()


@cache
def _version_of(*compiler: str) -> str:
    with suppress(OSError):  # compiling will say that it is missing
        answer = subprocess.run([*compiler, "--version"], capture_output=True)
        return answer.stdout.decode(errors="replace").partition("\n")[0]
    return ""


def _is_sealed(folder: Path) -> bool:
    with suppress(OSError):
        return (folder / _SEAL).read_bytes() == _contents(folder).encode()
    return False


def _contents(folder: Path) -> str:
    names = sorted(path.name for path in folder.iterdir() if path.name != _SEAL)
    return fingerprint(names, [file_hash(path) for path in sorted(folder.glob("*.so"))])
