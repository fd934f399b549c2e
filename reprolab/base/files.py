"""Writing files so that an accident leaves the old file or the new one, never half of one."""

import hashlib
import json
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from reprolab.errors import ReprolabError

PARTIAL = ".partial-"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` if the block ends well."""
    scratch = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise ReprolabError(
            f"{path}: cannot be written: {error.strerror or error}. "
            "Finished work is kept; put that right and run the same command again."
        ) from None
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    if path.is_file() and path.read_bytes() == content:
        return
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False) + "\n")


def remove_partial_files(folder: Path) -> None:
    for path in folder.rglob(f"{PARTIAL}*"):
        path.unlink(missing_ok=True)


def fingerprint(*parts: Any) -> str:
    """A short hash of JSON values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@contextmanager
def exclusive(lock_file: Path, waiting_for: str | None = None) -> Iterator[None]:
    """Hold a lock that the system frees when the process dies, so that none goes stale."""
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(lock_file)
    try:
        held = lock.acquire(timeout=0)
    except Timeout:
        if waiting_for:
            print(f"Waiting: another reprolab process is using {waiting_for}.", file=sys.stderr)
        held = lock.acquire()
    with held:
        yield
