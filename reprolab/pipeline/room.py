"""The disk space and the memory that a study takes, and whether there is that much."""

import shutil
from pathlib import Path

from reprolab.base.text import size
from reprolab.errors import InputError
from reprolab.mesh.outline import outline
from reprolab.spec.footprint import Footprint, footprint
from reprolab.spec.study import Study
from reprolab.study.plan import RETIRED, Plan, pools_of
from reprolab.study.pool import Pool


def footprints(study: Study) -> list[Footprint]:
    """The different ones, the largest first."""
    found = {footprint(case.spec, outline(case.spec.geometry)) for case in study.cases}
    return sorted(found, key=lambda one: -one.bytes)


def require_memory(study: Study) -> None:
    for one in footprints(study):
        if one.obstacle:
            raise InputError(f"{study.path}: geometry: {one.obstacle}")


def pool_bytes(study: Study, plans: list[Plan]) -> dict[Pool, int]:
    specs = {case.number: case.spec for case in study.cases}  # with the user's own files
    found = {}
    for pool, plan in pools_of(plans).items():
        spec = specs[plan.number]
        found[pool] = 8 * pool.size * outline(spec.geometry).sample_size(spec)
    return found


def lack_of_room(study: Study, plans: list[Plan], root: Path) -> str | None:
    missing = 0
    for pool, whole in pool_bytes(study, plans).items():
        folders = pool.folder, root / RETIRED / pool.folder.relative_to(root)
        stored = (path for folder in folders for path in folder.glob(f"{pool.stream}-*.npz"))
        missing += max(0, whole - sum(path.stat().st_size for path in stored))
    existing = next(folder for folder in (root, *root.resolve().parents) if folder.exists())
    if missing <= (free := shutil.disk_usage(existing).free):
        return None
    return (
        f"its samples need {size(missing)} more, and the disk has {size(free)} free. "
        "Use fewer samples or a coarser mesh, or make room"
    )
