"""Dask's local cluster: on loopback, quiet, and gone when this process is."""

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from tempfile import TemporaryDirectory
from typing import Any

_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "24h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.worker-ttl": None,  # a long factorization holds the interpreter
    # Dask's default hands memory back after every array, at a page fault each.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


def start_local(count: int, resources: ExitStack) -> Any:
    """A client of `count` new worker processes, which closing `resources` stops."""
    import dask
    from distributed import Client, LocalCluster

    enter = resources.enter_context
    scratch = enter(TemporaryDirectory(prefix="reprolab-", ignore_cleanup_errors=True))
    enter(dask.config.set(_SETTINGS | {"temporary-directory": scratch}))
    with _interrupts_held():
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        return enter(Client(enter(cluster), set_as_default=False))


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Processes started meanwhile never see Ctrl-C, so only this one reports it and stops them."""
    resource_tracker.ensure_running()  # starting it later would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
