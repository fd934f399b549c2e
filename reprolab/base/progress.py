"""Progress with the time left: one live line on a terminal, a line now and then in a log."""

import sys
import time
from collections.abc import Callable
from contextvars import ContextVar

from reprolab.base.interrupts import stop_if_interrupted
from reprolab.base.text import duration

_LOG_INTERVAL = 15
# The time left is given once this fraction of the work has been timed, or so many tasks have
# ended. Before that it would be a long extrapolation, and a training may stop early.
_MIN_TIMED_FRACTION, _MIN_ENDED_TASKS = 0.1, 4
_ERASE_LINE = "\r\033[K"

# A long task calls this with the fraction of itself that is done. Whoever runs it listens.
task_progress: ContextVar[Callable[[float], None]] = ContextVar(
    "task_progress", default=lambda _: None
)


def conclude(line: str) -> None:
    """The line that stays, after passing ones."""
    print(_ERASE_LINE + line if sys.stderr.isatty() else line, file=sys.stderr, flush=True)


class Progress:
    """A `passing` one is among many short rounds, which share a line."""

    _shown = 0.0

    def __init__(self, title: str, costs: list[float], passing: bool = False) -> None:
        self._title, self._costs, self._fractions = title, costs, [0.0] * len(costs)
        self._start = self._advanced = time.monotonic()
        self._passing = passing
        self._first_report: tuple[float, float] | None = None  # its time, and the work then done
        if not passing:
            Progress._shown = self._start
        self._live, self._ended = sys.stderr.isatty(), False

    def note(self, task: int, fraction: float = 1.0) -> None:
        self._fractions[task] = max(fraction, self._fractions[task])
        self._advanced = time.monotonic()
        self._first_report = self._first_report or (self._advanced, self._work_done())

    def advance(self, task: int, fraction: float = 1.0) -> None:
        self.note(task, fraction)
        self.show()

    def show(self) -> None:
        stop_if_interrupted()
        now, done = time.monotonic(), self._fractions.count(1.0)
        finished = done == len(self._costs) and not self._passing
        if self._ended or not (self._live or finished or now - self._shown >= _LOG_INTERVAL):
            return
        Progress._shown, self._ended = now, finished
        state = f"done in {duration(now - self._start)}" if finished else self._time_left(now)
        line = f"{self._title}: {done}/{len(self._costs)}, {state}"
        end = "" if self._live and not finished else "\n"
        print(_ERASE_LINE + line if self._live else line, end=end, file=sys.stderr, flush=True)

    def _work_done(self) -> float:
        return sum(cost * part for cost, part in zip(self._costs, self._fractions, strict=True))

    def _time_left(self, now: float) -> str:
        """The rate is measured from the first report, since imports and compiling precede it."""
        first, done_then = self._first_report or (now, 0.0)
        done, whole = self._work_done(), sum(self._costs)
        timed = done - done_then
        is_settled = (
            timed >= _MIN_TIMED_FRACTION * whole or self._fractions.count(1.0) >= _MIN_ENDED_TASKS
        )
        if timed > 0 and is_settled:
            left = (self._advanced - first) * (whole - done) / timed - (now - self._advanced)
            if left >= 1:
                return f"about {duration(left)} left"
        return f"{duration(now - self._start)} so far"
