"""The data phase for a user's data set: its rows as pools."""

from functools import partial
from itertools import batched
from pathlib import Path

import numpy as np

from reprolab.base.artifact import Artifact
from reprolab.base.files import PARTIAL, remove_partial_files
from reprolab.base.progress import Progress
from reprolab.errors import naming, warn
from reprolab.fields.data_set import DataSet, open_data_set
from reprolab.pipeline import auditing
from reprolab.study.job import Job, Product, Task, make
from reprolab.study.models import layout_for, model_for
from reprolab.study.plan import Learned
from reprolab.study.pool import Pool, chunk_of, solve_chunk
from reprolab.study.revisions import needed
from reprolab.study.stored_data import conversions, file_rows

_CHUNKS_AT_ONCE = 64  # whose inputs wait on disk for a worker


def fill(job: Job, plan: Learned, pool: Pool) -> None:
    """Only this process reads the file, so workers need not see it."""
    data = job.study.cases[job.plans.index(plan)].spec.data  # the plan knows the file by name alone
    sources, revision = [plan.mesh.content_hash()], needed(plan.spec, "data")
    indices = {chunk.path: some for some, chunk in pool.chunks()}
    pending = [path for path in indices if not job.is_current(Artifact(path), sources, revision)]
    if not pending:
        return

    with open_data_set(data, layout := layout_for(plan)) as found:
        messages = list(conversions(found, data, layout))

        def task(path: Path, compute: partial[Product]) -> Task:
            return Task(
                Artifact(path), partial(_with_warnings, messages, compute), sources, revision
            )

        rows = {path: file_rows(pool.stream, some, found.count) for path, some in indices.items()}
        if found.has_solutions:
            progress = Progress(
                f"{job.study.name}: reading {pool.stream} samples", [1.0] * len(pending)
            )
            for number, path in enumerate(pending):
                make(task(path, partial(_copy, found, rows[path])), job.root)
                progress.advance(number)
            return
        for paths in batched(pending, _CHUNKS_AT_ONCE):
            ready = [task(path, _solving(plan, found, path, rows[path])) for path in paths]
            with naming(data.path):
                job.complete("solving chunks of stored inputs", ready)
            remove_partial_files(pool.folder)


def _with_warnings(messages: list[str], compute: partial[Product]) -> Product:
    """Warn while the chunk is computed, so that the warnings are stored with it."""
    for message in messages:
        warn(message)
    return compute()


def _copy(found: DataSet, rows: range) -> Product:
    return chunk_of(found.inputs(rows), found.solutions(rows), 0.0)


def _solving(plan: Learned, found: DataSet, path: Path, rows: range) -> partial[Product]:
    waiting = path.with_name(f"{PARTIAL}{path.stem}.npy")
    waiting.parent.mkdir(parents=True, exist_ok=True)
    np.save(waiting, found.inputs(rows))
    return partial(_solve, plan, waiting, rows)


def _solve(plan: Learned, waiting: Path, rows: range) -> Product:
    return solve_chunk(model_for(plan), np.load(waiting), [f"row {row}" for row in rows])


def examine(job: Job, plans: list[Learned]) -> None:
    """Say what is wrong with the data now, before any training."""
    for plan in plans:
        for message in copied_inputs(plan):
            warn(message)
    auditing.run(job, plans)


def copied_inputs(plan: Learned) -> list[str]:
    """Return the warning, if there is one, of stored test inputs that also train."""
    if not plan.spec.data.path:
        return []
    trained = {digest[:16] for digest in plan.training.per_sample("hash", plan.spec.data.samples)}
    pool, count = plan.tests["test"]
    copies = sum(digest[:16] in trained for digest in pool.per_sample("hash", count))
    message = (
        f"{plan.spec.files['data'].name}: {copies} test input(s) are copies of training ones, "
        "which flatters errors."
    )
    return [message] if copies else []
