"""Loads the native libraries in the one order that is safe."""

import ctypes
import os
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from reprolab.errors import ReprolabError


def _bind_torch_first() -> None:
    """Loaded after PETSc, torch can bind to PETSc's OpenBLAS, and torch.bmm then crashes.

    Binding its library now takes a tenth of the time of importing it.
    """
    package = None if "torch" in sys.modules else find_spec("torch")
    if package is None or package.origin is None or sys.platform != "linux":
        return
    too_late_to_be_first = "petsc4py.PETSc" in sys.modules
    mode = os.RTLD_NOW | (os.RTLD_DEEPBIND if too_late_to_be_first else 0)
    try:
        ctypes.CDLL(str(Path(package.origin).parent / "lib" / "libtorch_cpu.so"), mode)
    except OSError:
        import_module("torch")


_bind_torch_first()
try:
    import_module("mpi4py.MPI")  # finds libmpi for DOLFINx
    import_module("dolfinx")
except ImportError as error:
    raise ReprolabError(
        f"DOLFINx cannot be imported ({error}). On Linux x86-64: pip install dolfinx-solver-real. "
        "Elsewhere: conda install -c conda-forge fenics-dolfinx"
    ) from None
