"""Meshing in a process of its own, for callers who use Gmsh themselves.

Gmsh's hundreds of options are global and cannot be listed, so they cannot be saved and put back.
"""

import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from reprolab.errors import ReprolabError, ReprolabWarning, warn
from reprolab.mesh.mesh import Mesh


def with_own_gmsh(build: Callable[[], Mesh]) -> Mesh:
    if "gmsh" not in sys.modules or not sys.modules["gmsh"].isInitialized():
        return build()
    with TemporaryDirectory(prefix="reprolab-") as scratch:
        (exchange := Path(scratch, "call")).write_bytes(pickle.dumps(build))
        done = subprocess.run(
            [sys.executable, "-c", f"from {__name__} import _serve; _serve()", exchange],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise ReprolabError(f"Gmsh failed: {done.stderr.strip()[-300:]}")
        outcome, doubts = pickle.loads(exchange.read_bytes())
    for doubt in doubts:
        warn(doubt)
    if not isinstance(outcome, Mesh):
        raise outcome
    return outcome


def _serve() -> None:
    exchange = Path(sys.argv[1])
    with warnings.catch_warnings(record=True, action="always", category=ReprolabWarning) as caught:
        try:
            outcome = pickle.loads(exchange.read_bytes())()
        except ReprolabError as error:
            outcome = error
    doubts = [str(found.message) for found in caught if found.category is ReprolabWarning]
    exchange.write_bytes(pickle.dumps((outcome, doubts)))
