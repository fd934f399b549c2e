"""Observing which files a user's Python reads.

Python's audit events (PEP 578) report every file that Python itself opens, modules included. A C
library such as HDF5 opens files unseen, but has to be told their names. So the arguments of the
calls that the user's code makes are observed too (PEP 669), and one that names a file counts as a
read.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from functools import cache
from pathlib import Path, PurePath
from stat import S_ISREG
from types import CodeType, FrameType
from typing import Any
from weakref import WeakValueDictionary

from reprolab.base.user_modules import is_installed

_GLOBS = {"glob.glob": 0, "pathlib.Path.glob": 1, "pathlib.Path.rglob": 1}  # the pattern's place
_LISTINGS = {"os.listdir", "os.scandir"}
_UNOBSERVABLE = {
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.posix_spawn"), "starts another program"),
    "socket.connect": "opens a network connection",
}
_EVENTS = {"open", "import", *_GLOBS, *_LISTINGS, *_UNOBSERVABLE}
# What these read is no input, even when a user's code sets them off.
_BOOKKEEPING_MODULES = {"importlib.metadata", "linecache", "tempfile", "weakref"}
_LAB_OUTPUTS = {"results", "mlruns", "mlflow.db", "dvc.lock"}  # each run changes them
_PATH_TYPES = str, bytes, PurePath, os.DirEntry
_LONGEST_PATH = 4096  # Linux's PATH_MAX
_MONITORING_IDS = (3, 4)  # those that PEP 669 assigns to no kind of tool

type _State = tuple[int, int, int] | None

_recording: list["Reads"] = []
_guards: WeakValueDictionary[str, Callable[[Path], None]] = WeakValueDictionary()


class Reads:
    """What the code of one file, and of the modules that it imports, does while it is recorded."""

    def __init__(self, script: Path) -> None:
        self.sources = {str(script)}
        self.unobservable: set[str] = set()  # such as "starts another program"
        self._script, self._lab = script, Path.cwd()
        self._first_seen: dict[Path, _State] = {}
        self._opened: set[Path] = set()
        self._written: set[Path] = set()
        self._patterns: set[str] = set()
        self._listed: set[tuple[Path, bool]] = set()  # each folder, and whether a glob listed it

    @contextmanager
    def recording(self, arguments: bool = True) -> Iterator[None]:
        """Record within the block. Observing `arguments` slows the whole process meanwhile."""
        _install_audit_hook()
        _recording.append(self)
        try:
            with _arguments_observed(arguments):
                yield
        finally:
            _recording.pop()

    @property
    def files(self) -> set[Path]:
        """The files that it read or named, less those that it wrote."""
        return {path for path in self._first_seen if self._is_unchanged(path)} - {self._script}

    @property
    def overwritten(self) -> set[Path]:
        """The files that it read first and changed afterwards."""
        return {path for path in self._opened if self._first_seen[path] != _state(path)}

    @property
    def names(self) -> set[Path]:
        """The folders that it listed and what it found there, whether it read that or not."""
        found = set()
        for folder, by_glob in self._listed:
            with suppress(OSError):
                entries = [entry for entry in folder.iterdir() if self._is_listed(entry, by_glob)]
                found |= {folder, *entries}
        return {path for path in found if not self._is_incidental(path)} - {self._script}

    def note_event(self, event: str, arguments: tuple[Any, ...], frame: FrameType) -> None:
        module = frame.f_globals.get("__name__", "")
        if event == "open":
            self._note_open(_path(arguments[0]), arguments[2], module)
        elif event == "import":  # it has a file's name only for a compiled extension
            self.note_name(arguments[1])
        elif event in _GLOBS:
            self._patterns.update(PurePath(os.fsdecode(arguments[_GLOBS[event]])).parts)
        elif "importlib" not in module and (folder := _path(arguments[0] or ".")):  # a listing
            self._listed.add((folder, event == "os.scandir" and module in ("glob", "pathlib")))

    def note_name(self, value: object) -> None:
        if (path := _path(value)) and not self._is_incidental(path):
            self._first_seen.setdefault(path, _state(path))

    def _note_open(self, path: Path | None, flags: int, module: str) -> None:
        if path is None:
            return
        if "importlib" in module and path.parent.name == "__pycache__":
            # Bytecode is matched to its source by size and whole seconds, so it can be stale.
            # The import system takes this error as the cue to read the source.
            raise FileNotFoundError(path)
        self._first_seen.setdefault(path, _state(path))
        if not _is_for_reading(flags):
            self._written.add(path)
        elif self._is_unchanged(path):
            self._opened.add(path)
        if path.suffix == ".py":
            self.sources.add(str(path))

    def _is_unchanged(self, path: Path) -> bool:
        state = self._first_seen[path]
        return state is not None and state == _state(path) and path not in self._written

    def _is_listed(self, entry: Path, by_glob: bool) -> bool:
        if entry in self._first_seen and entry.is_file() and not self._is_unchanged(entry):
            return False  # its own output
        return not by_glob or any(fnmatch(entry.name, pattern) for pattern in self._patterns)

    def _is_incidental(self, path: Path) -> bool:
        """Return whether it comes and goes by itself, so that only opening it makes it an input."""
        parts = path.relative_to(self._lab).parts if path.is_relative_to(self._lab) else ()
        is_of_the_lab = bool(parts) and (parts[0] in _LAB_OUTPUTS or parts[0].startswith("."))
        return is_of_the_lab or path.name == "__pycache__"


def guard(source: str, check: Callable[[Path], None]) -> None:
    """Call `check` with what this file's code opens unrecorded, for as long as `check` exists."""
    _guards[source] = check


