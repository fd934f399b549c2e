"""Ctrl-C that ends a command wherever it lands.

Python drops one that lands in a finalizer. A library may swallow it, or turn it into an error of
its own, as when it is being imported.
"""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_received: list[int] = []


def stop_if_interrupted() -> None:
    if _received:
        raise KeyboardInterrupt


@contextmanager
def as_interrupts() -> Iterator[None]:
    """SIGINT and SIGTERM end this block with a KeyboardInterrupt."""
    report = sys.unraisablehook

    def report_others(event: Any) -> None:
        if not isinstance(event.exc_value, KeyboardInterrupt):
            report(event)

    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number, handler in before.items():
        if handler != signal.SIG_IGN:  # as in a shell's background job
            signal.signal(number, _interrupt)
    sys.unraisablehook = report_others
    try:
        yield
    except Exception:
        stop_if_interrupted()
        raise
    finally:
        _received.clear()
        sys.unraisablehook = report
        for number, handler in before.items():
            signal.signal(number, handler)


def _interrupt(number: int, _: object) -> None:
    _received.append(number)
    raise KeyboardInterrupt
