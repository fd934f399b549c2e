"""Runs the Python scripts that a user names in a spec (a study's YAML file).

A study stores a copy of each script, with a *manifest* that lists the files that it reads (see
`snapshots.py`). A stored copy runs in a *sandbox*: a temporary folder that holds just those files,
laid out like the originals. So the copy finds them by their relative paths, and finds no others.
The sandbox makes results repeatable. It is not a security boundary.
"""

import os
import shutil
import sys
import traceback
import types
import weakref
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from reprolab.base.api_lock import api_lock
from reprolab.base.files import fingerprint
from reprolab.base.machine import scratch_folder
from reprolab.base.manifest import INPUTS_FOLDER, Manifest, read_manifest
from reprolab.base.text import read_text
from reprolab.base.user_files import is_intact_copy, is_unchanged
from reprolab.base.user_modules import UserModules, is_installed
from reprolab.base.user_reads import ReadRecorder, watch_opens
from reprolab.errors import DamagedFileError, InputError, ReprolabError, warn

_READ_EARLY_ADVICE = (
    "Read it on import or in the function that the spec names, and run the study again."
)
_trial_scripts: ContextVar[list["UserCode"] | None] = ContextVar("collected", default=None)


@contextmanager
def locate_user_errors(path: Path, default: str | None = None) -> Iterator[None]:
    """Turn whatever the script at `path` raises into an `InputError` that names the user's line.

    An error that passed through none of the user's lines names `default`, or else the file.
    """
    try:
        yield
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # some of UFL's errors do not derive from Exception
        frames = traceback.extract_tb(error.__traceback__)
        user_lines = [
            f"{Path(frame.filename).name}:{frame.lineno}"
            for frame in frames
            if os.path.isabs(frame.filename) and not is_installed(frame.filename)
        ]
        error_type = "" if isinstance(error, ReprolabError) else f"{type(error).__name__}: "
        text = " ".join([str(error)[:600], *getattr(error, "__notes__", ())])
        location = user_lines[-1] if user_lines else default or path.name
        raise InputError(f"{location}: {error_type}{text}") from error


def load_function(path: Path, name: str) -> Callable[..., Any]:
    """Return a function that imports the file and calls its function of that name."""
    return partial(UserCode(path).call, name)


@contextmanager
def collect_scripts() -> Iterator[list["UserCode"]]:
    """Collect the scripts that the block loads, for a trial run that finds out what they read.

    In a trial, reads are recorded but not checked against a manifest.
    """
    scripts: list[UserCode] = []
    token = _trial_scripts.set(scripts)
    try:
        yield scripts
    finally:
        _trial_scripts.reset(token)


