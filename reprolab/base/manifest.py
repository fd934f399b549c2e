"""The list of what a user's Python file reads, which is stored beside each copy of that file.

A copy of `form.py` has `form.py.inputs.json` beside it, and the files themselves under `inputs/`.
Copies that were stored before files were tracked have no manifest.
"""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from reprolab.base.artifact import FORMAT_VERSION, require_known_format
from reprolab.base.files import write_json
from reprolab.errors import DamagedFileError

INPUTS = Path("inputs")


@dataclass(frozen=True)
class Manifest:
    """Relative paths start from the smallest folder that holds them all, so a lab can move."""

    script: str = ""
    working_folder: str = "."
    module_folders: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)  # each with its hash
    names: list[str] = field(default_factory=list)  # listed, but not read; a folder ends in /
    # What it finds by an absolute path, and so not in a copy: each with its hash, if it is read.
    absolute: dict[str, str | None] = field(default_factory=dict)
    # Modification times in nanoseconds, only for code that looks at them: they enter its hash.
    modified: dict[str, int] = field(default_factory=dict)

    @property
    def entries(self) -> dict[str, str | None]:
        return {**dict.fromkeys(self.names), **self.files, **self.absolute}

    @property
    def is_empty(self) -> bool:
        return not self.entries

    def top(self, script: Path) -> Path:
        """Return the folder that the paths start from, if the user's own file is at `script`."""
        return Path(script.parent, *[".."] * self.script.count("/")).resolve()

    def originals(self, script: Path) -> dict[Path, str | None]:
        """Return the place and the hash of each entry, likewise."""
        top = self.top(script)
        return {top / name: digest for name, digest in self.entries.items()}

    def write(self, copy: Path) -> None:
        write_json(manifest_path(copy), {"format": FORMAT_VERSION, **asdict(self)})


def manifest_path(copy: Path) -> Path:
    return copy.with_name(f"{copy.name}.inputs.json")


def read_manifest(copy: Path) -> Manifest | None:
    if not (path := manifest_path(copy)).is_file():
        return None
    try:
        values = json.loads(path.read_bytes())
        require_known_format(path, values.pop("format"))
        return Manifest(**values)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DamagedFileError(f"{path}: truncated or altered") from None
