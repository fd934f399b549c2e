"""The data phase: the mesh, and pools of solved samples."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from reprolab.arrays import Array
from reprolab.artifact import Artifact, array_hash
from reprolab.errors import naming
from reprolab.files import fingerprint
from reprolab.mesh import build_mesh
from reprolab.spec.model import Spec
from reprolab.study.job import Job, Product, Task
from reprolab.study.models import model_for
from reprolab.study.plan import Plan, pools_of
from reprolab.study.pool import Pool


def run(job: Job) -> None:
    for plan in {plan.mesh: plan for plan in job.plans}.values():
        if not job.has(plan.mesh):
            build_mesh(plan.spec.geometry).save(plan.mesh)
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


def _tasks(job: Job, plan: Plan, pool: Pool) -> Iterator[Task]:
    sources = [plan.mesh.content_hash()]
    for indices, chunk in pool.chunks():
        folders = pool.folder, job.retired(pool.folder)
        solve = partial(
            _solve, spec_for(plan, pool.stream), plan.mesh, pool.stream, indices, folders
        )
        yield Task(chunk, solve, sources, len(indices))


def _solve(
    spec: Spec, mesh: Artifact, stream: str, indices: range, folders: tuple[Path, ...]
) -> Product:
    m, u, samples = _solved_before(
        mesh, f"{stream}-{indices.start:07}-*.npz", folders, len(indices)
    )
    model = model_for(spec, mesh)
    model.warm_up()
    for index in indices[len(samples) :]:
        with naming(f"{stream} sample {index} (seed {spec.data.seed})"):
            start = time.perf_counter()
            m.append(model.prior.sample(spec.data.seed, stream, index))
            u.append(model.solve(m[-1]))
        seconds, digest = time.perf_counter() - start, array_hash(m[-1]) + array_hash(u[-1])
        samples.append({"hash": digest, "norm": float(np.linalg.norm(u[-1])), "seconds": seconds})
    return {"m": np.array(m), "u": np.array(u)}, {"samples": samples}


def _solved_before(
    mesh: Artifact, pattern: str, folders: tuple[Path, ...], count: int
) -> tuple[list[Array], list[Array], list[dict[str, Any]]]:
    """The rows of this chunk from when the pool ended elsewhere in it."""
    for path in sorted(
        (path for folder in folders for path in folder.glob(pattern)),
        key=lambda path: path.name,
        reverse=True,
    ):
        chunk = Artifact(path)
        if chunk.damage() is None and chunk.facts()["sources"] == fingerprint(
            [mesh.content_hash()]
        ):
            arrays = chunk.arrays()
            return (
                list(arrays["m"][:count]),
                list(arrays["u"][:count]),
                chunk.facts()["samples"][:count],
            )
    return [], [], []
