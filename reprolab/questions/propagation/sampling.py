"""The propagate phase: statistics of the quantities and of the state, with their intervals."""

import time
from collections.abc import Callable
from dataclasses import astuple
from functools import partial

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.questions.propagation import files
from reprolab.questions.propagation.estimators import Quantity
from reprolab.questions.propagation.probes import hints_of
from reprolab.questions.propagation.regression import field_statistics
from reprolab.questions.propagation.rounds import Costs, Outcome, propagate
from reprolab.questions.propagation.routes import Nothing, Route, route_for
from reprolab.questions.propagation.section import Propagation
from reprolab.questions.propagation.tallies import Tally, merged
from reprolab.questions.propagation.variates import Variate
from reprolab.spec.switches import problem_switches_on_state
from reprolab.study.exports import export_fields
from reprolab.study.job import Job, Product, Task, task_of
from reprolab.study.models import layout_for, model_for, predictor_for
from reprolab.study.plan import Learned, Plan

_BINS = 40
_FITTED, _PROBES = "control", "probes"


def run(job: Job, plans: list[Plan]) -> None:
    job.complete("preparing to sample", (_task(plan, _FITTED, _calibrate) for plan in plans))
    job.complete("solving at rare inputs", (_task(plan, _PROBES, _probe) for plan in plans))
    for plan in plans:
        file = files.statistics(plan)
        job.complete_here([task_of(plan, file, partial(_propagate, job, plan))])
        job.needed |= set(files.samples(plan).glob("*.npz"))
        stored = file.arrays()
        fields = {
            f"{part.name}.{statistic}": (part, stored[f"field.{statistic}"])
            for part in layout_for(plan).states
            for statistic in ("mean", "std", "mean_error")
        }
        job.needed |= export_fields(plan, file.path.with_name(f"fields-{plan.number:02}"), fields)


def _sampled(plan: Plan, name: str) -> Artifact:
    return Artifact(files.samples(plan) / f"{name}.npz")


def _task(plan: Plan, name: str, work: Callable[[Variate, Plan], Product], cost: float = 1) -> Task:
    return task_of(plan, _sampled(plan, name), partial(_timed, plan, work), cost)


def _timed(plan: Plan, work: Callable[[Variate, Plan], Product]) -> Product:
    """Building the model is no part of the work."""
    model, seed = model_for(plan), plan.spec.data.seed
    route: Route = Nothing(model, seed)
    if isinstance(plan, Learned):
        route = route_for(model, predictor_for(plan).operator, plan.spec.network.input == "w")
    variate, start = Variate(model, route, seed), time.perf_counter()
    arrays, facts = work(variate, plan)
    return arrays, facts | {"seconds": time.perf_counter() - start}


def _calibrate(variate: Variate, _: Plan) -> Product:
    return variate.calibrate(), {"costs": astuple(variate.costs())}


def _probe(variate: Variate, plan: Plan) -> Product:
    return variate.probes(_sampled(plan, _FITTED).arrays()), {}


def _chunk(kind: str, indices: range, variate: Variate, plan: Plan) -> Product:
    draw = variate.solves if kind == "solves" else variate.predictions
    tally = draw(indices, _sampled(plan, _FITTED).arrays())
    return tally, {"plain_seconds": variate.plain_seconds / len(indices)}


def _propagate(job: Job, plan: Plan) -> Product:
    settings, fitted = plan.spec.section(Propagation), _sampled(plan, _FITTED)
    ratio, *sizes = fitted.facts()["costs"]
    costs, used = Costs(settings.cost_ratio or ratio, *sizes), dict[str, list[Task]]()

    def tasks(kind: str, chunks: list[range], cost: float) -> list[Task]:
        used[kind] = []
        for some in chunks:
            name, work = f"{kind}-{some.start:010}-{len(some)}", partial(_chunk, kind, some)
            used[kind].append(_task(plan, name, work, cost * len(some)))
        return used[kind]

    def draw(solves: list[range], predictions: list[range]) -> tuple[Tally, Tally]:
        title = f"{solves[-1].stop:,} solves"
        if plan.spec.has_network:
            title = f"network {plan.number}, {title} and {predictions[-1].stop:,} predictions"
        both = tasks("solves", solves, costs.ratio), tasks("predictions", predictions, 1)
        job.complete(title, [*both[0], *both[1]])
        solved, predicted = (merged(task.file.arrays() for task in some) for some in both)
        return solved, predicted

    probes, edges = _sampled(plan, _PROBES).arrays(), fitted.arrays("edges")["edges"]
    outcome = propagate(settings, costs, edges, draw, hints_of(plan.spec, probes))
    drawn = [task.file for some in used.values() for task in some]
    seconds = sum(file.facts()["seconds"] for file in (fitted, _sampled(plan, _PROBES), *drawn))
    # The median leaves out each worker's first chunk, which builds the model.
    each = float(np.median([task.file.facts()["plain_seconds"] for task in used["solves"]]))
    arrays = _results(plan, outcome, probes, fitted.arrays("centre")["centre"])
    return arrays, {"seconds": seconds, "solve_seconds": each}


def _results(plan: Plan, outcome: Outcome, probes: Tally, centre: Array) -> dict[str, Array]:
    """A statistic's array holds its value, low and high."""
    settings, first = plan.spec.section(Propagation), outcome.quantities[0]
    abrupt = problem_switches_on_state(plan.spec)
    fields = field_statistics(outcome.solved, outcome.predicted, probes, abrupt)
    fields["mean"] = fields["mean"] + centre
    arrays = {f"field.{name}": values for name, values in fields.items()}
    predictions = first.predictions if plan.spec.has_network else 0
    arrays["counts"] = np.array([len(first.true), predictions, outcome.reached], float)
    arrays["probes"] = np.array(len(probes["shares"]), float)
    for name, quantity in zip(plan.spec.evaluation.quantities, outcome.quantities, strict=True):
        found = {"mean": quantity.mean(), "std": quantity.std()}
        found |= {f"q{level!r}": quantity.quantile(level) for level in settings.quantiles}
        for at in settings.exceedance.get(name, ()):
            found[f"p>{at:.15g}"] = quantity.exceedance(at)
        for statistic, interval in found.items():
            arrays[f"statistic.{name}/{statistic}"] = np.array(astuple(interval), float)
        if plan.spec.has_network:
            arrays[f"alone.{name}"] = np.array(quantity.network_alone)
        arrays[f"doubts.{name}"] = np.array([quantity.never_varied, quantity.rests_on_few], float)
        arrays[f"histogram.{name}"] = _histogram(quantity)
    return arrays


def _histogram(quantity: Quantity) -> Array:
    """Rows of bin edges, the share below each, and that share by the network alone."""
    edges = np.linspace(quantity.quantile(0.002).value, quantity.quantile(0.995).value, _BINS + 1)
    alone = np.interp(edges, quantity.edges, quantity.below / quantity.predictions)
    return np.array([edges, quantity.distribution(edges)[0], alone])
