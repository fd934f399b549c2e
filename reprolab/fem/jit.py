"""Compiling forms for this very processor, in a cache that mixed machines can share."""

import os
import platform
import shlex
import shutil
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cffi
from dolfinx import fem

from reprolab.base.files import exclusive, fingerprint
from reprolab.base.machine import processor
from reprolab.errors import ReprolabError


def _processor() -> list[str]:
    telling = ("model", "flags", "Features", "CPU part")
    return [value for name, value in processor().items() if name.startswith(telling)]


def _flags() -> list[str]:
    # Unsafe math turns pow(u, 3) into products; unlike -ffast-math it keeps NaN and infinity.
    portable = ["-O3", "-g0", "-fno-wrapv", "-fno-math-errno", "-funsafe-math-optimizations"]
    # The macro alone makes glibc offer its vectorized exp and log, which halves a residual's cost.
    native = ["-march=native", "-ffp-contract=fast", "-D__FAST_MATH__"]
    return portable + native if _processor() else portable


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = home / "reprolab" / f"forms-{fingerprint(platform.machine(), _processor())}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def _locked_cache() -> Iterator[Path]:
    with exclusive((folder := cache_folder()) / "lock"):
        # Under our lock, a source without its marker is from a killed compile: FFCx would wait.
        for source in folder.glob("libffcx_*.c"):
            if not source.with_suffix(".c.cached").exists():
                for leftover in folder.glob(f"{source.stem}.*"):
                    leftover.unlink()
        try:
            yield folder
        except cffi.VerificationError as error:
            compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[
                0
            ]
            cure = (
                f"Is there room in {folder}?" if shutil.which(compiler) else f"Install {compiler}."
            )
            raise ReprolabError(f"Compiling a form failed ({error}). {cure}") from None


def compile_form(form: Any) -> Any:
    with _locked_cache() as folder:
        return fem.form(
            form, jit_options={"cache_dir": folder, "cffi_extra_compile_args": _flags()}
        )


@cache
def compile_c(source: Path, declaration: str) -> Any:
    """A CFFI module with the declared function of a C file."""
    name = f"{source.stem}_{fingerprint(source.read_text(), declaration, _flags())}"
    with _locked_cache() as folder:
        library = folder / f"{name}{sysconfig.get_config_var('EXT_SUFFIX')}"
        if not library.exists():
            builder = cffi.FFI()
            builder.cdef(declaration)
            builder.set_source(name, source.read_text(), extra_compile_args=_flags())
            with TemporaryDirectory(dir=folder) as scratch:
                Path(builder.compile(tmpdir=scratch)).replace(library)
    found = spec_from_file_location(name, library)
    assert found is not None and found.loader is not None
    module = module_from_spec(found)
    found.loader.exec_module(module)
    return module
