"""Read the two lock files, and select the packages that a route needs from them."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

CPU_TORCH_MARK = "cpu-torch"


@dataclass(frozen=True)
class CondaPackage:
    subdir: str
    file_name: str
    sha256: str


def conda_packages(lock: Path, with_cpu_torch: bool) -> list[CondaPackage]:
    """Read lines of the form `subdir/file sha256 [cpu-torch]`."""
    packages = []
    for line in lock.read_text().splitlines():
        path, sha256, *marks = line.split()
        subdir, file_name = path.split("/")
        if with_cpu_torch or CPU_TORCH_MARK not in marks:
            packages.append(CondaPackage(subdir, file_name, sha256))
    return packages


def requirements(lock: Path) -> dict[str, str]:
    """Return each entry of a pip lock file, with its hashes, by the name of its distribution."""
    entries = re.split(r"\n(?=\S)", lock.read_text().strip())
    return {normalized(entry.partition("==")[0]): entry for entry in entries}


def beside_conda(entries: dict[str, str], installed: Collection[str]) -> dict[str, str]:
    """Leave out the `installed` distributions, and those that only their PyPI builds need."""
    skipped = {*map(normalized, installed), "dolfinx-solver-real", "mpich"}
    skipped.add("py-rattler")  # only the set-up uses it
    if "torch" in skipped:
        skipped |= {name for name in entries if re.match(r"nvidia-|cuda-|triton$", name)}
    return {name: entry for name, entry in entries.items() if name not in skipped}


def normalized(name: str) -> str:
    """Normalize the name of a distribution, as in PEP 503."""
    return re.sub(r"[-_.]+", "-", name).lower()
