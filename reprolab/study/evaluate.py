"""The evaluate phase: each network's errors on each test sample, and the controls' errors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from reprolab.arrays import Array
from reprolab.errors import SolveError, naming
from reprolab.study.bases import compute_spectrum, field_blocks, training_mean
from reprolab.study.job import Job, Product, Task
from reprolab.study.models import model_for
from reprolab.study.plan import Plan, largest
from reprolab.study.progress import task_progress
from reprolab.study.revisions import needed
from reprolab.study.timing import time_queries

if TYPE_CHECKING:
    from reprolab.fem.model import Model


def run(job: Job) -> None:
    shown = largest(job.plans)
    samples = shown.spec.data.samples
    spectrum = Task(
        shown.spectrum,
        partial(compute_spectrum, shown),
        [shown.training.content_hash(samples)],
        needed(shown.spec, "bases"),
        samples / 4,
    )
    job.complete(
        "evaluating networks and controls",
        [spectrum, *(task for plan in job.plans for task in _tasks(plan))],
    )
    job.retire_unneeded("evaluations")


def _tasks(plan: Plan) -> Iterator[Task]:
    tested_on = [pool.content_hash(rows) for pool, rows in plan.tests.values()]
    trained_on = plan.training.content_hash(plan.spec.data.samples)
    cost = sum(rows for _, rows in plan.tests.values())
    yield Task(
        plan.evaluation,
        partial(_evaluate, plan),
        [*tested_on, plan.network.content_hash()],
        needed(plan.spec, "evaluations"),
        cost,
    )
    for name, sources in (("zero", tested_on), ("mean", [*tested_on, trained_on])):
        compute = partial(_control, plan, from_mean=name == "mean")
        yield Task(plan.controls[name], compute, sources, needed(plan.spec, "controls"), cost)


def _test_blocks(plan: Plan) -> Iterator[tuple[str, Array, Array]]:
    done, total = 0, sum(rows for _, rows in plan.tests.values())
    for stream, (pool, rows) in plan.tests.items():
        for ms, us in pool.blocks(rows, "m", "u"):
            task_progress.get()(done / total)
            done += len(ms)
            yield stream, ms, us


def _evaluate(plan: Plan) -> Product:
    """Arrays are named '<stream>.<measure>', with one entry per sample; errors are fractions."""
    from reprolab.study.surrogate import Surrogate

    surrogate, model = Surrogate(plan), model_for(plan.spec, plan.mesh)
    error = model.norm(plan.spec.evaluation.norm).relative
    columns: dict[str, list[Any]] = defaultdict(list)
    for stream, ms, us in _test_blocks(plan):
        with naming(f"network {plan.number}, {stream} set"):
            guesses = surrogate(ms).reshape(us.shape)
            for m, u, guess, nearest in zip(
                ms, us, guesses, surrogate._operator.project(us), strict=True
            ):
                measured = _measure(plan, model, m, u, guess) | {"floor": error(nearest, u)}
                for name, value in measured.items():
                    columns[f"{stream}.{name}"].append(value)
    pool, rows = plan.tests["test"]
    ms, us = next(pool.blocks(rows, "m", "u"))
    guess = surrogate(ms[0]).ravel()
    example = {
        "example.nn": guess,
        "example.corrected": model.correct(ms[0], guess).u,
        "example.true": us[0],
    }
    arrays = {name: np.array(values) for name, values in columns.items()} | example
    arrays["ray"] = _shrinking_errors(model, error, ms[0], us[0], guess)
    return arrays, {"query_seconds": time_queries(model, surrogate, ms)}


def _measure(plan: Plan, model: Model, m: Array, u: Array, guess: Array) -> dict[str, Any]:
    settings = plan.spec.evaluation
    error = model.norm(settings.norm).relative
    fixed = model.correct(m, guess, bound=settings.bound, norm=settings.norm)
    measured = {
        "nn": error(guess, u),
        "corrected": error(fixed.u, u),
        "nn_estimate": fixed.guess_error,
        "corrected_estimate": fixed.error,
        "reliable": fixed.reliable,
        "worse": fixed.worse,
    }
    if settings.bound:
        size = model.energy.norm(u) or 1.0
        measured |= {"bound": fixed.bound / size, "energy": model.energy.norm(fixed.u - u) / size}
    for name, estimate in fixed.quantities.items():
        values = {"true": model.quantities[name](u), **vars(estimate)}
        measured |= {f"quantity.{name}.{part}": value for part, value in values.items()}
    if settings.tolerance is not None:
        try:
            tight = model.correct(
                m, guess, settings.tolerance, quantities=False, norm=settings.norm
            )
            measured |= {
                "tolerance_error": error(tight.u, u),
                "tolerance_steps": tight.steps,
            }
        except SolveError:
            measured |= {"tolerance_error": np.inf, "tolerance_steps": np.inf}
    return measured


def _shrinking_errors(
    model: Model, error: Callable[[Array, Array], float], m: Array, u: Array, guess: Array
) -> Array:
    """Errors before and after correcting, as one prediction's error is scaled down."""
    scaled = [u + 0.5**halvings * (guess - u) for halvings in range(5)]
    return np.array(
        [[error(field, u) for field in (start, model.correct(m, start).u)] for start in scaled]
    )


def _control(plan: Plan, from_mean: bool) -> Product:
    """The corrector with no network: applied to zero, or to the mean training solution."""
    model = model_for(plan.spec, plan.mesh)
    guess = np.zeros(model.system.space.size)
    if from_mean:
        guess = training_mean(field_blocks(plan, "u"), plan.spec.data.training_rows)
    error = model.norm(plan.spec.evaluation.norm).relative
    columns: dict[str, list[float]] = defaultdict(list)
    for stream, ms, us in _test_blocks(plan):
        for m, u in zip(ms, us, strict=True):
            columns[f"{stream}.guess"].append(error(guess, u))
            try:
                columns[f"{stream}.corrected"].append(error(model.step(m, guess), u))
            except SolveError:  # as for a network, a guess with no step stays as it is
                columns[f"{stream}.corrected"].append(error(guess, u))
    return {name: np.array(values) for name, values in columns.items()}, {}
