"""Writes `report.html`, a single page that needs no other file and no internet connection.

The page states the problem, gives the verdict (the main findings in words), and then shows the
chapters of the study's *questions*, which are analyses such as accuracy or inference. Its template
is `page.html`. A `Plan` is one case of the study, and is a `TrainedCase` if it trains a neural
network. The `StudyRecord` lists the settings (the *spec*) and the hashes of every finished case, or
*run*. `Findings` holds the verdict, the warnings and the chapters.
A chapter consists of *blocks*, such as tables and pictures. `Folded` hides blocks until clicked.
"""

import base64
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from reprolab.base.files import write_text
from reprolab.report.description import Topics, describe
from reprolab.report.display import columns, display
from reprolab.report.figures import trajectory
from reprolab.report.figures.domain import domain
from reprolab.report.figures.samples import training_samples
from reprolab.report.findings import Block, Chapter, Findings, Folded, Picture, Table
from reprolab.spec.model import distinct_values
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, TrainedCase, plan_with_most_samples, trained_cases
from reprolab.study.records.record import StudyRecord

_TEMPLATE = Path(__file__).with_name("page.html")


def introduction_pictures(plans: list[Plan]) -> list[Picture]:
    """Return the pictures that go with the statement of the problem."""
    plan = plan_with_most_samples(plans)
    is_1d = layout_for(plan).mesh.dimension == 1
    has_network = isinstance(plan, TrainedCase)
    pictures = []
    # A picture has a file name, a caption, and the function that draws it.
    if not is_1d:
        caption = "The mesh, and what is prescribed on its boundaries."
        pictures.append(Picture("domain", caption, domain))
    if has_network:
        caption = "One sample: its inputs and its solution. A vector is shown by its magnitude."
        pictures.append(Picture("sample", caption, partial(training_samples, 1)))
    # If no input varies, there are no samples, and the one solution has a chapter of its own.
    if plan.spec.time and plan.spec.distributions:
        sample_shows_times = has_network and is_1d  # as several curves in one panel
        if len(plan.spec.time.times) > 1 and not sample_shows_times:
            caption = "One sample's solution, at some of the saved times."
            pictures.append(Picture("snapshots", caption, trajectory.snapshots))
        caption = "Three samples' quantities and states, at every step."
        pictures.append(Picture("curves", caption, trajectory.curves))
    return pictures


def write_page(
    plans: list[Plan], record: StudyRecord, findings: Findings, question_topics: list[Topics]
) -> None:
    """Write the page into the results folder, where its figures must be already.

    `question_topics` are what the questions add to the statement of the problem. That statement
    is of the case with the most training samples.
    """
    plan = plan_with_most_samples(plans)
    runs = record["runs"]
    case_noun = "network" if trained_cases(plans) else "case"

    def base64_png(picture: Picture) -> str:
        content = (plan.root / "figures" / f"{picture.name}.png").read_bytes()
        return base64.b64encode(content).decode()

    chapters = [
        replace(chapter, blocks=blocks)
        for chapter in findings.chapters
        if (blocks := _trim_tables(chapter.blocks, len(runs)))
    ]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        record=record,
        plan=plan,
        case_noun=case_noun,
        problem=describe(plan.spec, layout_for(plan), question_topics),
        introduction=introduction_pictures(plans),
        norms=sorted({run["spec"]["evaluation"].get("norm", "nodal l2") for run in runs}),
        findings=findings,
        chapters=[*chapters, _provenance_chapter(record)],
        type_name=lambda block: type(block).__name__,
        display=lambda table: display(
            replace(table, headings=findings.headings | dict(table.headings))
        ),
        base64_png=base64_png,
    )
    write_text(plan.root / "report.html", page)


def _trim_tables(blocks: list[Block], run_count: int) -> list[Block]:
    """Leave out empty tables, and the columns that only identify runs to programs."""
    hidden = {"run", "runs"}  # the long names of MLflow's runs, which the table of hashes lists
    if run_count == 1:
        hidden.add("number")
    trimmed: list[Block] = []
    for block in blocks:
        if isinstance(block, Folded):
            trimmed.append(replace(block, blocks=_trim_tables(block.blocks, run_count)))
        elif not isinstance(block, Table):
            trimmed.append(block)
        elif block.rows:
            names = [name for name in columns(block) if name not in hidden]
            rows = [{name: row.get(name) for name in names} for row in block.rows]
            trimmed.append(replace(block, rows=rows, first_columns=()))
    return trimmed


def _provenance_chapter(record: StudyRecord) -> Chapter:
    """Return the chapter with the study's full settings, its environment and its hashes."""
    runs = record["runs"]
    hashes = [
        {"run": run["name"], "spec": run["spec_fingerprint"]}
        | {name: run["hashes"].get(name) for name in ("mesh", "data_train", "data_test", "weights")}
        for run in runs
    ]
    settings = _field_rows([run["spec"] for run in runs])
    environment = _field_rows([run["provenance"] for run in runs])
    tables = (  # They have no names, because they are not written to files.
        Table("", "Settings", "The resolved spec.", settings),
        Table("", "Environment", "Where the study was made.", environment),
        Table("", "Hashes", "Of the resolved spec and of each stored result.", hashes),
    )
    blocks: list[Block] = [Folded(f"Table: {table.title}", [table]) for table in tables]
    return Chapter("provenance", "How was this made?", blocks)


def _field_rows(nested_dicts: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a row for each dotted name in these dicts, with the values that it takes in them."""
    values = distinct_values(nested_dicts)
    return [{"field": name, "value": value} for name, value in values.items()]
