"""The report phase: figures, tracked runs, tables from those runs, the page and the record."""

from functools import partial
from pathlib import Path

from reprolab.base.files import write_json, write_text
from reprolab.pipeline.recording import make_record
from reprolab.questions import asked_by, findings_of, questions
from reprolab.registry.queries import current_runs
from reprolab.registry.stamps import mark_as_tracked
from reprolab.registry.store import open_store
from reprolab.registry.tracking import track
from reprolab.report.findings import Findings, Picture
from reprolab.report.formats import FORMATS
from reprolab.report.page import introduction, write_page
from reprolab.study.job import Job
from reprolab.study.plan import largest
from reprolab.study.record import RECORD, output_hashes, runs_of, write_record
from reprolab.study.stored import INDEX


def run(job: Job) -> None:
    root, record = job.root, make_record(job.study, job.plans, job.root)
    untracked = findings_of(runs_of(record))  # MLflow is given the figures with the runs
    pictures = [*introduction(job.plans), *untracked.every(Picture), *untracked.of_networks]
    drawn = {root / "figures" / f"{picture.name}.png": picture for picture in pictures}
    for stale in {*root.glob("figures/**/*.png")} - drawn.keys():
        stale.unlink()
        if not any(stale.parent.iterdir()):
            stale.parent.rmdir()
    calls = [(partial(picture.save, job.plans, path), 1.0) for path, picture in drawn.items()]
    job.run("drawing figures", calls)

    with open_store(root.parents[1]) as store:
        track(store, root, record)
        found = findings_of(current_runs(store, job.study, job.plans, record))
        mark_as_tracked(root, record)
    write_json(root / "metrics.json", found.headline)
    shown = largest(job.plans)
    described = [question.describe(shown.spec) for question in asked_by(shown.spec)]
    write_page(job.plans, record, found, described)
    written = [root / INDEX, root / "metrics.json", root / "report.html", *drawn]
    written += write_tables(root, found)
    for question in questions():
        written += question.publish(root, question.asking(job.plans))
    record["outputs"] = output_hashes(root, written)
    write_record(root / RECORD, record)


def write_tables(root: Path, found: Findings) -> list[Path]:
    """Write each table in each format, and remove those that the study no longer has."""
    texts = {root / "tables" / "verdict.txt": found.text}
    for table in found.tables:
        texts |= {root / f"{table.name}.{end}": render(table) for end, render in FORMATS.items()}
    for path, text in texts.items():
        write_text(path, text)
    stems = ["tables/*"]
    at_the_top = (name for one in questions() for name in (one.table, *one.other_tables))
    for main in filter(None, at_the_top):
        path = root / f"{main}.csv"  # one without rows may be an output of an older dvc.yaml
        if path.exists() and path.read_bytes().count(b"\n") > 1:
            stems.append(main)
    for stale in {path for stem in stems for end in FORMATS for path in root.glob(f"{stem}.{end}")}:
        if stale not in texts:
            stale.unlink()
    return list(texts)
