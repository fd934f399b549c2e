"""Evaluates designs on a study's workers, and stores each result so that a search can resume.

The search itself saves no state. It is deterministic, so after an interruption it starts from the
beginning, finds the stored result of every design that it had tried, and so arrives where it was.

A *plan* is one case of a study (one combination of its settings), and a *job* hands tasks to the
worker processes. A batch lists scenarios (samples of the random inputs) by their `numbers` in one
`stream`, which is a named sequence of them. *Responses* are the expressions, with a value for each
scenario, whose statistics make up the objective and the constraints. The argument `design` holds
the raw values of the design inputs, before they are transformed into inputs of the PDE.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import array_hash
from reprolab.base.files import fingerprint
from reprolab.questions.design.optimum import files
from reprolab.questions.design.optimum.responses import (
    SampledResponses,
    ScenarioBatch,
    is_solved,
    response_model_for,
)
from reprolab.study.job import ArraysAndMetadata, Job
from reprolab.study.plan import Plan
from reprolab.study.work_cache import Work, cache_for

# These choices size the workers' tasks, trading the overhead of a task against an even load.
_TASK_MICROSECONDS = 400_000  # the time of one task, by the model's nominal cost of a solve
_PREDICTIONS_PER_SOLVE = 8  # so many of the network's predictions count as one solve
_TASK_SIZE_MULTIPLE = 16  # the limit on the scenarios of a task is a multiple of this


class DesignEvaluator:
    """Evaluates batches for one case, and keeps checkpoints.

    With a job, a large batch is shared among its workers. Without one, everything is computed in
    this process, which may itself be a worker.
    """

    def __init__(self, plan: Plan, job: Job | None) -> None:
        self._plan = plan
        self._has_workers = job is not None
        self._cache = cache_for(plan, files.checkpoint_folder(plan), job)
        self.responses = response_model_for(plan)  # evaluates the responses in this process
        self.has_network = plan.spec.has_network
        self.progress_title = "designing"
        # A checkpoint stores its part of this count, so that a resumed search reports the same.
        self.corrected_predictions = 0
        self._counted_checkpoints: set[str] = set()
        # The solved part of the last batch that had failures, with the key that would ask for it.
        self._last_solved_part: tuple[list[object], SampledResponses] | None = None

    def checkpointed(
        self, key: object, compute: Callable[[], dict[str, Array]]
    ) -> dict[str, Array]:
        """Return the arrays that are stored under `key`, after computing them if there are none.

        The key must identify all that they depend on, besides the case, objective and constraints.
        """
        name, count_before = f"tried-{fingerprint(key)}", self.corrected_predictions

        def compute_and_count() -> ArraysAndMetadata:
            arrays = compute()
            if count := self.corrected_predictions - count_before:
                arrays["corrected"] = np.array(count)
            return arrays, {}

        arrays = self._cache.get(Work(name, compute_and_count))
        if name not in self._counted_checkpoints:
            self._counted_checkpoints.add(name)
            self.corrected_predictions = count_before + int(arrays.get("corrected", 0))
        return arrays

    def evaluate(self, design: Array, batch: ScenarioBatch) -> SampledResponses:
        """Solve a batch, or predict it with the neural network if it `is_predicted`. Store nothing.

        After a failure the search asks for the same batch without the failed scenarios. That is
        answered from memory.
        """
        if self._last_solved_part:
            key, solved_part = self._last_solved_part
            if key == batch_key(design, batch):
                return solved_part
        sampled = self._compute(design, batch)
        if batch.is_corrected:
            self.corrected_predictions += len(batch.numbers)
        solved = is_solved(sampled.values)
        if not solved.all():
            key = batch_key(design, replace(batch, numbers=batch.numbers[solved]))
            solved_part = SampledResponses(sampled.values[solved], sampled.gradients[solved])
            self._last_solved_part = key, solved_part
        return sampled

    def values(self, design: Array, batch: ScenarioBatch) -> Array:
        """Return the responses without gradients, as (scenarios, responses), with a checkpoint."""
        batch = replace(batch, with_gradients=False)
        arrays = self.checkpointed(
            batch_key(design, batch), lambda: {"values": self.evaluate(design, batch).values}
        )
        return arrays["values"]

    def _compute(self, design: Array, batch: ScenarioBatch) -> SampledResponses:
        """Split the batch by its size alone, so that the number of workers changes no digit."""
        solve_cost = self.responses.model.solve_cost
        cost = solve_cost / (_PREDICTIONS_PER_SOLVE if batch.is_predicted else 1)
        multiples = max(1, int(_TASK_MICROSECONDS / cost / _TASK_SIZE_MULTIPLE))
        task_size = _TASK_SIZE_MULTIPLE * multiples
        if not self._has_workers or len(batch.numbers) <= task_size:
            return self.responses.evaluate(design, batch)

        # An even number of tasks, since most machines have an even number of cores.
        task_count = 2 * math.ceil(len(batch.numbers) / (2 * task_size))
        tasks = []
        for numbers in np.array_split(batch.numbers, task_count):
            part = replace(batch, numbers=numbers)
            name = f"rows-{fingerprint(batch_key(design, part))}"
            tasks.append(Work(name, partial(_evaluate_on_worker, self._plan, design, part)))
        self._cache.complete(self.progress_title, tasks)
        results = [self._cache.arrays(task.name) for task in tasks]
        for task in tasks:
            self._cache.discard(task.name)
        return SampledResponses.concatenate(
            [SampledResponses(arrays["values"], arrays["slopes"]) for arrays in results]
        )


def batch_key(design: Array, batch: ScenarioBatch) -> list[object]:
    """Return what identifies the evaluation of a batch at a design."""
    hashes = array_hash(design), array_hash(batch.numbers)
    key: list[object] = [*hashes, batch.stream, batch.is_predicted, batch.with_gradients]
    return [*key, "corrected"] if batch.is_corrected else key


def _evaluate_on_worker(plan: Plan, design: Array, batch: ScenarioBatch) -> ArraysAndMetadata:
    sampled = response_model_for(plan).evaluate(design, batch)
    return {"values": sampled.values, "slopes": sampled.gradients}, {}  # the stored arrays' names
