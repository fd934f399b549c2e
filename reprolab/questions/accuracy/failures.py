"""The samples that had no solution: their counts, their table and their line of the verdict."""

from collections.abc import Sequence

from reprolab.questions.accuracy import files
from reprolab.questions.accuracy.result import FailureCount
from reprolab.report.findings import Table
from reprolab.study.failure_notes import failures_as_notes, failures_in_notes
from reprolab.study.failures import FailedSample
from reprolab.study.plan import Learned, Plan
from reprolab.study.runs import Run

_SET_NAMES = {
    "train": "training samples",
    "test": "test samples",
    "shifted": "out-of-distribution samples",
    "mesh_error": "samples for the discretization error",
}


def counts(plan: Plan) -> dict[str, FailureCount]:
    """Count the failures in each set of samples that has any."""
    sets = _by_set(plan).items()
    return {name: FailureCount(len(failed), size) for name, (failed, size) in sets if failed}


def notes(plan: Plan) -> dict[str, str]:
    samples = [sample for failed, _ in _by_set(plan).values() for sample in failed]
    return failures_as_notes("accuracy", samples)


def table(runs: Sequence[Run]) -> Table:
    rows = [
        run.numbered({"sample": sample.label, "inputs": sample.inputs, "cause": sample.cause})
        for run in runs
        for sample in failures_in_notes(run.notes)
    ]
    caption = "These samples were left out, as solver.failures allows."
    return Table("tables/failures", "Samples with no solution", caption, rows)


def sentence(failures: dict[str, FailureCount]) -> str:
    parts = [
        f"{failures[name].count:,} of {failures[name].samples:,} {words}"
        for name, words in _SET_NAMES.items()
        if name in failures
    ]
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return (
        f"No solution was found for {listed} (tables/failures.csv). They are left out, so the "
        "errors are conditional on the inputs having a solution."
    )


def _by_set(plan: Plan) -> dict[str, tuple[list[FailedSample], int]]:
    """Return the failed samples of each set, and the size of the set."""
    if isinstance(plan, Learned):
        pools = {"train": (plan.training, plan.spec.data.samples), **plan.tests}
        return {name: (pool.failures(rows), rows) for name, (pool, rows) in pools.items()}
    if not (file := files.stored_mesh_error(plan)):
        return {}
    facts = file.facts()
    failed = [FailedSample(**fields) for fields in facts.get("failures", [])]
    return {"mesh_error": (failed, len(failed) + facts["solved"])} if failed else {}
