"""The report phase: figures, tracked runs, tables from those runs, the page and the record."""

from functools import partial
from pathlib import Path

from reprolab.base.artifact import Artifact, write_arrays
from reprolab.base.files import write_json
from reprolab.pipeline.infer import POSTERIOR, arrays_file
from reprolab.pipeline.job import Job
from reprolab.registry.queries import current_runs
from reprolab.registry.store import open_store
from reprolab.registry.tracking import track
from reprolab.report.figures import draw, figure_names
from reprolab.report.page import write_page
from reprolab.report.tables import build_tables, headline_metrics, write_tables
from reprolab.report.verdict import verdict
from reprolab.study.plan import best_in_validation
from reprolab.study.record import RECORD, make_record, output_hashes, write_record
from reprolab.study.stored import INDEX


def run(job: Job) -> None:
    root, record = job.root, make_record(job.study, job.plans, job.root)
    names = figure_names(job.plans)
    for stale in {*root.glob("figures/**/*.png")} - {
        root / "figures" / f"{name}.png" for name in names
    }:
        stale.unlink()
    calls = [
        (
            partial(draw, name, job.plans, record["runs"], root / "figures" / f"{name}.png"),
            1.0 + ("/" not in name),
        )
        for name in names
    ]
    job.workers.run(f"{job.study.name}: drawing figures", calls, root)

    with open_store(root.parents[1]) as store:
        track(store, root, record)
        runs = current_runs(store, job.study, job.plans, record)
    tables = build_tables(runs)
    found = verdict(runs, tables)
    written = write_tables(root, tables, found.text)
    write_json(root / "metrics.json", headline_metrics(runs))
    write_page(root, job.plans, record, tables, found)
    written += _publish_posterior(job)
    written += [
        root / INDEX,
        root / "metrics.json",
        root / "report.html",
        *sorted(root.glob("figures/**/*.png")),
    ]
    record["outputs"] = output_hashes(root, written)
    write_record(root / RECORD, record)


def _publish_posterior(job: Job) -> list[Path]:
    """The best network's, as plain arrays."""
    path = job.root / POSTERIOR
    if not (plans := [plan for plan in job.plans if plan.inference]):
        if path.exists():
            write_arrays(path, {})
        return []
    write_arrays(path, Artifact(arrays_file(job.root, best_in_validation(plans))).arrays())
    return [path]
