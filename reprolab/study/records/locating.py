"""Find the results folder of a study that a user names on the command line."""

from pathlib import Path

from reprolab.base.files import file_hash
from reprolab.base.text import suggest
from reprolab.errors import InputError, warn
from reprolab.study.networks.index import INDEX_FILE
from reprolab.study.records.record import RECORD_FILE, read_record


def results_folder(study: str) -> Path:
    """Return the folder of a study that is given by that folder, its name or its spec file."""
    path = Path(study)
    # A name stands for a study of this lab, but a path that leads nowhere does not.
    is_name = path.name == study or (path.suffix == ".yaml" and path.is_file())
    candidates = [path, Path("results", path.name.removesuffix(".yaml"))] if is_name else [path]
    for folder in candidates:
        if _holds_results(folder):
            return folder
    known = sorted(folder.name for folder in Path("results").glob("*") if _holds_results(folder))
    advice = suggest(path.name, known) if known else "run one first, or give its results folder"
    raise InputError(f"{study}: no such study; {advice}")


def finished_record_file(folder: Path) -> Path:
    """Return the path of the study's record, with a warning if an unfinished run came after it."""
    file = folder / RECORD_FILE
    if not file.is_file():
        raise InputError(f"{folder}: its run has not reached the end; run it again")
    recorded_hash = read_record(file)["outputs"].get(INDEX_FILE.as_posix())
    index = folder / INDEX_FILE
    if recorded_hash and index.is_file() and file_hash(index) != recorded_hash:
        warn(
            f"{folder}: its latest run, with other settings, has not reached the end. This uses "
            "the last run that did."
        )
    return file


def _holds_results(folder: Path) -> bool:
    return any((folder / name).exists() for name in (RECORD_FILE, "networks", "plan"))
