"""The processor, the memory, and how this process was started."""

import atexit
import gc
import math
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

# Parallel work is done by processes. Set these before numpy or torch loads.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# By controller, as /proc/self/cgroup names it: none in cgroup v2, and "memory" in v1.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


@cache
def processor() -> dict[str, str]:
    """Linux's description of the first core; empty on other systems."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        pairs = (line.partition(":") for line in lines)
        return {name.strip(): value.strip() for name, _, value in pairs}
    return {}


def memory() -> float:
    """Return the machine's bytes, or the limit of this job or container if that is lower."""
    physical = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(physical, cgroup_memory_limit())


def cgroup_memory_limit(root: Path = Path("/")) -> float:
    """Return the lowest limit in bytes of this process's control group and its ancestors.

    A scheduler such as Slurm limits the job's group, below which each step has its own. In a
    container the mount may start at any of these groups. With no limit, the result is infinite.
    """
    groups: dict[str, str] = {}
    for line in _lines(root / "proc/self/cgroup"):
        if len(fields := line.split(":", 2)) == 3:
            groups |= dict.fromkeys(fields[1].split(","), fields[2])
    limits = [math.inf]
    for controller, mounted_group, mount_point in _cgroup_mounts(root):
        own = PurePosixPath(groups.get(controller, "/"))
        is_visible = own.is_relative_to(mounted_group) and ".." not in own.parts
        below = own.relative_to(mounted_group) if is_visible else PurePosixPath()
        for group in (below, *below.parents):
            file = root / mount_point.lstrip("/") / group / _LIMIT_FILES[controller]
            limits += [float(line) for line in _lines(file) if line.isdecimal()]
    return min(limits)


def _cgroup_mounts(root: Path) -> list[tuple[str, str, str]]:
    """List the controller, the topmost group and the mount point of each memory hierarchy."""
    mounts = []
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, filesystem = (part.split() for part in line.partition(" - "))
        if len(mount) < 5 or not filesystem:
            continue
        if filesystem[0] == "cgroup2":
            mounts.append(("", mount[3], mount[4]))
        elif filesystem[0] == "cgroup" and "memory" in filesystem[-1].split(","):
            mounts.append(("memory", mount[3], mount[4]))
    return mounts or [("", "/", "/sys/fs/cgroup"), ("memory", "/", "/sys/fs/cgroup/memory")]


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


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


def skip_final_collection() -> None:
    """Call this at exit, which collecting the libraries' objects would delay by half a second."""
    # Triton, which torch's CUDA build loads, would report its uncollected objects as leaks.
    if "triton" not in sys.modules:
        gc.freeze()


def mpi_ranks() -> int:
    sizes = (os.environ.get(name, "") for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))
    return max((int(size) for size in sizes if size.isdecimal()), default=1)
