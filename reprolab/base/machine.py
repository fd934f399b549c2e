"""The processor, the memory, and how this process was started."""

import atexit
import gc
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

# Parallel work is done by processes. Set these before numpy or torch loads.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@cache
def processor() -> dict[str, str]:
    """Linux's description of the first core; empty on other systems."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        pairs = (line.partition(":") for line in lines)
        return {name.strip(): value.strip() for name, _, value in pairs}
    return {}


def memory() -> float:
    """The machine's bytes, or a container's limit if that is lower."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(float(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


@cache
def scratch_folder() -> Path:
    """One that lasts as long as this process."""
    folder = tempfile.mkdtemp(prefix="reprolab-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def cache_folder() -> Path | None:
    """The user's, if it can be written."""
    with suppress(OSError):
        (folder := cache_home()).mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK | os.X_OK):
            return folder
    return None


def cache_home() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home, "reprolab").absolute()


def collect_garbage_rarely() -> None:
    """For processes of our own. By default, a fifth of importing torch goes on collections."""
    gc.set_threshold(100_000, 50, 100)


def mpi_ranks() -> int:
    sizes = (os.environ.get(name, "") for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))
    return max((int(size) for size in sizes if size.isdecimal()), default=1)
