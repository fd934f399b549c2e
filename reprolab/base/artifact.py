"""The one stored format: an .npz file of arrays, with JSON facts and its own checksums."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.files import fingerprint, replacing
from reprolab.errors import DamagedFileError, ReprolabError

FORMAT_VERSION = 1
_HEADER = "reprolab"


def array_hash(array: Array) -> str:
    digest = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode())
    digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:16]


def require_known_format(path: Path, version: Any) -> None:
    if version != FORMAT_VERSION:
        raise ReprolabError(
            f"{path}: has format {version}, and this reprolab reads format {FORMAT_VERSION}. "
            "Upgrade reprolab."
        )


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)
        file.flush()
        os.fsync(file.fileno())


@dataclass(frozen=True)
class Artifact:
    """Written atomically and checked whenever it is read. It holds no pickles."""

    path: Path

    def write(self, arrays: Mapping[str, Array], facts: Mapping[str, Any]) -> None:
        header = {
            "format": FORMAT_VERSION,
            "name": self.path.name,
            "hashes": {name: array_hash(np.asarray(array)) for name, array in arrays.items()},
            "facts": json.loads(json.dumps(facts)),
        }
        encoded = json.dumps({**header, "checksum": fingerprint(header)}).encode()
        write_arrays(self.path, {**arrays, _HEADER: np.frombuffer(encoded, np.uint8)})

    def facts(self) -> dict[str, Any]:
        with self._open() as (_, header):
            return dict(header["facts"])

    def content_hash(self) -> str:
        """A hash of the arrays alone, which timings and provenance do not change."""
        with self._open() as (_, header):
            return fingerprint(header["hashes"])

    def arrays(self, *names: str) -> dict[str, Array]:
        """The named arrays, or all of them."""
        with self._open() as (archive, header):
            arrays = {name: archive[name] for name in names or header["hashes"]}
            for name, array in arrays.items():
                if array_hash(array) != header["hashes"][name]:
                    raise DamagedFileError(f"{self.path}: altered: '{name}' fails its checksum")
            return arrays

    def damage(self) -> str | None:
        """What is wrong with the file, if anything is."""
        try:
            self.arrays()
        except DamagedFileError as error:
            return str(error)
        return None

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        if not self.path.is_file():
            raise DamagedFileError(f"{self.path}: missing")
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive[_HEADER].tobytes())
                require_known_format(self.path, header["format"])
                if header.pop("checksum") != fingerprint(header):
                    raise DamagedFileError(f"{self.path}: altered: its header fails its checksum")
                if header["name"] != self.path.name:
                    raise DamagedFileError(f"{self.path}: altered: it holds {header['name']}")
                yield archive, header
        except (ReprolabError, MemoryError, PermissionError):
            raise
        except Exception as error:  # zipfile and numpy raise a dozen kinds on broken bytes
            raise DamagedFileError(f"{self.path}: truncated or altered ({error})") from None
