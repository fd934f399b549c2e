"""The optimize phase: designs from true solves, the network, and the corrected network."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import batched
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.errors import naming, recorded_warnings
from reprolab.questions.design.paper.files import FOLDER, WITH_NETWORK, designs
from reprolab.questions.design.paper.optimality import optimize
from reprolab.questions.design.section import Design
from reprolab.study.job import Call, Job, Product, Task, make, store
from reprolab.study.models import model_for, predictor_for
from reprolab.study.plan import Plan, learned
from reprolab.study.revisions import needed

if TYPE_CHECKING:
    from reprolab.fem import Model, Steady

_COSTS = {"true": 8, "previous": 4, "corrected": 2, "nn": 1}
_TOGETHER = 8  # corrected designs of one problem share the vector lanes


def run(job: Job, plans: list[Plan]) -> None:
    users = {file: (plan, way) for plan in plans for way, file in designs(plan).items()}
    calls: list[tuple[Call, float]] = []
    corrected: dict[Artifact, list[tuple[Task, Plan]]] = defaultdict(list)  # by problem
    for task in job.pending(_task(*user) for user in users.values()):
        plan, way = users[task.file]
        if way == "corrected":
            corrected[designs(plan)["true"]].append((task, plan))
        else:
            calls.append((partial(make, task, job.root), task.cost))
    for some in (some for group in corrected.values() for some in batched(group, _TOGETHER)):
        calls.append((partial(_correct_together, some, job.root), len(some) * _COSTS["corrected"]))
    job.run("optimizing designs", calls)


def _task(plan: Plan, way: str) -> Task:
    source = plan.source if way in WITH_NETWORK else plan.mesh
    compute, revision = partial(_alone, plan, way), needed(plan.spec, FOLDER)
    return Task(designs(plan)[way], compute, [source.content_hash()], revision, _COSTS[way])


def _alone(plan: Plan, way: str) -> Product:
    return _optimize([plan], way)[0]


def _correct_together(pairs: tuple[tuple[Task, Plan], ...], root: Path) -> None:
    with recorded_warnings() as raised:
        products = _optimize([plan for _, plan in pairs], "corrected")
    for (task, _), product in zip(pairs, products, strict=True):
        store(task, root, product, raised)


def _optimize(plans: list[Plan], way: str) -> list[Product]:
    design, model = plans[0].spec.section(Design), model_for(plans[0])
    measures, nodes = cast("Steady", model).design_measures, model.mesh.nodes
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

    networks = list(map(predictor_for, learned(plans)))

    def predicted(m: Array, which: list[int]) -> Array:
        guesses = np.vstack([networks[i](row[None]) for i, row in zip(which, m, strict=True)])
        labels = [f"network {plans[i].number}" for i in which]
        return guesses if way == "nn" else model.step(m, guesses, labels=labels)

    return predicted
