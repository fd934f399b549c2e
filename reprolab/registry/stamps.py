"""Remember that MLflow is up to date with a study, so that a rerun need not import it.

Importing MLflow takes about two seconds, which is most of a run that has nothing to compute. So
after a study is logged, a hash of its record (`record.json`, the list of its results) and of the
MLflow store is written to a small file, the stamp. It differs after any change to the record, to
the store's `DATABASE` file, or to the list of files in the store's folder `ARTIFACTS`.

Throughout, `root` is the study's results folder, `<lab>/results/<name>`. The lab is the user's
project folder, which also holds the store unless an MLflow server is used.
"""

import os
from pathlib import Path

from reprolab.base.files import file_hash, fingerprint, write_text
from reprolab.base.version import __version__
from reprolab.errors import ReprolabError
from reprolab.registry.database import ARTIFACTS, DATABASE
from reprolab.registry.store import server_uri
from reprolab.study.records.record import RECORD_FILE, REPORT_FILE, StudyRecord, read_record


def stamp_path(root: Path, kind: str) -> Path:
    """Return the path of a stamp for the results in `root`. Neither git nor DVC tracks it.

    `kind` is "tracked" (logged to MLflow), "finished" for the stamp of a completed study, or
    "route" for the file that has the address of its runs in MLflow's web interface.
    """
    return root.parents[1] / ARTIFACTS / ".stamps" / f"{fingerprint(root.name)}.{kind}"


def mark_as_tracked(root: Path, record: StudyRecord) -> None:
    """Write the stamp. Call this after logging the record, while the store is still open."""
    if server_uri() is None:
        write_text(stamp_path(root, "tracked"), _hash_of_record_and_store(root, record))


def is_tracked(root: Path) -> bool:
    """Tell whether logging the record would change nothing. With a server, it is False."""
    if server_uri() is not None:
        return False
    try:
        stamp = stamp_path(root, "tracked").read_text()
        return stamp == _hash_of_record_and_store(root, read_record(root / RECORD_FILE))
    except (OSError, ValueError, ReprolabError):
        return False


def _hash_of_record_and_store(root: Path, record: StudyRecord) -> str:
    lab = root.resolve().parents[1]
    database_hashes = [file_hash(path) for path in sorted(lab.glob(f"{DATABASE}*"))]
    artifact_names = sorted(
        os.path.join(folder, name)
        for experiment in (lab / ARTIFACTS).glob("[!.]*")
        for folder, _, names in os.walk(experiment)
        for name in names
    )
    # The outputs are the hashes of the tables, which are written after the runs are logged.
    logged = {name: value for name, value in record.items() if name != "outputs"}
    route = stamp_path(root, "route")  # a run with a server leaves that server's
    presented = [file_hash(path) for path in (route, root / REPORT_FILE) if path.exists()]
    return fingerprint(__version__, str(lab), logged, presented, database_hashes, artifact_names)
