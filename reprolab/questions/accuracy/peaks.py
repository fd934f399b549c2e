"""Which of a study's peaks are singular."""

from functools import partial

import numpy as np

from reprolab.questions.accuracy import files
from reprolab.study.job import Job, Product, Task
from reprolab.study.models import model_for
from reprolab.study.plan import Learned, Plan
from reprolab.study.revisions import needed


def run(job: Job, plans: list[Plan]) -> None:
    tasks = (
        Task(
            file, partial(_probe, plan, name), [plan.mesh.content_hash()], needed(plan.spec, "data")
        )
        for plan in plans
        for name, file in files.peaks(plan).items()
    )
    job.complete("testing peaks on finer cells", tasks)


def growths(plan: Plan) -> dict[str, float]:
    """Of the singular ones, in percent."""
    found = {name: 100 * float(file.arrays()["growth"]) for name, file in files.peaks(plan).items()}
    return {name: growth for name, growth in found.items() if growth}


def doubts(plan: Plan) -> str:
    """A line each."""
    return "\n".join(filter(None, (file.facts()["doubt"] for file in files.peaks(plan).values())))


def _probe(plan: Plan, name: str) -> Product:
    """For a sample and not the central inputs, at which a load may vanish."""
    from reprolab.fem import probe

    model = model_for(plan)
    if isinstance(plan, Learned):
        m = plan.tests["test"][0].rows(1, "m")
    else:
        m = model.prior.sample(plan.spec.data.seed, "test", range(1))
    peak = probe(model, name, m[0])
    return {"growth": np.array(peak.growth)}, {"doubt": peak.doubt(name)}
