"""The infer phase: observations, then chains for the exact posterior and for the network's."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from reprolab.base.artifact import Artifact
from reprolab.base.files import write_json
from reprolab.base.progress import conclude
from reprolab.errors import SolveError, naming, warn
from reprolab.pipeline.job import Job, Product, Task, make
from reprolab.study.convergence import R_HAT, doubts
from reprolab.study.plan import Plan
from reprolab.study.revisions import needed

if TYPE_CHECKING:
    from reprolab.inversion import procedure, target
    from reprolab.study.likelihoods import Way

FOLDER = "inferences"
POSTERIOR = "posterior.npz"
# The network's own posteriors serve a comparison, and get a modest share of the work.
_COMPARED_SAMPLES, _COMPARED_R_HAT, _COMPARED_BUDGET = 400, 1.05, 100_000


def run(job: Job) -> None:
    plans = [plan for plan in job.plans if plan.inference]
    job.complete(
        "observations",
        (_task(plan, _observations(plan), partial(_observe, plan)) for plan in plans),
    )
    for plan in plans:
        from reprolab.pipeline.posterior_files import write_posterior
        from reprolab.study.metrics import inference_metrics

        assert plan.inference is not None
        # In this process, which hands each round's jobs to the workers.
        for task in job.pending([_task(plan, plan.inference.file, partial(_infer, job, plan))]):
            make(task, job.root)
        job.needed |= set(plan.inference.samples.rglob("*.npz"))
        job.needed |= write_posterior(arrays_file(job.root, plan), plan)
        for doubt in doubts(inference_metrics(plan)):
            warn(f"{job.study.name}, network {plan.number}: {doubt}")
    listed = {plan.number: plan.inference.file.path.name for plan in plans if plan.inference}
    write_json(job.root / FOLDER / "index.json", listed)  # DVC warns of an empty output
    for stale in set(job.root.glob(f"{FOLDER}/*-*.*")) - job.needed:
        if stale.suffix != ".npz":
            stale.unlink()
    job.retire_unneeded(FOLDER)


def arrays_file(root: Path, plan: Plan) -> Path:
    return root / FOLDER / f"posterior-{plan.number:02}.npz"


def _task(plan: Plan, file: Artifact, compute: partial[Product]) -> Task:
    return Task(file, compute, [plan.network.content_hash()], needed(plan.spec, "inferences"))


def _observations(plan: Plan) -> Artifact:
    assert plan.inference is not None
    return Artifact(plan.inference.samples / "observations.npz")


def _observe(plan: Plan) -> Product:
    from reprolab.fem import generator
    from reprolab.fields.observations import observations_for, with_noise
    from reprolab.study.models import model_for

    settings, model, seed = (
        plan.spec.inference,
        model_for(plan.spec, plan.mesh),
        plan.spec.data.seed,
    )
    assert settings is not None
    found = observations_for(settings, model.layout)
    if settings.synthetic is None:
        return vars(found), {}
    number = settings.synthetic.truth
    truth = model.prior.sample(seed, "truth", [number])
    values = found.matrix(model.layout) @ model.solve(truth, [f"true sample {number}"])[0]
    found = with_noise(replace(found, values=values, noise=np.nan * values), settings, model.layout)
    noise = found.noise * generator(seed, "noise", number).standard_normal(len(values))
    return vars(replace(found, values=values + noise)) | {"truth": truth[0]}, {}


def _work(plan: Plan, way: Way, job: target.Job) -> Product:
    from reprolab.fields.observations import Observations
    from reprolab.study.likelihoods import Posterior

    stored = _observations(plan).arrays("points", "columns", "values", "noise")
    posterior, start = Posterior(plan, way, Observations(**stored)), time.perf_counter()
    with np.errstate(all="ignore"):  # trajectories that diverge are rejected
        arrays = job(posterior)
    facts = {"counts": dict(posterior.counts), "failure": posterior.forward.last_failure}
    return arrays, facts | {"seconds": time.perf_counter() - start}


def _infer(job: Job, plan: Plan) -> Product:
    from reprolab.inversion.procedure import Done, Goal, sample
    from reprolab.pipeline.posterior_summary import summarize
    from reprolab.study.models import layout_for
    from reprolab.study.watched import listed

    settings, files = plan.spec.inference, plan.inference
    assert settings is not None and files is not None

    def execute(way: Way, title: str, jobs: dict[str, target.Job]) -> list[Done]:
        tasks = [
            _task(
                plan, Artifact(files.samples / way / f"{name}.npz"), partial(_work, plan, way, call)
            )
            for name, call in jobs.items()
        ]
        job.complete(f"network {plan.number}, {way} posterior, {title}", tasks, passing=True)
        return [
            Done(
                task.file.arrays(),
                Counter(facts["counts"], seconds=facts["seconds"]),
                facts["failure"],
            )
            for task in tasks
            for facts in [task.file.facts()]
        ]

    inputs = layout_for(plan.spec, plan.mesh).inputs
    goal = Goal(
        settings.effective_samples,
        R_HAT,
        settings.max_solves,
        settings.chains,
        settings.sampler,
        integrates_tails=len(listed(inputs)) == len(inputs),
    )
    with naming(f"network {plan.number}, inference"):
        found = {"exact": sample(goal, partial(execute, "exact"))}
    _announce(job, plan, "exact", found["exact"])
    modest = Goal(
        min(goal.effective_samples, _COMPARED_SAMPLES),
        _COMPARED_R_HAT,
        min(goal.budget, _COMPARED_BUDGET),
        goal.chains,
        "auto" if found["exact"].delayed else "gradients",
    )
    others: dict[Way, Goal] = {"plain": replace(modest, sampler="gradients"), "corrected": modest}
    for way, own in others.items() if settings.compare else ():
        try:
            found[way] = sample(own, partial(execute, way))
            _announce(job, plan, way, found[way])
        except SolveError as error:
            warn(f"network {plan.number}: the {way} network has no posterior to compare: {error}")
    return summarize(found, _observations(plan).arrays(), inputs)


def _announce(job: Job, plan: Plan, way: Way, chains: procedure.Chains) -> None:
    found = chains.diagnostics
    conclude(
        f"{job.study.name}: network {plan.number}, {way} posterior: "
        f"{found.least_ess:,.0f} effective samples, R-hat {found.worst_r_hat:.3f}"
    )
