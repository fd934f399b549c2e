"""Ctrl-C that ends a command wherever it lands."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_AGAIN_AFTER = 0.02  # seconds, by which the callback that dropped it has returned


@contextmanager
def as_interrupts() -> Iterator[None]:
    """SIGINT and SIGTERM end this block with a KeyboardInterrupt.

    Python drops one that lands in a finalizer, and a library that is being imported or closed
    may turn it into an error of its own.
    """
    received, report_other = list[int](), sys.unraisablehook

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def dropped(event: Any) -> None:
        if received and isinstance(event.exc_value, KeyboardInterrupt):
            again = threading.main_thread().ident, received[-1]
            threading.Timer(_AGAIN_AFTER, signal.pthread_kill, again).start()
        else:
            report_other(event)

    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number, handler in before.items():
        if handler != signal.SIG_IGN:  # as in a shell's background job
            signal.signal(number, interrupt)
    sys.unraisablehook = dropped
    try:
        yield
    except Exception:
        if received:
            raise KeyboardInterrupt from None
        raise
    finally:
        sys.unraisablehook = report_other
        for number, handler in before.items():
            signal.signal(number, handler)
