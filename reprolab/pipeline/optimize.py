"""The optimize phase: designs from true solves, the network, and the corrected network."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.files import write_json
from reprolab.design.optimality import optimize
from reprolab.errors import naming
from reprolab.pipeline.job import Job, Product, Task
from reprolab.study.models import model_for
from reprolab.study.plan import Plan
from reprolab.study.revisions import needed

if TYPE_CHECKING:
    from reprolab.fem.model import Model

_COSTS = {"true": 8, "previous": 4, "corrected": 4, "nn": 1}


def run(job: Job) -> None:
    job.complete("optimizing designs", (task for plan in job.plans for task in _tasks(plan)))
    files = {
        plan.number: {way: file.path.name for way, file in plan.designs.items()}
        for plan in job.plans
    }
    write_json(job.root / "designs" / "index.json", files)  # DVC warns of an empty output
    job.retire_unneeded("designs")


def _tasks(plan: Plan) -> Iterator[Task]:
    for way, file in plan.designs.items():
        source = plan.network if way in ("nn", "corrected") else plan.mesh
        compute, revision = partial(_optimize, plan, way), needed(plan.spec, "designs")
        yield Task(file, compute, [source.content_hash()], revision, _COSTS[way])


def _optimize(plan: Plan, way: str) -> Product:
    from reprolab.fem.measures import DesignMeasures

    assert plan.spec.design is not None
    model = model_for(plan.spec, plan.mesh)
    measures = DesignMeasures(model.system)
    with naming(f"design ({way}) of network {plan.number}"):
        optimum = optimize(_state(plan, model, way), measures, plan.spec.design, model.mesh.nodes)
        true_compliance = measures.compliance(model.solve(optimum.m[None])[0])
        uniform_compliance = measures.compliance(
            model.solve(np.full_like(optimum.m[None], plan.spec.design.volume_fraction))[0]
        )
    return {"m": optimum.m, "u": optimum.u, "history": optimum.history}, {
        "true_compliance": true_compliance,
        "uniform_compliance": uniform_compliance,
        "converged": optimum.converged,
    }


def _state(plan: Plan, model: Model, way: str) -> Callable[[Array], Array]:
    if way == "true":
        return lambda m: model.solve(m[None])[0]
    if way == "previous":  # the control: no network, one Newton step from the last state
        u = np.zeros(model.mesh.nodes)

        def from_previous(m: Array) -> Array:
            u[:] = model.step(m[None], u[None])[0]
            return u.copy()

        return from_previous

    from reprolab.study.surrogate import Predictor

    predict = Predictor(plan)
    if way == "nn":
        return lambda m: predict(m[None])[0]
    return lambda m: model.step(m[None], predict(m[None]))[0]
