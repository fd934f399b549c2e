"""reprolab's own files: to tell two installations apart, and to carry in a stored model."""

import io
import zipfile
from functools import cache
from pathlib import Path

from reprolab.base.files import file_hash, fingerprint

PACKAGE = Path(__file__).parents[1]


def _files() -> dict[str, Path]:
    return {
        path.relative_to(PACKAGE.parent).as_posix(): path
        for path in sorted(PACKAGE.rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    }


@cache
def source_fingerprint() -> str:
    return fingerprint({name: file_hash(path) for name, path in _files().items()})


@cache
def source_archive() -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, path in _files().items():
            archive.writestr(zipfile.ZipInfo(name), path.read_bytes(), zipfile.ZIP_DEFLATED)
    return content.getvalue()
