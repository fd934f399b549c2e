"""The file in which a training notes its progress, for another process to pass on to MLflow.

A training may run on a worker that sees the study's results folder, `root`, and nothing else. So it
appends events to a journal there, one JSON object on each line. A journal is named after its
network's file, and a resumed training adds to it. The folder of journals exists only until all of a
study's networks are stored, and only if the study is tracked.
"""

import json
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from reprolab.study.networks.training_files import CALLBACKS_FOLDER

JOURNALS_FOLDER = ".journals"
LOSSES = ("loss_training", "loss_validation")  # their curves are in the network's file too
_FURTHER_CURVES_FILE = ".reprolab-curves.json"  # beside the files of users' callbacks

type Event = dict[str, Any]
type Point = tuple[str, int]  # a metric's key in MLflow, and a step of the optimizer


@dataclass
class Journal:
    """What a journal has said so far."""

    path: Path
    case: Event = field(default_factory=dict)  # its "number", its run's "name" and its "params"
    status: str = ""  # MLflow's word: RUNNING, FINISHED, FAILED or KILLED
    cause: str = ""  # of a failure
    points: dict[Point, tuple[float, int]] = field(default_factory=dict)  # value, and time in ms
    start_ms: int = 0
    duration_ms: int = 0  # without the time between a kill and the resumption
    _last_ms: int = 0
    _bytes_read: int = 0

    def update(self) -> bool:
        """Read the complete lines that are new, and tell whether there were any."""
        with self.path.open("rb") as file:
            file.seek(self._bytes_read)
            lines, newline, _ = file.read().rpartition(b"\n")
        self._bytes_read += len(lines + newline)
        for line in lines.splitlines():
            with suppress(ValueError):  # a kill may leave half a line
                self._apply(json.loads(line))
        return bool(newline)

    def _apply(self, event: Event) -> None:
        time_ms = event.get("time", self._last_ms)
        if "case" in event:  # a start
            self.case = event["case"]
            self.start_ms = self.start_ms or time_ms
        else:
            self.duration_ms += time_ms - self._last_ms
        self._last_ms = time_ms
        if "status" in event:
            self.status, self.cause = event["status"], event.get("cause", "")
        for key, value in event.get("values", {}).items():
            self.points[key, event["step"]] = value, time_ms


def journal_path(root: Path, network: str) -> Path:
    """Return the path of a journal. `network` is the stem of the network's file."""
    return root / JOURNALS_FOLDER / f"{network}.jsonl"


def journal_paths(root: Path) -> list[Path]:
    return sorted((root / JOURNALS_FOLDER).glob("*.jsonl"))


def read_journal(path: Path) -> Journal:
    journal = Journal(path)
    journal.update()
    return journal


def timed(**event: Any) -> Event:
    return {**event, "time": int(time.time() * 1000)}


def append(path: Path, events: list[Event]) -> None:
    """Add events, if that is possible. The file is closed, so that other machines see them."""
    # The first newline ends any half line. A training is worth more than its curves.
    with suppress(OSError), path.open("a", encoding="utf-8") as file:
        file.write("\n" + "".join(json.dumps(event) + "\n" for event in events))


def close_journals(root: Path) -> None:
    """Mark the open journals as killed. Call this only while nothing of the study is training."""
    for path in journal_paths(root):
        with suppress(OSError):
            if read_journal(path).status == "RUNNING":
                append(path, [{"status": "KILLED"}])


def sent_marker(root: Path) -> Path:
    """Return the file that exists while nothing is training and MLflow has all of the journals."""
    return root / JOURNALS_FOLDER / "sent"


def further_curves_path(root: Path, network: str) -> Path:
    """Return the file that keeps a finished training's curves, other than those of `LOSSES`.

    It holds a list of [key, value, step], from which any later run of this network gets them.
    """
    return root / CALLBACKS_FOLDER / network / _FURTHER_CURVES_FILE
