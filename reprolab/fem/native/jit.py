"""Compiling forms and C for this very processor."""

import os
import shlex
import shutil
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from pathlib import Path
from typing import Any

import cffi
from dolfinx import fem

from reprolab.errors import ReprolabError
from reprolab.fem.native.cache import cache_entry, processor_features


def _flags() -> list[str]:
    # Unsafe math turns pow(u, 3) into products; unlike -ffast-math it keeps NaN and infinity.
    portable = ["-O3", "-g0", "-fno-wrapv", "-fno-math-errno", "-funsafe-math-optimizations"]
    # The macro alone makes glibc offer its vectorized exp and log, which halves a residual's cost.
    native = ["-march=native", "-ffp-contract=fast", "-D__FAST_MATH__"]
    return portable + native if processor_features() else portable


@contextmanager
def _compiling(kind: str, *key: str) -> Iterator[Path]:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    with cache_entry(kind, (key, _flags(), os.environ.get("CFLAGS")), compiler) as folder:
        try:
            yield folder
        except cffi.VerificationError as error:
            found = shutil.which(compiler[0])
            cure = f"Is there room in {folder.parent}?" if found else f"Install {compiler[0]}."
            raise ReprolabError(f"Compiling a form failed ({error}). {cure}") from None


def compile_form(form: Any) -> Any:
    with _compiling("form", form.signature()) as folder:
        return fem.form(
            form, jit_options={"cache_dir": folder, "cffi_extra_compile_args": _flags()}
        )


@cache
def compile_c(source: Path, declaration: str) -> Any:
    """A CFFI module with the declared function of a C file."""
    name, code = f"reprolab_{source.stem}", source.read_text()
    with _compiling(source.stem, code, declaration) as folder:
        library = folder / f"{name}{sysconfig.get_config_var('EXT_SUFFIX')}"
        if not library.exists():
            builder = cffi.FFI()
            builder.cdef(declaration)
            builder.set_source(name, code, extra_compile_args=_flags())
            builder.compile(tmpdir=str(folder))
    loader = ExtensionFileLoader(name, str(library))
    module = loader.create_module(ModuleSpec(name, loader, origin=str(library)))
    loader.exec_module(module)
    return module
