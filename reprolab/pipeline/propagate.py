"""The propagate phase: statistics of the quantities and of the state, with their intervals."""

from __future__ import annotations

import time
from dataclasses import astuple
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.base.files import replacing, write_json
from reprolab.pipeline.job import Job, Product, Task, make
from reprolab.study.plan import Plan
from reprolab.study.revisions import needed
from reprolab.study.switches import problem_switches_on_state

if TYPE_CHECKING:
    from reprolab.estimation.estimators import Quantity
    from reprolab.estimation.rounds import Outcome
    from reprolab.estimation.tallies import Tally
    from reprolab.study.controls import Control

FOLDER = "propagations"
_BINS = 40


def run(job: Job) -> None:
    plans = [plan for plan in job.plans if plan.propagation]
    job.complete(
        "fitting control variates",
        (_task(plan, "control", partial(_calibrate, plan)) for plan in plans),
    )
    job.complete(
        "solving at rare inputs", (_task(plan, "probes", partial(_probe, plan)) for plan in plans)
    )
    for plan in plans:
        assert plan.propagation is not None
        # In this process, which hands each round's chunks to the workers.
        for task in job.pending([_task(plan, None, partial(_propagate, job, plan))]):
            make(task, job.root)
        job.needed |= set(plan.propagation.samples.glob("*.npz"))
        _write_fields(job, plan)
    listed = {plan.number: plan.propagation.file.path.name for plan in plans if plan.propagation}
    write_json(job.root / FOLDER / "index.json", listed)  # DVC warns of an empty output
    for stale in job.root.glob(f"{FOLDER}/*.vtu"):
        if stale.with_suffix(".npz") not in job.needed:
            stale.unlink()
    job.retire_unneeded(FOLDER)


def _task(plan: Plan, name: str | None, compute: partial[Product], cost: float = 1.0) -> Task:
    assert plan.propagation is not None
    file = Artifact(plan.propagation.samples / f"{name}.npz") if name else plan.propagation.file
    sources = [plan.network.content_hash()]
    return Task(file, compute, sources, needed(plan.spec, "propagations"), cost)


def _control(plan: Plan) -> Control:
    from reprolab.study.controls import Control
    from reprolab.study.models import model_for
    from reprolab.study.surrogate import Predictor

    return Control(Predictor(plan), model_for(plan.spec, plan.mesh))


def _fitted(plan: Plan, name: str = "control") -> Artifact:
    assert plan.propagation is not None
    return Artifact(plan.propagation.samples / f"{name}.npz")


def _calibrate(plan: Plan) -> Product:
    control = _control(plan)
    start, costs = time.perf_counter(), control.costs()
    arrays = control.calibrate(plan.spec.data.seed) | {"centre": control.centre}
    return arrays, {"seconds": time.perf_counter() - start, "costs": astuple(costs)}


def _probe(plan: Plan) -> Product:
    control, start = _control(plan), time.perf_counter()
    probes = control.probes(plan.spec.data.seed, _fitted(plan).arrays())
    return probes, {"seconds": time.perf_counter() - start}


def _chunk(plan: Plan, kind: str, indices: range) -> Product:
    control, fitted = _control(plan), _fitted(plan).arrays()
    start, draw = time.perf_counter(), control.solves if kind == "solves" else control.predictions
    tally = draw(plan.spec.data.seed, indices, fitted)
    return tally, {
        "seconds": time.perf_counter() - start,
        "plain_seconds": control.plain_seconds / len(indices),
    }


