"""The train phase: bases, derivative data if asked for, then the networks."""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

from reprolab.artifact import Artifact
from reprolab.errors import naming
from reprolab.mesh import Mesh
from reprolab.registry.provenance import environment, git_state
from reprolab.study.bases import compute_basis
from reprolab.study.derivatives import (
    compute_derivative_basis,
    compute_jacobians,
    input_basis_file,
    jacobian_chunks,
)
from reprolab.study.job import Job, Product, Task
from reprolab.study.plan import Plan
from reprolab.study.progress import task_progress
from reprolab.study.stored import write_index
from reprolab.user_code import blaming


def run(job: Job) -> None:
    git = git_state(job.study.path.parent)
    job.complete("computing bases", (task for plan in job.plans for task in _basis_tasks(plan)))
    job.complete(
        "computing derivative bases",
        (
            Task(basis, partial(compute_derivative_basis, plan), _sources(plan))
            for plan in job.plans
            if plan.input_basis is None and (basis := input_basis_file(plan))
        ),
    )
    job.complete(
        "computing chunks of Jacobians",
        (
            Task(chunk, partial(compute_jacobians, plan, indices), _sources(plan), len(indices))
            for plan in job.plans
            for indices, chunk in jacobian_chunks(plan)
        ),
    )
    job.complete(
        "training networks",
        (
            Task(plan.network, partial(_train, plan, git), _sources(plan), _cost(plan))
            for plan in job.plans
        ),
    )
    write_index(job.root, job.plans)
    job.retire_unneeded("networks")


def _sources(plan: Plan) -> list[str]:
    return [plan.training.content_hash(plan.spec.data.samples)]


def _cost(plan: Plan) -> float:
    optimizer = plan.spec.optimizer
    return optimizer.steps * (1000 + getattr(optimizer, "batch_size", plan.spec.data.samples))


def _basis_tasks(plan: Plan) -> Iterator[Task]:
    for basis in filter(None, (plan.input_basis, plan.output_basis)):
        yield Task(
            basis.file, partial(compute_basis, plan, basis), _sources(plan), plan.spec.data.samples
        )


def _train(plan: Plan, git: dict[str, Any]) -> Product:
    from reprolab.operators.operator import Shape
    from reprolab.operators.training import train
    from reprolab.study.examples import gather

    start = time.perf_counter()
    mesh, spec = Mesh.load(plan.mesh), plan.spec
    inputs, outputs, examples = gather(plan)
    shape = Shape(
        inputs.size, outputs.size, mesh.points[:, : mesh.dimension], spec.problem.components
    )
    users_file = spec.files.get("network")
    with naming(f"network {plan.number}"), blaming(users_file) if users_file else nullcontext():
        trained = train(spec, shape, examples, task_progress.get())
    arrays = inputs.arrays("input") | outputs.arrays("output") | {"curve": trained.curve}
    arrays |= {f"core.{name}": weight for name, weight in trained.weights.items()}

    def seconds(*files: Artifact | None) -> float:
        return float(sum(file.facts()["seconds"] for file in files if file is not None))

    derivative_basis = None if plan.input_basis else input_basis_file(plan)
    return arrays, {
        "spec": plan.portable,
        "validation_error": float(min(error for error in trained.curve[:, 2] if error >= 0)),
        "parameters": sum(weight.size for weight in trained.weights.values()),
        "provenance": git | environment() | {"device": trained.device},
        "seconds": time.perf_counter() - start,
        "basis_seconds": seconds(
            *(basis.file for basis in (plan.input_basis, plan.output_basis) if basis)
        ),
        "jacobian_seconds": seconds(
            derivative_basis, *(chunk for _, chunk in jacobian_chunks(plan))
        ),
    }
