"""Remembering what was found in a file for as long as the file is unchanged."""

import time
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

_LARGE = 10_000_000
_CLOCK_TICK = 3e9  # ns; a file system may give two writes this close the same time


def state(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def while_unchanged[T](read: Callable[[Path], T]) -> Callable[[Path], T]:
    @lru_cache(maxsize=100_000)
    def remembered(path: Path, _folder: Path, _state: tuple[int, ...]) -> T:
        return read(path)

    def current(path: Path) -> T:
        _, size, _, changed = found = state(path)
        if size < _LARGE and time.time_ns() - changed < _CLOCK_TICK:
            return read(path)
        return remembered(path, path.absolute().parent, found)

    return current
