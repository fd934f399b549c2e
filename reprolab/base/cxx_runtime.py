"""Load a conda environment's own C++ runtime before any library can load the system's.

A process holds one `libstdc++.so.6`, whichever is loaded first. Wheels from PyPI, such as
onnxruntime, find the system's. That may be older than conda's packages need, and importing one of
those (even the standard `sqlite3`) then fails with "version `CXXABI_...' not found". The runtime is
backward compatible, so conda's serves both.
"""

import ctypes
import os
import sys
from contextlib import suppress


def load_cxx_runtime() -> None:
    """Load the environment's runtime, if this is a conda environment that has one."""
    library = os.path.join(sys.base_prefix, "lib", "libstdc++.so.6")
    if os.path.isdir(os.path.join(sys.base_prefix, "conda-meta")):
        with suppress(OSError):
            ctypes.CDLL(library)
