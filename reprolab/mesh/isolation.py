"""Meshing in a process of its own, for callers who use Gmsh themselves.

Gmsh's hundreds of options are global and cannot be listed, so they cannot be saved and put back.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from reprolab.errors import ReprolabError, collected_warnings, warn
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
    with collected_warnings() as doubts:
        try:
            outcome = pickle.loads(exchange.read_bytes())()
        except ReprolabError as error:
            outcome = error
    exchange.write_bytes(pickle.dumps((outcome, doubts)))
