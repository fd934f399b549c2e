"""`reprolab compare`: set finished studies side by side, from their records.

Nothing is computed or changed. Runs that differ only in their seeds form one group.
"""

from pathlib import Path

from reprolab.errors import warn
from reprolab.study.comparing.cautions import cautions
from reprolab.study.comparing.groups import group_by_settings, read_runs
from reprolab.study.comparing.text import format_comparison
from reprolab.study.records.locating import finished_record_file, results_folder


def main(studies: list[str]) -> None:
    """Print the comparison. Each study is a name, a spec file, a results folder or a record."""
    files = {file.resolve(): file for file in map(_record_file, studies)}
    groups = group_by_settings(read_runs(list(files.values())))
    for message in cautions(groups):
        warn(message)
    print(format_comparison(groups))


def _record_file(study: str) -> Path:
    path = Path(study)
    if path.suffix == ".json" and path.is_file():
        return path
    return finished_record_file(results_folder(study))