def _propagate(job: Job, plan: Plan) -> Product:
    from reprolab.estimation.rounds import Costs, propagate
    from reprolab.estimation.tallies import merged
    from reprolab.study.probes import hints_of

    settings, fitted, probed = plan.spec.propagation, _fitted(plan), _fitted(plan, "probes")
    used: dict[str, list[Task]] = {}
    assert settings is not None
    ratio, *sizes = fitted.facts()["costs"]
    costs = Costs(settings.cost_ratio or ratio, *sizes)

    def draw(solves: list[range], predictions: list[range]) -> tuple[Tally, Tally]:
        for kind, chunks, cost in (
            ("solves", solves, costs.ratio),
            ("predictions", predictions, 1),
        ):
            used[kind] = [
                _task(
                    plan,
                    f"{kind}-{some.start:010}-{len(some)}",
                    partial(_chunk, plan, kind, some),
                    cost * len(some),
                )
                for some in chunks
            ]
        counts = f"{solves[-1].stop:,} solves and {predictions[-1].stop:,} predictions"
        title = f"network {plan.number}, {counts}"
        job.complete(title, [task for tasks in used.values() for task in tasks])
        solved, predicted = (
            merged(task.file.arrays() for task in tasks) for tasks in used.values()
        )
        return solved, predicted

    probes = probed.arrays()
    hints = hints_of(plan.spec, probes)
    outcome = propagate(settings, costs, fitted.arrays("edges")["edges"], draw, hints)
    facts = {kind: [task.file.facts() for task in tasks] for kind, tasks in used.items()}
    seconds = sum(
        fact["seconds"]
        for fact in (fitted.facts(), probed.facts(), *facts["solves"], *facts["predictions"])
    )
    # The median leaves out each worker's first chunk, which builds the model.
    each = [fact["plain_seconds"] for fact in facts["solves"]]
    timings = {"seconds": seconds, "solve_seconds": float(np.median(each))}
    return _results(plan, outcome, probes, fitted.arrays("centre")["centre"]), timings


def _results(plan: Plan, outcome: Outcome, probes: Tally, centre: Array) -> dict[str, Array]:
    """A statistic's array holds its value, low and high."""
    from reprolab.estimation.regression import field_statistics

    settings, first = plan.spec.propagation, outcome.quantities[0]
    assert settings is not None
    counts = len(first.true), first.predictions
    abrupt = problem_switches_on_state(plan.spec)
    fields = field_statistics(outcome.solved, outcome.predicted, probes, abrupt)
    fields["mean"] = fields["mean"] + centre
    arrays = {f"field.{name}": values for name, values in fields.items()}
    arrays["counts"] = np.array([*counts, outcome.reached], float)
    arrays["probes"] = np.array(len(probes["shares"]), float)
    for name, quantity in zip(plan.spec.evaluation.quantities, outcome.quantities, strict=True):
        found = {"mean": quantity.mean(), "std": quantity.std()}
        found |= {f"q{level!r}": quantity.quantile(level) for level in settings.quantiles}
        found |= {
            f"p>{at:.15g}": quantity.exceedance(at) for at in settings.exceedance.get(name, ())
        }
        arrays |= {
            f"statistic.{name}/{key}": np.array(astuple(each), float) for key, each in found.items()
        }
        arrays[f"alone.{name}"] = np.array(quantity.network_alone)
        arrays[f"doubts.{name}"] = np.array([quantity.never_varied, quantity.rests_on_few], float)
        arrays[f"histogram.{name}"] = _histogram(quantity)
    return arrays


def _histogram(quantity: Quantity) -> Array:
    """Rows of bin edges, the share below each, and that share by the network alone."""
    edges = np.linspace(quantity.quantile(0.002).value, quantity.quantile(0.995).value, _BINS + 1)
    alone = np.interp(edges, quantity.edges, quantity.below / quantity.predictions)
    return np.array([edges, quantity.distribution(edges)[0], alone])


def _write_fields(job: Job, plan: Plan) -> None:
    """Under names that a user can find, for NumPy and for ParaView."""
    from reprolab.fields.paraview import write_for_paraview
    from reprolab.study.models import layout_for

    assert plan.propagation is not None
    layout, stored = layout_for(plan.spec, plan.mesh), plan.propagation.file.arrays()
    fields = {
        f"{part.name}.{statistic}": (part, stored[f"field.{statistic}"])
        for part in layout.states
        for statistic in ("mean", "std", "mean_error")
    }
    path = job.root / FOLDER / f"fields-{plan.number:02}.npz"
    Artifact(path).write({name: part.of(row) for name, (part, row) in fields.items()}, {})
    with replacing(path.with_suffix(".vtu")) as scratch:
        write_for_paraview(scratch, ".vtu", layout, fields)
    job.needed.add(path)
