"""Compiling C++ for the widest vectors that this processor has, with one sample in each lane.

Samples share a mesh, a sparsity pattern and an elimination order, so one instruction serves them
all. No arithmetic crosses lanes, so a sample's result does not depend on its neighbours.
"""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.files import file_hash
from reprolab.base.machine import processor
from reprolab.errors import InputError, warn
from reprolab.fem.native.cache import cache_entry

HERE = Path(__file__).parent
_FLAGS = ("-std=c++17", "-O3", "-fPIC", "-fno-math-errno", "-ffp-contract=fast", "-Wno-psabi")
_NATIVE = {8: ("avx512f", "_ZGVeN8v_"), 4: ("avx2", "_ZGVdN4v_")}


class NoLanes(Exception):
    """Lanes cannot be compiled here, for the reason given."""


@dataclass(frozen=True)
class Target:
    width: int
    flags: tuple[str, ...] = ()
    libraries: tuple[str, ...] = ()

    def array(self, length: int) -> Array:
        """Zeros of shape (length, lanes), aligned as vectors must be."""
        raw = np.zeros(length * self.width + 8)
        skip = -raw.ctypes.data % 64 // raw.itemsize
        return raw[skip : skip + length * self.width].reshape(length, self.width)

    def library(self, key: Any, source: Callable[[], str], *flags: str) -> ctypes.CDLL:
        """`source` is called only if nothing was yet compiled for `key`."""
        flags = (*_FLAGS, *self.flags, *flags, f"-DWIDTH={self.width}")
        compiler = shlex.split(os.environ.get("CXX") or "c++")
        with cache_entry("lanes", (key, flags, _own_code()), compiler) as folder:
            if not (folder / "lanes.so").exists():
                (folder / "lanes.cpp").write_text(source())
                _run(folder, compiler, *flags, f"-I{HERE}", "-c", "lanes.cpp")
                # Linked apart: with the flags of unsafe math, GCC would add code that makes the
                # whole process flush small numbers to zero.
                _run(folder, compiler, "-shared", "lanes.o", "-o", "lanes.so", *self.libraries)
                (folder / "lanes.o").unlink()
            return ctypes.CDLL(str(folder / "lanes.so"))


def target() -> Target:
    """$REPROLAB_LANES chooses another width, which then gets portable code unless it is native."""
    features, asked = processor().get("flags", "").split(), os.environ.get("REPROLAB_LANES")
    native = [width for width, (feature, _) in _NATIVE.items() if feature in features]
    if asked not in (None, "", "2", "4", "8"):
        raise InputError(f"REPROLAB_LANES is 2, 4 or 8, not '{asked}'")
    if (width := int(asked) if asked else max(native, default=2)) not in native:
        return Target(width)
    if platform.libc_ver()[0] != "glibc":
        return Target(width, ("-march=native",))
    return Target(width, ("-march=native", f"-DLIBMVEC={_NATIVE[width][1]}"), ("-lmvec",))


def unless_uncompiled[T](make: Callable[[], T]) -> T | None:
    try:
        return make()
    except NoLanes as reason:
        warn(f"solving one sample at a time with PETSc, which is slower: {reason}.")
        return None


def arguments(*values: Array | int) -> list[Any]:
    """For a C function. A pointer keeps its array alive."""
    return [
        ctypes.c_long(value) if isinstance(value, int) else value.ctypes.data_as(ctypes.c_void_p)
        for value in values
    ]


@cache
def _own_code() -> list[str]:
    return [file_hash(path) for path in sorted(HERE.glob("*pp"))]


def _run(folder: Path, compiler: list[str], *words: str) -> None:
    if shutil.which(compiler[0]) is None:
        raise NoLanes(f"there is no C++ compiler ({compiler[0]}); install g++")
    done = subprocess.run([*compiler, *words], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        raise NoLanes(f"the C++ compiler failed ({(errors or [done.stderr])[0][:200]})")
