"""The report phase, a study's last: draw its figures, log it to MLflow, and write its tables.

It also writes `report.html` and, last of all, the record `record.json`, which describes each case
of the study (a run) and holds the hash of each file written here. The findings are the tables,
figures and sentences that the study's questions, such as accuracy or inference, make of the runs. A
plan is one case with the paths of its files, and the verdict is the summary that a study prints at
its end.
"""

from functools import partial
from pathlib import Path

from reprolab.base.files import write_json, write_text
from reprolab.pipeline.recording import make_record
from reprolab.questions import asked_by, findings_of, questions
from reprolab.questions.wording import quantity_definition
from reprolab.registry.lab import finish_tracking
from reprolab.registry.queries import current_runs
from reprolab.registry.store import open_store
from reprolab.registry.tracking import track
from reprolab.report.findings import Findings, Picture
from reprolab.report.formats import FORMATS, table_files
from reprolab.report.page import described_plan, introduction_pictures, write_page
from reprolab.report.verdict import VERDICT_FILE, verdict_text
from reprolab.study.job import Job
from reprolab.study.networks.index import INDEX_FILE
from reprolab.study.plan import Plan
from reprolab.study.records.record import (
    RECORD_FILE,
    StudyRecord,
    output_hashes,
    runs_of,
    write_record,
)


def run(job: Job) -> None:
    """Write the report into `job.root`, which is `results/<name>` in the user's project folder.

    A `Job` holds the study's plans, and runs functions on worker processes.
    """
    root = job.root
    record = make_record(job.study, job.plans, root)
    # The figures are logged with the runs, so they are drawn from the record. All else is made
    # from the runs as MLflow returns them, exactly as `reprolab tables` does.
    figures = _draw_figures(job, findings_of(runs_of(record)))
    # The store is the project's MLflow database, and `track` logs the record's runs to it.
    with open_store(root.parents[1]) as store:
        track(store, root, record)
        findings = findings_of(current_runs(store, job.study, job.plans, record))

    findings.warnings += job.study.warnings
    write_json(root / "metrics.json", findings.headline)  # a few numbers for `dvc metrics`
    page = write_report(job.plans, record, findings)
    # The index is the file that names each case's settings, mesh and weights.
    outputs = [root / INDEX_FILE, root / "metrics.json", page, *figures]
    outputs += write_tables(root, findings)
    for question in questions():  # Each may write further files for users, such as solutions.
        outputs += question.publish(root, question.cases_asking(job.plans))
    record["outputs"] = output_hashes(root, outputs)
    write_record(root / RECORD_FILE, record)
    finish_tracking(root, record)  # gives MLflow the report, and describes the runs


def write_report(plans: list[Plan], record: StudyRecord, findings: Findings) -> Path:
    """Write the page, which describes the problem from the settings (the spec) of one case."""
    plan = described_plan(plans, record)
    shown_run = runs_of(record)[plan.number - 1]
    definitions = [quantity_definition(shown_run, name) for name in plan.spec.evaluation.quantities]
    topics = [{"Quantities": [f"{definition}." for definition in definitions]}]
    topics += [question.describe(plan.spec) for question in asked_by(plan.spec)]
    return write_page(plans, record, findings, topics)


def write_tables(root: Path, findings: Findings) -> list[Path]:
    """Write the verdict and each table in each format, and remove tables of earlier settings."""
    texts = {root / VERDICT_FILE: verdict_text(findings)}
    for table in findings.tables:
        texts |= {root / name: text for name, text in table_files(table, root.name).items()}
    for path, text in texts.items():
        write_text(path, text)
    for stale in _removable_table_files(root) - texts.keys():
        stale.unlink()
    return list(texts)


def _removable_table_files(root: Path) -> set[Path]:
    """Return the existing table files that may be deleted.

    A table without rows outside `tables/` is kept, as an older dvc.yaml may list it as an output.
    """
    patterns = ["tables/*"]
    for question in questions():
        for name in filter(None, (question.main_table, *question.other_tables)):
            path = root / f"{name}.csv"
            if path.exists() and path.read_bytes().count(b"\n") > 1:  # more than a header
                patterns.append(name)
    return {
        path for stem in patterns for suffix in FORMATS for path in root.glob(f"{stem}.{suffix}")
    }


def _draw_figures(job: Job, findings: Findings) -> list[Path]:
    """Draw each figure on a worker, remove those of earlier settings, and return the paths."""
    on_the_page = [*introduction_pictures(job.plans), *findings.blocks_of_type(Picture)]
    # Each neural network also has a picture that is shown only in MLflow, which needs no PDF.
    outputs = [(picture, ["png", "pdf"]) for picture in on_the_page]
    outputs += [(picture, ["png"]) for picture in findings.network_pictures]
    folder = job.root / "figures"
    picture_at = {
        tuple(folder / f"{picture.name}.{suffix}" for suffix in suffixes): picture
        for picture, suffixes in outputs
    }
    written = [path for paths in picture_at for path in paths]
    for stale in {*folder.glob("**/*.png"), *folder.glob("*.pdf")} - set(written):
        stale.unlink()
        if not any(stale.parent.iterdir()):
            stale.parent.rmdir()
    calls = [(partial(each.save, job.plans, *paths), 1.0) for paths, each in picture_at.items()]
    job.run("drawing figures", calls)  # each call is paired with its relative cost
    return written
