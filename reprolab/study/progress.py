"""Progress with the time left: one live line on a terminal, a line now and then in a log."""

import sys
import time

from reprolab.text import duration

_LOG_INTERVAL = 15


class Progress:
    def __init__(self, title: str, costs: list[float]) -> None:
        self._title, self._count, self._total = title, len(costs), sum(costs)
        self._done, self._done_cost = 0, 0.0
        self._start = self._shown = self._advanced = time.monotonic()
        self._live, self._ended = sys.stderr.isatty(), False

    def advance(self, cost: float) -> None:
        self._done, self._done_cost, self._advanced = (
            self._done + 1,
            self._done_cost + cost,
            time.monotonic(),
        )
        self.show()

    def show(self) -> None:
        now, finished = time.monotonic(), self._done == self._count
        if self._ended or not (self._live or finished or now - self._shown >= _LOG_INTERVAL):
            return
        self._shown, self._ended, elapsed = now, finished, now - self._start
        if finished:
            state = f"done in {duration(elapsed)}"
        elif (
            self._done
            and (left := (self._advanced - self._start) * self._total / self._done_cost - elapsed)
            > 0
        ):
            state = f"about {duration(left)} left"
        else:
            state = f"{duration(elapsed)} so far"
        line = f"{self._title}: {self._done}/{self._count}, {state}"
        print(
            f"\r\033[K{line}" if self._live else line,
            end="" if self._live and not finished else "\n",
            file=sys.stderr,
            flush=True,
        )
