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
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.files import file_hash
from reprolab.base.machine import processor
from reprolab.errors import InputError, SetupWarning, warn
from reprolab.fem.native.cache import cache_entry
from reprolab.fem.native.calls import Call, Word

HERE = Path(__file__).parent
_FLAGS = ("-std=c++17", "-O3", "-fPIC", "-fno-math-errno", "-Wno-psabi")
_AS_WRITTEN = ("-ffp-contract=off", "-fno-strict-aliasing")  # see solvers.hpp
# Our C++ needs no standard library, and the linker would spend most of its time reading it.
_GLIBC_LIBRARIES = ("-nodefaultlibs", "-lmvec", "-lm", "-lc", "-lgcc")
_NEEDED_TOGETHER = ("factor", "substitute", "products", "symbolic")
_NATIVE = {8: ("avx512f", "_ZGVeN8v_"), 4: ("avx2", "_ZGVdN4v_")}


class NoLanes(Exception):
    """Lanes cannot be compiled here, for the reason given."""


@dataclass(frozen=True)
class Target:
    width: int
    flags: tuple[str, ...] = ()
    libraries: tuple[str, ...] = ()
    is_alone: bool = False

    @property
    def alone(self) -> "Target":
        """For one sample, whose cells or neighbouring entries then fill the vectors."""
        return replace(self, is_alone=True)

    @property
    def samples(self) -> int:
        return 1 if self.is_alone else self.width

    def array(self, length: int, columns: int | None = None) -> Array:
        """Zeros with a column for each sample unless told, aligned as vectors must be."""
        size = length * (columns or self.samples)
        raw = np.zeros(size + 16)  # a vector may reach past the end
        skip = -raw.ctypes.data % 64 // raw.itemsize
        return raw[skip : skip + size].reshape(length, columns or self.samples)

    def call(self, file: str, name: str, *arguments: Word) -> Call:
        """A routine of one of our C++ files: its version for a lone sample, if we are alone."""
        return self.bound(_solvers(replace(self, is_alone=False), file), name, *arguments)

    def bound(self, library: ctypes.CDLL, name: str, *arguments: Word) -> Call:
        for_one = getattr(library, f"{name}_alone", None) if self.is_alone else None
        return Call(for_one or getattr(library, name), *arguments)

    def library(self, key: Any, source: Callable[[], str], *flags: str) -> ctypes.CDLL:
        """`source` is called only if nothing was yet compiled for `key`."""
        flags = (*_FLAGS, *self.flags, *flags, f"-DWIDTH={self.width}")
        compiler = shlex.split(os.environ.get("CXX") or "c++")
        with cache_entry("lanes", (key, flags, _headers()), compiler) as folder:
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
    return Target(width, ("-march=native", f"-DLIBMVEC={_NATIVE[width][1]}"), _GLIBC_LIBRARIES)


def unless_uncompiled[T](make: Callable[[], T]) -> T | None:
    try:
        return make()
    except NoLanes as reason:
        warn(f"solving one sample at a time with PETSc, which is slower: {reason}.", SetupWarning)
        return None


@cache
def _solvers(target: Target, file: str) -> ctypes.CDLL:
    files = _NEEDED_TOGETHER if file in _NEEDED_TOGETHER else (file,)
    with ThreadPoolExecutor(len(files)) as compilers:
        return list(compilers.map(partial(_compiled, target), files))[files.index(file)]


@cache
def _compiled(target: Target, file: str) -> ctypes.CDLL:
    source = (HERE / f"{file}.cpp").read_text()
    return target.library(source, lambda: source, *_AS_WRITTEN)


@cache
def _headers() -> list[str]:
    return [file_hash(path) for path in sorted(HERE.glob("*.hpp"))]


def _run(folder: Path, compiler: list[str], *words: str) -> None:
    if shutil.which(compiler[0]) is None:
        raise NoLanes(f"there is no C++ compiler ({compiler[0]}); install g++")
    done = subprocess.run([*compiler, *words], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        raise NoLanes(f"the C++ compiler failed ({(errors or [done.stderr])[0][:200]})")
