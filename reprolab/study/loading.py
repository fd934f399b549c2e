"""Loading a spec file, with its checks against the meshes that it names."""

from collections.abc import Sequence
from pathlib import Path

from reprolab.mesh.outline import outline
from reprolab.spec.study import Study, read_study


def load_study(path: Path, settings: Sequence[str] = ()) -> Study:
    """An InputError lists every fault, with file, line and field."""
    return read_study(path, settings, outline)
