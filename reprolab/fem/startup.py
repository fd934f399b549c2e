"""Loads the native libraries in the one order that is safe."""

import ctypes
import os
import signal
import sys
import threading
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from reprolab.base.installation import WHEEL, conflict, is_from_conda
from reprolab.errors import ReprolabError


def _bind_torch_first() -> None:
    """Loaded after PETSc, torch can bind to PETSc's OpenBLAS, and torch.bmm then crashes.

    Binding its library now takes a tenth of the time of importing it.
    """
    package = None if "torch" in sys.modules else find_spec("torch")
    if package is None or package.origin is None or sys.platform != "linux":
        return
    if is_from_conda("torch"):  # it shares one BLAS with PETSc
        return
    too_late_to_be_first = "petsc4py.PETSc" in sys.modules
    mode = os.RTLD_NOW | (os.RTLD_DEEPBIND if too_late_to_be_first else 0)
    try:
        ctypes.CDLL(str(Path(package.origin).parent / "lib" / "libtorch_cpu.so"), mode)
    except OSError:
        import_module("torch")


def _start_mpi() -> None:
    """DOLFINx finds libmpi only after this. Left alone, MPI would listen on every interface."""
    launched = any(name in os.environ for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))
    alone = {"UCX_TLS": "self", "FI_TCP_IFACE": "lo"}
    added = (
        {} if launched else {name: value for name, value in alone.items() if name not in os.environ}
    )
    os.environ.update(added)
    try:
        import_module("mpi4py.MPI")
    finally:
        for name in added:  # the caller's own MPI programs must not inherit them
            del os.environ[name]


def _start_petsc() -> None:
    """It takes SIGTERM for a crash, and would abort where the caller means to stop in order."""
    handler = signal.getsignal(signal.SIGTERM)
    import_module("dolfinx")
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)


if problem := conflict():
    raise ReprolabError(problem)
_bind_torch_first()
try:
    _start_mpi()
    _start_petsc()
except ImportError as error:
    raise ReprolabError(
        f"DOLFINx cannot be imported ({error}). In a conda environment, run:\n"
        "  conda install -c conda-forge fenics-dolfinx=0.11 petsc4py mpich cxx-compiler\n"
        f"In a virtual environment on Linux x86-64, run:\n  pip install '{WHEEL}==0.11.*'"
    ) from None