class UserCode:
    """A user's script, or a stored copy of one, with its own modules and a record of its reads.

    Files in `readable_folder` do not count as its inputs. `read_advice` tells the user what to do
    if it reads any other file that its trial did not.
    """

    def __init__(
        self, path: Path, readable_folder: Path | None = None, read_advice: str = _READ_EARLY_ADVICE
    ) -> None:
        self._readable_folder = readable_folder
        self._read_advice = read_advice
        self._source = read_text(path)
        self.manifest = read_manifest(path)
        self._is_stored = is_intact_copy(path)  # a stored copy's folder is named by its hash
        self.script = path.parent.resolve() / path.name
        self.sandbox: Path | None = None  # only a copy with a manifest has one
        self.working_folder: Path | None = None
        module_folders = []
        if self.manifest:
            if not self._is_stored:
                raise DamagedFileError(f"{path}: it or a file that it reads is missing or altered")
            _require_absolute_files_unchanged(path.name, self.manifest)
            self.sandbox = Path(mkdtemp(dir=scratch_folder())).resolve()
            weakref.finalize(self, shutil.rmtree, self.sandbox, ignore_errors=True)
            self.script = _unpack(path, self.manifest, self.sandbox)
            self.working_folder = self.sandbox / self.manifest.working_folder
            module_folders = [self.sandbox / name for name in self.manifest.module_folders]
        self.modules = UserModules([self.script.parent, *module_folders])
        self.reads = ReadRecorder(self.script)
        self._on_open = self._require_tracked  # `watch_opens` keeps only a weak reference
        trial_scripts = _trial_scripts.get()
        self._is_trial = trial_scripts is not None
        if trial_scripts is not None:
            trial_scripts.append(self)

    def call(self, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        """Execute the script, and call its function `name`."""
        with self.running():
            return self.load_definition(name)(*arguments, **keywords)

    def load_definition(self, name: str) -> Any:
        """Execute the script and return its definition `name`. Call this inside `running`."""
        module = types.ModuleType(f"reprolab_user_{fingerprint(self._source)}")
        module.__file__ = str(self.script)
        vars(module)["__reprolab__"] = self  # keeps the sandbox alive while functions exist
        sys.modules[module.__name__] = module  # dataclasses and pickle look their module up
        exec(compile(self._source, str(self.script), "exec"), vars(module))
        return getattr(module, name)

    @contextmanager
    def running(self, observe_arguments: bool = True) -> Iterator[None]:
        """Give the script its own working folder and modules in the block, and check what it reads.

        `observe_arguments` also detects files that C libraries open, but slows every call.
        """
        with api_lock():  # one thread at a time, since the working folder is the whole process's
            try:
                with (
                    chdir(self.working_folder) if self.working_folder else nullcontext(),
                    self.modules.visible(),
                    self.reads.recording(observe_arguments),
                ):
                    yield
            except FileNotFoundError as error:
                if self.sandbox:
                    error.add_note(
                        f"(It runs on copies of what it first read. {self._read_advice})"
                    )
                raise
            if not self._is_trial:
                self._check_reads()

    def _check_reads(self) -> None:
        """Refuse or warn about reads that the stored copy does not cover."""
        if self.sandbox:
            for path in self.reads.files:
                self._require_tracked(path)
            # The script's functions may be called later, outside `running`, so keep checking the
            # files that they open.
            for source_file in self.reads.source_files:
                if Path(source_file).is_relative_to(self.sandbox):
                    watch_opens(source_file, self._on_open)
        elif self._is_stored and (files := self.reads.files):
            warn(
                f"{self.script.name} reads {', '.join(sorted(path.name for path in files))}, which "
                "the release that stored these results did not track. If that has changed since, "
                "the results are wrong. Run the study again."
            )
        for action in sorted(self.reads.unobservable):  # such as "starts another program"
            warn(
                f"{self.script.name} {action}, so not all that it reads can be tracked. If such an "
                "input has changed, delete the study's results folder and run it again."
            )

    def _require_tracked(self, path: Path) -> None:
        """Refuse to read a file whose content the manifest does not record."""
        if not (self.sandbox and self.manifest and path.is_file()):
            return
        if self._readable_folder and path.is_relative_to(self._readable_folder):
            return
        if path.is_relative_to(self.sandbox):
            name = path.relative_to(self.sandbox).as_posix()
            # `names` were only seen in a folder's listing, and are empty files in the sandbox.
            is_tracked = name not in self.manifest.names
        else:
            name = str(path)
            is_tracked = self.manifest.absolute.get(name) is not None  # the file's hash, if read
        if not is_tracked:
            raise InputError(
                f"reads {name}, which is not among the study's inputs. {self._read_advice}"
            )


def _require_absolute_files_unchanged(script: str, manifest: Manifest) -> None:
    """Check the files that the script names by an absolute path, which are hashed, not copied."""
    for name, digest in manifest.absolute.items():
        if not is_unchanged(Path(name), digest):
            raise InputError(
                f"{script}: reads {name} by its absolute path, and that file is missing or has "
                "changed since the study was run. Restore it, or run the study again."
            )


def _unpack(copy: Path, manifest: Manifest, sandbox: Path) -> Path:
    """Fill the sandbox from a stored copy, and return the path of the script in it.

    A file that the script only sees in a folder's listing becomes an empty placeholder.
    """
    script = sandbox / (manifest.script or copy.name)
    (sandbox / manifest.working_folder).mkdir(parents=True, exist_ok=True)
    for name in manifest.names:
        (sandbox / name).parent.mkdir(parents=True, exist_ok=True)
        if name.endswith("/"):
            (sandbox / name).mkdir(exist_ok=True)
        else:
            (sandbox / name).touch()
    sources = {sandbox / name: copy.parent / INPUTS_FOLDER / name for name in manifest.files}
    for target, source in (sources | {script: copy}).items():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
    for name, nanoseconds in manifest.modified.items():  # recorded if the script looks at them
        os.utime(sandbox / name, ns=(nanoseconds, nanoseconds))
    return script
