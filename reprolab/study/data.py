"""The data phase: the mesh, and pools of solved samples."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from reprolab.arrays import Array, relative_error
from reprolab.artifact import Artifact, array_hash
from reprolab.errors import DamagedFileError, SolveError, naming
from reprolab.mesh import build_mesh
from reprolab.spec.model import Spec
from reprolab.study.job import Job, Product, Task, is_made_from, revision_of
from reprolab.study.models import model_for
from reprolab.study.plan import Plan, pools_of
from reprolab.study.pool import Pool
from reprolab.study.revisions import needed

if TYPE_CHECKING:
    from reprolab.fem.model import Model


@dataclass(frozen=True)
class _Sample:
    m: Array
    u: Array
    facts: dict[str, Any]


def run(job: Job) -> None:
    job.complete(
        "meshing",
        (
            Task(plan.mesh, partial(_mesh, plan.spec), [], needed(plan.spec, "mesh"))
            for plan in job.plans
        ),
        here=True,
    )
    users = pools_of(job.plans)
    job.complete(
        "solving chunks of samples",
        (task for pool, plan in users.items() for task in _tasks(job, plan, pool)),
    )
    job.retire_unneeded("data")


def spec_for(plan: Plan, stream: str) -> Spec:
    """The spec whose prior a stream is drawn from."""
    shifted = plan.spec.evaluation.out_of_distribution
    return (
        plan.spec.model_copy(update={"prior": shifted.prior})
        if shifted and stream == "shifted"
        else plan.spec
    )


def _mesh(spec: Spec) -> Product:
    return build_mesh(spec.geometry).stored()


def _tasks(job: Job, plan: Plan, pool: Pool) -> Iterator[Task]:
    sources = [plan.mesh.content_hash()]
    for indices, chunk in pool.chunks():
        folders = pool.folder, job.retired(pool.folder)
        solve = partial(
            _solve, spec_for(plan, pool.stream), plan.mesh, pool.stream, indices, folders
        )
        yield Task(chunk, solve, sources, needed(plan.spec, "data"), len(indices))


def _solve(
    spec: Spec, mesh: Artifact, stream: str, indices: range, folders: tuple[Path, ...]
) -> Product:
    earlier, revision = _solved_before(mesh, f"{stream}-{indices.start:07}-*.npz", folders)
    model = model_for(spec, mesh)
    model.warm_up()
    model.prior.sample(spec.data.seed, stream, indices.start)  # builds the prior, untimed
    samples = []
    for row, index in enumerate(indices):
        with naming(f"{stream} sample {index} (seed {spec.data.seed})"):
            start = time.perf_counter()
            m = model.prior.sample(spec.data.seed, stream, index)
            if row < len(earlier) and (
                revision >= needed(spec, "data") or _still_holds(model, m, earlier[row])
            ):
                samples.append(earlier[row])
                continue
            u = model.solve(m)
        seconds, digest = time.perf_counter() - start, array_hash(m) + array_hash(u)
        facts = {"hash": digest, "norm": float(np.linalg.norm(u)), "seconds": seconds}
        samples.append(_Sample(m, u, facts))
    arrays = {name: np.array([getattr(sample, name) for sample in samples]) for name in "mu"}
    return arrays, {"samples": [sample.facts for sample in samples]}


def _still_holds(model: Model, m: Array, stored: _Sample) -> bool:
    """Whether an earlier revision's sample is today's too: a Newton step leaves it in place."""
    allowed = max(1e-9, 10 * model.spec.solver.tolerance)
    with suppress(SolveError):
        moved = relative_error(model.step(stored.m, stored.u), stored.u)
        return max(relative_error(stored.m, m), moved) <= allowed
    return False


def _solved_before(
    mesh: Artifact, pattern: str, folders: tuple[Path, ...]
) -> tuple[list[_Sample], int]:
    """This chunk's rows from when the pool ended elsewhere in it, and their revision."""
    found = (path for folder in folders for path in folder.glob(pattern))
    for chunk in map(Artifact, sorted(found, key=lambda path: path.name, reverse=True)):
        with suppress(DamagedFileError):
            if is_made_from(chunk, [mesh.content_hash()]):
                columns = *chunk.arrays("m", "u").values(), chunk.facts()["samples"]
                return [_Sample(*row) for row in zip(*columns, strict=True)], revision_of(chunk)
    return [], 0
