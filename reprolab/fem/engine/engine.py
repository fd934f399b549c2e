"""Running a task for each sample of a batch: in vector lanes where they serve, else with PETSc.

A task is written as if for one sample. In a lane it is a coroutine: when it needs a residual, a
factorization or a solve, it waits, and one call then serves every lane that waits for the same. So
each keeps its own damping, stopping and flags.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextvars import copy_context
from functools import cached_property, partial
from itertools import batched, cycle, islice

from greenlet import getcurrent, greenlet

from reprolab.base.arrays import Array
from reprolab.errors import InputError, ReprolabError, SolveError, naming
from reprolab.fem.engine.batch import Batch, batch_for
from reprolab.fem.engine.equations import Equations, PetscEquations
from reprolab.fem.engine.lanes import InStep, LaneEquations, Unsound
from reprolab.fem.engine.system import System
from reprolab.fem.linear.factors import MOST_UNKNOWNS
from reprolab.fem.linear.petsc import LinearSolver
from reprolab.fem.native.lanes import unless_uncompiled

type Labels = Sequence[str] | None  # name the rows of a batch in errors; else their numbers do
type Task[T] = Callable[[Equations, int], T]  # for a sample's equations and its row
type _BackEnd = Callable[[Array], Equations]  # for a sample's inputs

# Dear work waits for company. Every other need comes first.
_PATIENCE = {"factor": 2, "jacobian": 1}


class Engine:
    def __init__(self, system: System, typical_m: Array) -> None:
        self.system, self._typical_m = system, typical_m

    @cached_property
    def batch(self) -> Batch | None:
        system, settings = self.system, self.system.settings
        if settings.petsc or settings.linear == "iterative" or not settings.lanes:
            return None
        is_large = system.space.size > MOST_UNKNOWNS[system.layout.mesh.dimension]
        if is_large or system.varying.rest or system.jacobian.rest:
            return None
        return unless_uncompiled(lambda: batch_for(system, self._typical_m))

    def each[T](self, task: Task[T], m: Array, labels: Labels = None) -> list[T]:
        """A result for each row of inputs. If any fail, the first one's error is raised."""

        def run(back_end: _BackEnd, row: int) -> T:
            with naming(labels[row] if labels else f"sample {row}"):
                self.system.check(m[row])
                return task(back_end(m[row]), row)

        return self._run(run, range(len(m)))

    def attempt(self, task: Task[None], m: Array, rows: Sequence[int]) -> dict[int, str]:
        """Run the task for these rows, even if some fail. Returns why each of those did."""

        def run(back_end: _BackEnd, row: int) -> str | None:
            try:
                self.system.check(m[row])
                task(back_end(m[row]), row)
            except (InputError, SolveError) as error:
                return str(error)
            return None

        reasons = zip(rows, self._run(run, rows), strict=True)
        return {row: reason for row, reason in reasons if reason is not None}

    def in_step(self, m: Array, rows: Sequence[int]) -> Iterator[tuple[InStep, Sequence[int]]]:
        """Equations for several rows at once, and those rows. Repeats fill up the last lanes.

        There are none unless one Newton step solves the problem, with nothing to decide on the way.
        """
        batch, constraints = self.batch, self.system.constraints
        is_plain = self.system.is_linear and not (
            constraints.floating or constraints.dirichlet.varies
        )
        if batch is not None and batch.factors.symmetric and is_plain:
            for some in batched(rows, batch.width):
                yield InStep(batch, m[list(islice(cycle(some), batch.width))]), some

    def with_petsc(self, m: Array) -> Equations:
        return PetscEquations(self.system, self._petsc, m)

    @cached_property
    def _petsc(self) -> LinearSolver:
        system = self.system
        pattern, free = system.jacobian.pattern, system.constraints.free
        return LinearSolver(pattern, system.space.parts, free, system.settings)

    def _run[T](self, run: Callable[[_BackEnd, int], T], rows: Sequence[int]) -> list[T]:
        if (batch := self.batch) is None:
            return [run(self.with_petsc, row) for row in rows]
        results: dict[int, T] = {}
        failures: dict[int, ReprolabError] = {}
        queue, wait_for = iter(rows), getcurrent().switch

        def work(lane: int) -> None:
            while not failures and (row := next(queue, None)) is not None:
                try:
                    try:
                        results[row] = run(partial(LaneEquations, batch, lane, wait_for), row)
                    except Unsound:
                        results[row] = run(self.with_petsc, row)
                except ReprolabError as error:
                    failures[row] = error

        _serve(
            batch, [greenlet(partial(work, lane)) for lane in range(min(batch.width, len(rows)))]
        )
        if failures:
            raise failures[min(failures)]
        return [results[row] for row in rows]


def _serve(batch: Batch, workers: list[greenlet]) -> None:
    for worker in workers:
        worker.gr_context = copy_context()  # which holds the caller's np.errstate
    waiting = {worker: worker.switch() for worker in workers}
    while waiting := {worker: need for worker, need in waiting.items() if not worker.dead}:
        counts = Counter(waiting.values())
        served = max(counts, key=lambda need: (-_PATIENCE.get(need, 0), counts[need]))
        getattr(batch, served)()
        waiting |= {worker: worker.switch() for worker, need in waiting.items() if need == served}
