"""Keep MLflow up to date while a study's networks train, from a process of its own.

That process reads the trainings' journals (see `journal.py`). Being separate, it cannot delay a
training, add to its measured CPU time or end it with an error, and it outlives a `kill -9` for long
enough to mark the runs as killed. `root` is the study's results folder.
"""

import os
import select
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from reprolab.errors import ReprolabError, SetupWarning, warn
from reprolab.registry.journal import JOURNALS_FOLDER, close_journals, journal_paths, sent_marker
from reprolab.registry.live_runs import Relay, close_abandoned_runs
from reprolab.registry.store import open_store

# The process takes about two CPU seconds to start, which shorter trainings are spared.
_SECONDS_BEFORE_STARTING = 2
_SECONDS_BETWEEN_UPDATES = 2  # MLflow's own pages refresh every 30 s
_SECONDS_AFTER_A_FAILURE = 20
_SECONDS_TO_FINISH = 60  # a generous choice, after which the store is taken to be stuck
_SECONDS_FOR_A_PROCESS_TO_END = 0.5  # a dying process may close our pipe before it frees its lock
_FINISH = "finish\n"


@contextmanager
def live_tracking(root: Path, networks: Collection[str]) -> Iterator[None]:
    """Track the trainings of the block, which must hold the study's lock.

    `networks` are the stems of the files of all the study's networks.
    """
    folder = root / JOURNALS_FOLDER
    with suppress(OSError):
        folder.mkdir(exist_ok=True)
        sent_marker(root).unlink(missing_ok=True)
        close_journals(root)  # their process was killed
        for path in journal_paths(root):
            if path.stem not in networks:
                path.unlink()
    starter = _Starter(root)
    starter.start()
    try:
        yield
    finally:
        starter.is_done.set()
        starter.join()
        close_journals(root)  # an error or Ctrl-C also ends the other workers' trainings
        if failure := _finish(starter.process) if starter.process else _send(Relay(root)):
            warn(f"the training's curves are not in MLflow yet, as {failure}", SetupWarning)
        else:
            with suppress(OSError):
                sent_marker(root).touch()
    shutil.rmtree(folder, ignore_errors=True)  # the stored networks have the curves


class _Starter(threading.Thread):
    """Start the process soon after the first training has started."""

    def __init__(self, root: Path) -> None:
        super().__init__(daemon=True)
        self.root = root
        self.is_done = threading.Event()
        self.process: subprocess.Popen[str] | None = None

    def run(self) -> None:
        while not journal_paths(self.root):
            if self.is_done.wait(0.2):
                return
        if self.is_done.wait(_SECONDS_BEFORE_STARTING):
            return
        python_path = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
        with suppress(OSError):  # the runs then appear when the trainings end
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(self.root)],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, python_path))},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
                start_new_session=True,  # so that Ctrl-C reaches only the study's own process
            )


def _finish(process: subprocess.Popen[str]) -> str:
    """Let the process send what is left, and return the cause if it fails."""
    try:
        output, _ = process.communicate(_FINISH, _SECONDS_TO_FINISH)
    except subprocess.TimeoutExpired:
        return f"its store has not answered for {_SECONDS_TO_FINISH} s"
    finally:
        process.kill()
        process.wait()
    status = process.returncode
    return f"the process that logs them ended with status {status}" if status else output


def _send(relay: Relay) -> str:
    """Send what is new, and return the cause if that fails."""
    try:
        if relay.has_news():
            with open_store(relay.root.parents[1]) as store:
                relay.send(store)
    except Exception as error:  # no fault of MLflow's may hide the outcome of the training
        return (str(error) or type(error).__name__).splitlines()[0]
    return ""


def _serve(root: Path) -> None:
    """Send updates until the study's process says that it has finished, or dies."""
    relay = Relay(root)
    pause = 0
    while not select.select([sys.stdin], [], [], pause)[0]:
        pause = _SECONDS_AFTER_A_FAILURE if _send(relay) else _SECONDS_BETWEEN_UPDATES
    if sys.stdin.read() == _FINISH:
        print(_send(relay), end="")
    else:
        time.sleep(_SECONDS_FOR_A_PROCESS_TO_END)
        with suppress(ReprolabError), open_store(root.parents[1]) as store:
            close_abandoned_runs(store)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
