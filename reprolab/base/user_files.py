"""Users' files, known by their content instead of their place."""

import re
from functools import lru_cache
from pathlib import Path

from reprolab.base.files import file_hash, fingerprint
from reprolab.errors import InputError


def companions(path: Path) -> list[Path]:
    """The files that must travel with it, relative to its folder: an XDMF file's arrays."""
    if path.suffix.lower() not in (".xdmf", ".xmf"):
        return []
    text = path.read_text(encoding="utf-8", errors="replace")
    names = re.findall(r"""<DataItem[^>]*Format=["']HDF["'][^>]*>\s*([^<:]+):""", text)
    found = sorted(set(map(Path, names)))
    for name in found:
        if name.is_absolute() or ".." in name.parts or not (path.parent / name).is_file():
            raise InputError(f"{path}: needs its arrays, {name}, in or below its own folder")
    return found


def content_hash(path: Path) -> str:
    own, *others = (
        _hash(file) for file in (path, *(path.parent / name for name in companions(path)))
    )
    return fingerprint(own, others) if others else own


def portable_name(path: Path) -> Path:
    """A data set is too large to copy, so a stored spec holds no more of it than this name."""
    if not path.exists() and re.fullmatch("[0-9a-f]{16}", path.parent.name):
        return Path(path.parent.name, path.name)
    return Path(content_hash(path), path.name)


def _hash(path: Path) -> str:
    status = path.stat()
    if status.st_size < 10_000_000:
        return file_hash(path)
    return _large_hash(path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache
def _large_hash(path: Path, *_state: int) -> str:
    return file_hash(path)
