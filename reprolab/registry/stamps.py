"""Remembering that the lab's own MLflow store agrees with a study's record.

Importing MLflow takes about two seconds, which is most of a run that has nothing to compute. A
stamp answers the question without it. Any change to the store or the record outdates the stamp.
"""

import os
from pathlib import Path

from reprolab.base.files import file_hash, fingerprint, write_text
from reprolab.base.version import __version__
from reprolab.errors import ReprolabError
from reprolab.registry.database import ARTIFACTS, DATABASE
from reprolab.registry.store import server_uri
from reprolab.study.record import RECORD, Record, read_record


def stamp_path(root: Path, kind: str) -> Path:
    """Return the place of a stamp for the results in `root`. Neither git nor DVC tracks it."""
    return root.parents[1] / ARTIFACTS / ".stamps" / f"{fingerprint(root.name)}.{kind}"


def mark_as_tracked(root: Path, record: Record) -> None:
    """Call this while holding the store's lock, after tracking the record of `root`."""
    if server_uri() is None:
        write_text(stamp_path(root, "tracked"), _state(root, record))


def is_tracked(root: Path) -> bool:
    """Tell whether tracking the record would change nothing. A server must always be asked."""
    try:
        stamp = stamp_path(root, "tracked").read_text()
        return server_uri() is None and stamp == _state(root, read_record(root / RECORD))
    except (OSError, ValueError, ReprolabError):
        return False


def _state(root: Path, record: Record) -> str:
    lab = root.resolve().parents[1]
    databases = [file_hash(path) for path in sorted(lab.glob(f"{DATABASE}*"))]
    artifacts = sorted(
        os.path.join(folder, name)
        for experiment in (lab / ARTIFACTS).glob("[!.]*")
        for folder, _, names in os.walk(experiment)
        for name in names
    )
    tracked = {name: value for name, value in record.items() if name != "outputs"}
    return fingerprint(__version__, str(lab), tracked, databases, artifacts)
