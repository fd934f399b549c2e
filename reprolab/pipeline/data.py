"""The data phase: the mesh, and pools of solved samples."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from reprolab.base.arrays import Array, relative_error
from reprolab.base.artifact import Artifact
from reprolab.base.provenance import environment, git_state
from reprolab.errors import DamagedFileError, SolveError
from reprolab.pipeline import importing
from reprolab.spec.model import Spec
from reprolab.study.failures import require_allowed
from reprolab.study.job import Job, Product, Task, is_made_from, revision_of
from reprolab.study.meshes import mesh_for
from reprolab.study.models import model_for
from reprolab.study.plan import Learned, Plan, learned, pools_of
from reprolab.study.pool import Pool, solve_chunk
from reprolab.study.revisions import FIRST, needed

if TYPE_CHECKING:
    from reprolab.fem import Model


@dataclass(frozen=True)
class _Sample:
    m: Array
    u: Array
    facts: dict[str, Any]


def run(job: Job) -> None:
    job.complete_here(
        Task(plan.mesh, partial(_mesh, plan.spec), [], needed(plan.spec, "mesh"))
        for plan in job.plans
    )
    job.complete_here(
        Task(plan.origin, partial(_origin, job.study.path.parent), [], FIRST)
        for plan in job.plans
        if not plan.spec.has_network
    )
    users = pools_of(job.plans)
    if stored := [plan for plan in learned(job.plans) if plan.spec.data.path]:
        for pool, plan in pools_of(stored).items():
            if pool.stream != "shifted":
                importing.fill(job, plan, pool)
                del users[pool]
        importing.examine(job, stored)
    job.complete(
        "solving chunks of samples",
        (task for pool, plan in users.items() for task in _tasks(job, plan, pool)),
    )
    for plan in learned(job.plans):
        _require_enough_solutions(plan)
    job.retire_unneeded("data")


def _require_enough_solutions(plan: Learned) -> None:
    """Check each case on its own samples, so that it fares alike alone and in a sweep."""
    data = plan.spec.data
    for pool, count in [(plan.training, data.samples), *plan.tests.values()]:
        require_allowed(plan.spec, pool.failures(count), count)
    if plan.training.solved(data.samples)[-1] < data.training_rows:
        raise SolveError(
            f"no validation sample (the last {data.samples - data.training_rows} of "
            f"{data.samples}) has a solution. Raise data.samples."
        )


def _drawing(plan: Plan, stream: str) -> Plan:
    """With the prior that the stream is drawn from."""
    if (shifted := plan.spec.evaluation.out_of_distribution) is None or stream != "shifted":
        return plan
    laws = {"prior": shifted.prior, "inputs": shifted.inputs}
    return replace(plan, spec=plan.spec.model_copy(update=laws))


def _mesh(spec: Spec) -> Product:
    return mesh_for(spec, says=True).stored()


def _origin(folder: Path) -> Product:
    return {}, {"provenance": git_state(folder) | environment()}


def _tasks(job: Job, plan: Plan, pool: Pool) -> Iterator[Task]:
    sources = [plan.mesh.content_hash()]
    for indices, chunk in pool.chunks():
        folders = pool.folder, job.retired(pool.folder)
        solve = partial(_solve, _drawing(plan, pool.stream), pool.stream, indices, folders)
        yield Task(chunk, solve, sources, needed(plan.spec, "data"), len(indices))


def _solve(plan: Plan, stream: str, indices: range, folders: tuple[Path, ...]) -> Product:
    earlier, revision = _solved_before(plan.mesh, f"{stream}-{indices.start:07}-*.npz", folders)
    spec, model = plan.spec, model_for(plan)
    ms = model.prior.sample(spec.data.seed, stream, indices)
    samples = dict(enumerate(earlier[: len(indices)]))
    if revision < needed(spec, "data"):
        samples = {row: old for row, old in samples.items() if _still_holds(model, ms[row], old)}
    if new := [row for row in range(len(indices)) if row not in samples]:
        labels = [f"{stream} sample {indices[row]} (seed {spec.data.seed})" for row in new]
        solved, facts = solve_chunk(model, ms[new], labels)
        for row, u, own in zip(new, solved["u"], facts["samples"], strict=True):
            samples[row] = _Sample(ms[row], u, own)
    ordered = [samples[row] for row in range(len(indices))]
    arrays = {name: np.array([getattr(sample, name) for sample in ordered]) for name in "mu"}
    return arrays, {"samples": [sample.facts for sample in ordered]}


def _still_holds(model: Model, m: Array, stored: _Sample) -> bool:
    """Whether an earlier revision's sample is today's too: a Newton step leaves it in place."""
    if "failure" in stored.facts:
        return False
    allowed = max(1e-9, 10 * model.spec.solver.tolerance)
    with suppress(SolveError):
        moved = model.norm("nodal").worst(model.step(stored.m[None], stored.u[None])[0], stored.u)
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
