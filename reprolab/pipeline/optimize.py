"""The optimize phase: designs from true solves, the network, and the corrected network."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import batched
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.base.files import write_json
from reprolab.design.optimality import optimize
from reprolab.errors import naming
from reprolab.pipeline.job import Job, Product, Task, make, store
from reprolab.pipeline.workers import Call
from reprolab.study.models import model_for
from reprolab.study.plan import Plan
from reprolab.study.revisions import needed

if TYPE_CHECKING:
    from reprolab.fem import Model

_COSTS = {"true": 8, "previous": 4, "corrected": 2, "nn": 1}
_TOGETHER = 8  # corrected designs of one problem share the vector lanes


def run(job: Job) -> None:
    users = {file: (plan, way) for plan in job.plans for way, file in plan.designs.items()}
    calls: list[tuple[Call, float]] = []
    corrected: dict[Artifact, list[tuple[Task, Plan]]] = defaultdict(list)  # by problem
    for task in job.pending(_task(*user) for user in users.values()):
        plan, way = users[task.file]
        if way == "corrected":
            corrected[plan.designs["true"]].append((task, plan))
        else:
            calls.append((partial(make, task, job.root), task.cost))
    for some in (some for group in corrected.values() for some in batched(group, _TOGETHER)):
        calls.append((partial(_correct_together, some, job.root), len(some) * _COSTS["corrected"]))
    job.workers.run(f"{job.study.name}: optimizing designs", calls, job.root)
    files = {
        plan.number: {way: file.path.name for way, file in plan.designs.items()}
        for plan in job.plans
    }
    write_json(job.root / "designs" / "index.json", files)  # DVC warns of an empty output
    job.retire_unneeded("designs")


def _task(plan: Plan, way: str) -> Task:
    source = plan.network if way in ("nn", "corrected") else plan.mesh
    compute, revision = partial(_alone, plan, way), needed(plan.spec, "designs")
    return Task(plan.designs[way], compute, [source.content_hash()], revision, _COSTS[way])


def _alone(plan: Plan, way: str) -> Product:
    return _optimize([plan], way)[0]


def _correct_together(pairs: tuple[tuple[Task, Plan], ...], root: Path) -> None:
    products = _optimize([plan for _, plan in pairs], "corrected")
    for (task, _), product in zip(pairs, products, strict=True):
        store(task, root, product)


def _optimize(plans: list[Plan], way: str) -> list[Product]:
    from reprolab.fem import DesignMeasures

    design, model = plans[0].spec.design, model_for(plans[0].spec, plans[0].mesh)
    assert design is not None
    measures, nodes = DesignMeasures(model.system), model.mesh.nodes
    labels = [f"design ({way}) of network {plan.number}" for plan in plans]
    with naming(f"designs ({way})"):
        optima = optimize(_states(plans, model, way), measures, design, nodes, len(plans))
    finals = [*(optimum.m for optimum in optima), np.full(nodes, design.volume_fraction)]
    solved = model.solve(np.array(finals), [*labels, "the uniform design"])
    *compliances, uniform = map(measures.compliance, solved)
    return [
        (
            {"m": optimum.m, "u": optimum.u, "history": optimum.history},
            {
                "true_compliance": true,
                "uniform_compliance": uniform,
                "converged": optimum.converged,
            },
        )
        for optimum, true in zip(optima, compliances, strict=True)
    ]


def _states(plans: list[Plan], model: Model, way: str) -> Callable[[Array, list[int]], Array]:
    if way == "true":
        return lambda m, _: model.solve(m)
    if way == "previous":  # the control: no network, one Newton step from the last state
        u = np.zeros((1, model.mesh.nodes))

        def from_previous(m: Array, _: list[int]) -> Array:
            u[:] = model.step(m, u)
            return u.copy()

        return from_previous

    from reprolab.study.surrogate import Predictor

    networks = list(map(Predictor, plans))

    def predicted(m: Array, which: list[int]) -> Array:
        guesses = np.vstack([networks[i](row[None]) for i, row in zip(which, m, strict=True)])
        labels = [f"network {plans[i].number}" for i in which]
        return guesses if way == "nn" else model.step(m, guesses, labels=labels)

    return predicted
