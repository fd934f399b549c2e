"""Samples as files that workers make, so that a study resumes and a tighter goal keeps them."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Protocol

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.questions.propagation import files
from reprolab.questions.propagation.allocation import Level
from reprolab.questions.propagation.failures import from_array
from reprolab.questions.propagation.sampler import Sampler, calibrated
from reprolab.questions.propagation.tallies import Tally, merged
from reprolab.sampling.scrambles import Chunk, chunks, interleaved
from reprolab.study.failures import FailedSample
from reprolab.study.job import Job, Product, Task, task_of
from reprolab.study.models import model_for, predictor_for, recent
from reprolab.study.plan import Learned, Plan

if TYPE_CHECKING:
    from reprolab.operators.operator import Operator

_FIRST_USABLE_REVISION = 7  # earlier files of samples do not list those that failed
_calibrated: dict[str, tuple["Operator | None", Tally]] = {}  # kept, as a worker's tasks are short


@dataclass(frozen=True)
class Request:
    name: str  # it must tell all that the work depends on, besides the study's source
    work: Callable[[Sampler], Tally]
    cost: float = 1


class Store(Protocol):
    @property
    def sampler(self) -> Sampler:
        """For what must be done in this process."""

    def complete(self, title: str, requests: Sequence[Request]) -> None: ...

    def read(self, request: Request, *names: str) -> Tally: ...


class Chunked:
    """The requests for one kind of sample."""

    def __init__(self, kind: str, work: Callable[[Chunk, Sampler], Tally], level: Level) -> None:
        self.chunks = some = chunks(level.count, level.first)
        self.requests = [
            Request(f"{kind}-{chunk.name}", partial(work, chunk), level.cost * len(chunk.points))
            for chunk in some
        ]

    def listed(self, store: Store, *names: str) -> list[Array]:
        """Arrays with a row for each sample."""
        found = [store.read(request, *names) for request in self.requests]
        return [interleaved(self.chunks, [tally[name] for tally in found]) for name in names]

    def failures(self, store: Store) -> list[FailedSample]:
        """Return the samples of these chunks that have no solution."""
        found = (store.read(request, "failures")["failures"] for request in self.requests)
        return [sample for rows in found for sample in from_array(rows)]

    def summed(self, store: Store, scramble: int, *names: str) -> Tally:
        pairs = zip(self.chunks, self.requests, strict=True)
        return merged(store.read(one, *names) for chunk, one in pairs if chunk.scramble == scramble)


class Files:
    """A case's store in its results."""

    def __init__(self, job: Job, plan: Plan) -> None:
        self._job, self._plan, self._used = job, plan, dict[str, Artifact]()

    @cached_property
    def sampler(self) -> Sampler:
        return _sampler(self._plan)

    def complete(self, title: str, requests: Sequence[Request]) -> None:
        plan, new = self._plan, [one for one in requests if one.name not in self._used]
        self._used |= {one.name: files.sampled(plan, one.name) for one in new}
        tasks = (
            _sampling_task(plan, self._used[one.name], partial(_timed, plan, one.work), one.cost)
            for one in new
        )
        title = f"network {plan.number}, {title}" if plan.spec.has_network else title
        self._job.complete(title, tasks, passing=True)

    def read(self, request: Request, *names: str) -> Tally:
        return self._used[request.name].arrays(*names)

    def facts(self, *kinds: str) -> list[dict[str, Any]]:
        """Of each file that was used, or of those whose names begin so."""
        return [file.facts() for name, file in self._used.items() if name.startswith(kinds or "")]


def calibration(plan: Plan) -> Task:
    return _sampling_task(plan, files.calibration(plan), partial(_calibrate, plan))


def _sampling_task(
    plan: Plan, file: Artifact, compute: Callable[[], Product], cost: float = 1.0
) -> Task:
    """Older statistics may still stand, but new ones cannot be made from their samples."""
    task = task_of(plan, file, compute, cost)
    return replace(task, revision=max(task.revision, _FIRST_USABLE_REVISION))


def _calibrate(plan: Plan) -> Product:
    model, operator, start = model_for(plan), _operator(plan), time.perf_counter()
    return calibrated(model, operator, plan.spec.data.seed, _takes_w(plan)), {
        "seconds": time.perf_counter() - start
    }


def _timed(plan: Plan, work: Callable[[Sampler], Tally]) -> Product:
    """Building the model is no part of the work."""
    sampler, start = _sampler(plan), time.perf_counter()
    tally = work(sampler)
    each = {"solve_seconds": sampler.solve_seconds} if sampler.solve_seconds < math.inf else {}
    return tally, {"seconds": time.perf_counter() - start, **each}


def _sampler(plan: Plan) -> Sampler:
    file = files.calibration(plan)
    key = f"{file.path} {plan.source.content_hash()} {file.content_hash()}"
    operator, fitted = recent(_calibrated, key, lambda: (_operator(plan), file.arrays()), most=1)
    return Sampler(model_for(plan), operator, plan.spec.data.seed, fitted, _takes_w(plan))


def _takes_w(plan: Plan) -> bool:
    return isinstance(plan, Learned) and plan.spec.network.input == "w"


def _operator(plan: Plan) -> "Operator | None":
    return predictor_for(plan).operator if isinstance(plan, Learned) else None
