"""Reports the samples for which the solver found no solution: as counts, a table and a sentence.

The setting `solver.failures` lets a fraction of the samples fail. A `Plan` is one case of a study,
and is a `TrainedCase` if it trains a network. A `Run` is a finished case, whose *notes* are its
results that are text.
"""

from collections.abc import Sequence

from reprolab.questions.accuracy import files
from reprolab.questions.accuracy.result import FailureCount
from reprolab.report.findings import Table
from reprolab.study.plan import Plan, TrainedCase
from reprolab.study.records.runs import Run
from reprolab.study.samples.failure_notes import failures_as_notes, failures_in_notes
from reprolab.study.samples.failures import FailedSample

# The words for each set of samples, by the name that it has in metrics.
_SET_DESCRIPTIONS = {
    "train": "training samples",
    "test": "test samples",
    "shifted": "out-of-distribution samples",
    "mesh_error": "samples for the discretization error",
}


def counts(plan: Plan) -> dict[str, FailureCount]:
    """Count the failures in each set of samples that has any."""
    return {
        name: FailureCount(len(failed), size)
        for name, (failed, size) in _failures_by_set(plan).items()
        if failed
    }


def notes(plan: Plan) -> dict[str, str]:
    """Return the failed samples as notes, from which `table` reads them back."""
    samples = [sample for failed, _ in _failures_by_set(plan).values() for sample in failed]
    return failures_as_notes("accuracy", samples)  # the notes' keys name the analysis


def table(runs: Sequence[Run]) -> Table:
    """List every failed sample with its inputs and the solver's message."""
    rows = [
        run.table_row({"sample": sample.label, "inputs": sample.inputs, "cause": sample.cause})
        for run in runs
        for sample in failures_in_notes(run.notes)
    ]
    caption = (
        "The solver found no solution for these samples. They were left out of the results, as the "
        "setting solver.failures allows."
    )
    headings = {"sample": "Sample", "inputs": "Its inputs", "cause": "The solver's message"}
    return Table("tables/failures", "Samples with no solution", caption, rows, headings=headings)


def describe_failures(failures: dict[str, FailureCount]) -> list[str]:
    """Say how many samples of each set failed, if any did, and what that means for the errors."""
    if not failures:
        return []
    *others, last = [
        f"{failures[name].count:,} of {failures[name].samples:,} {description}"
        for name, description in _SET_DESCRIPTIONS.items()
        if name in failures
    ]
    listed = f"{', '.join(others)} and {last}" if others else last
    return [
        f"No solution was found for {listed} (tables/failures.csv). They are left out, so the "
        "errors are conditional on the inputs having a solution."
    ]


def _failures_by_set(plan: Plan) -> dict[str, tuple[list[FailedSample], int]]:
    """Return the failed samples of each set, and the size of the set."""
    if isinstance(plan, TrainedCase):
        # Each entry has a stored set of samples, and how many of them the case uses.
        sets = {"train": (plan.training, plan.spec.data.samples), **plan.tests}
        return {name: (samples.failures(size), size) for name, (samples, size) in sets.items()}
    # Without a network, the only samples are those that estimate the discretization error.
    file = files.stored_discretization_errors(plan)
    metadata = file.metadata() if file else {}
    # The metadata lists the "failures", and counts the "solved" samples.
    failed = [FailedSample(**fields) for fields in metadata.get("failures", [])]
    return {"mesh_error": (failed, len(failed) + metadata["solved"])} if failed else {}