@cache
def _install_audit_hook() -> None:
    sys.addaudithook(_on_audit_event)  # it cannot be removed


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or not (_recording or _guards):
        return
    innermost, in_library = sys._getframe().f_back, False
    for frame in _callers(innermost):
        if innermost and _is_recorded(frame.f_code):
            if event not in _UNOBSERVABLE:
                _recording[-1].note_event(event, arguments, innermost)
            elif not in_library:  # as when DOLFINx starts the compiler
                _recording[-1].unobservable.add(_UNOBSERVABLE[event])
            return
        if check := _guards.get(frame.f_code.co_filename):
            if event == "open" and _is_for_reading(arguments[2]) and (path := _path(arguments[0])):
                check(path)
            return
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        in_library |= package not in sys.stdlib_module_names


def _callers(frame: FrameType | None) -> Iterator[FrameType]:
    """Yield frames outward, as far as one that acts for a library rather than for its caller."""
    while frame is not None:
        is_import = frame.f_code.co_name == "<module>" and is_installed(frame.f_code.co_filename)
        if is_import or frame.f_globals.get("__name__") in _BOOKKEEPING_MODULES:
            return
        yield frame
        frame = frame.f_back


@contextmanager
def _arguments_observed(wanted: bool) -> Iterator[None]:
    monitoring, events = sys.monitoring, sys.monitoring.events
    free = [tool for tool in _MONITORING_IDS if monitoring.get_tool(tool) is None]
    if not wanted or not free:
        if wanted:
            _recording[-1].unobservable.add("runs under tools that take all of sys.monitoring")
        yield
        return
    monitoring.use_tool_id(tool := free[0], "reprolab")
    monitoring.register_callback(tool, events.CALL, _on_call)
    monitoring.register_callback(tool, events.PY_START, _on_start)
    monitoring.set_events(tool, events.CALL | events.PY_START)
    try:
        yield
    finally:
        monitoring.set_events(tool, events.NO_EVENTS)
        monitoring.free_tool_id(tool)


def _on_call(code: CodeType, _offset: int, function: object, first_argument: object) -> object:
    """Any call shows its first argument, even if the function is compiled."""
    if _is_recorded(code):
        if getattr(function, "__objclass__", None) is not str:  # as in name.endswith(".csv")
            _note_arguments([first_argument])
        return None
    return sys.monitoring.DISABLE if is_installed(code.co_filename) else None


def _on_start(_code: CodeType, _offset: int) -> None:
    """A function that is written in Python shows all its arguments."""
    frame = sys._getframe(1)
    if frame.f_back and _is_recorded(frame.f_back.f_code):
        _note_arguments(list(frame.f_locals.values()))


def _is_recorded(code: CodeType) -> bool:
    return bool(_recording) and os.path.normpath(code.co_filename) in _recording[-1].sources


def _note_arguments(values: list[Any]) -> None:
    for value in values:
        is_list_of_names = type(value) in (list, tuple) and value and _path(value[0])
        for name in value if is_list_of_names else [value]:
            _recording[-1].note_name(name)


def _path(value: Any) -> Path | None:
    """Return the absolute path that a value stands for, unless that is part of an installation."""
    if not issubclass(type(value), _PATH_TYPES):  # isinstance could run code of the object's own
        return None
    with suppress(ValueError, OSError, AttributeError):  # the last for a path under construction
        if 0 < len(name := os.fsdecode(value)) < _LONGEST_PATH:
            return None if is_installed(name := os.path.abspath(name)) else Path(name)
    return None


def _state(path: Path) -> _State:
    with suppress(OSError, ValueError):
        if S_ISREG((status := path.stat()).st_mode):
            return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def _is_for_reading(flags: int) -> bool:
    return not flags & (os.O_WRONLY | os.O_TRUNC | os.O_APPEND | os.O_EXCL)
