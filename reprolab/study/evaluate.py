"""The evaluate phase: each network's errors on each test sample, and the controls' errors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from reprolab.arrays import Array, relative_error
from reprolab.errors import SolveError, naming
from reprolab.study.bases import compute_spectrum
from reprolab.study.job import Job, Product, Task
from reprolab.study.models import model_for
from reprolab.study.plan import Plan, largest
from reprolab.study.progress import task_progress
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
        plan.evaluation, partial(_evaluate, plan), [*tested_on, plan.network.content_hash()], cost
    )
    yield Task(plan.controls["zero"], partial(_control, plan, from_mean=False), tested_on, cost)
    yield Task(
        plan.controls["mean"],
        partial(_control, plan, from_mean=True),
        [*tested_on, trained_on],
        cost,
    )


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
    columns: dict[str, list[Any]] = defaultdict(list)
    for stream, ms, us in _test_blocks(plan):
        with naming(f"network {plan.number}, {stream} set"):
            guesses = surrogate(ms).reshape(us.shape)
            for m, u, guess, nearest in zip(
                ms, us, guesses, surrogate._operator.project(us), strict=True
            ):
                measured = _measure(plan, model, m, u, guess) | {
                    "floor": relative_error(nearest, u)
                }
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
    arrays["ray"] = _shrinking_errors(model, ms[0], us[0], guess)
    return arrays, {"query_seconds": time_queries(model, surrogate, ms)}


def _measure(plan: Plan, model: Model, m: Array, u: Array, guess: Array) -> dict[str, Any]:
    settings = plan.spec.evaluation
    fixed = model.correct(m, guess, bound=settings.bound)
    measured = {
        "nn": relative_error(guess, u),
        "corrected": relative_error(fixed.u, u),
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
            tight = model.correct(m, guess, settings.tolerance, quantities=False)
            measured |= {
                "tolerance_error": relative_error(tight.u, u),
                "tolerance_steps": tight.steps,
            }
        except SolveError:
            measured |= {"tolerance_error": np.inf, "tolerance_steps": np.inf}
    return measured


def _shrinking_errors(model: Model, m: Array, u: Array, guess: Array) -> Array:
    """Errors before and after correcting, as one prediction's error is scaled down."""
    scaled = [u + 0.5**halvings * (guess - u) for halvings in range(5)]
    return np.array(
        [
            [relative_error(field, u) for field in (start, model.correct(m, start).u)]
            for start in scaled
        ]
    )


def _control(plan: Plan, from_mean: bool) -> Product:
    """The corrector with no network: applied to zero, or to the mean training solution."""
    model = model_for(plan.spec, plan.mesh)
    guess = np.zeros(model.system.space.size)
    if from_mean:
        training_rows = plan.spec.data.training_rows
        for (us,) in plan.training.blocks(training_rows, "u"):
            guess += us.sum(axis=0) / training_rows
    columns: dict[str, list[float]] = defaultdict(list)
    for stream, ms, us in _test_blocks(plan):
        for m, u in zip(ms, us, strict=True):
            columns[f"{stream}.guess"].append(relative_error(guess, u))
            try:
                columns[f"{stream}.corrected"].append(relative_error(model.step(m, guess), u))
            except SolveError:  # as for a network, a guess with no step stays as it is
                columns[f"{stream}.corrected"].append(relative_error(guess, u))
    return {name: np.array(values) for name, values in columns.items()}, {}
