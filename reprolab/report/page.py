"""Writes `report.html`, a single page that needs no other file and no internet connection.

The page opens with the warnings and each question's summary. It then states the problem, and shows
the questions' chapters. A *question* is an analysis such as accuracy or inference, and a `Plan` is
one case of the study. The `StudyRecord` lists the settings (the *spec*) and the hashes of every
finished case, or *run*. The page's template is `page.html`.
"""

import base64
from dataclasses import replace
from functools import partial
from pathlib import Path

import jinja2

from reprolab.base.files import write_text
from reprolab.report.description import Topics, describe
from reprolab.report.display import display, displayed_keys, full_caption, setting_in_words
from reprolab.report.figures import trajectory
from reprolab.report.figures.domain import domain
from reprolab.report.figures.samples import training_samples
from reprolab.report.figures.shapes import has_sampled_shapes, sampled_shapes
from reprolab.report.findings import Block, Findings, Folded, Picture, Table
from reprolab.report.provenance import provenance_chapter
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, plan_with_most_samples
from reprolab.study.records.record import REPORT_FILE, StudyRecord, runs_of
from reprolab.study.records.runs import best_run

_TEMPLATE = Path(__file__).with_name("page.html")
# A larger table is folded, so that it does not crowd the page.
_MAX_UNFOLDED_COLUMNS, _MAX_UNFOLDED_ROWS = 10, 16


def introduction_pictures(plans: list[Plan]) -> list[Picture]:
    """Return the pictures that go with the statement of the problem."""
    plan = plan_with_most_samples(plans)
    is_1d = layout_for(plan).mesh.dimension == 1
    has_network = plan.spec.has_network
    pictures = []
    # A picture has a file name, a caption, and the function that draws it.
    if not is_1d:
        mesh = "unmoved mesh" if plan.spec.geometry.morph else "mesh"
        caption = f"The {mesh}, and what is prescribed on its boundaries."
        pictures.append(Picture("domain", caption, domain))
    if not is_1d and has_sampled_shapes(plan):
        caption = "The shapes of some samples, against the unmoved body."
        pictures.append(Picture("shapes", caption, sampled_shapes))
    if has_network:
        caption = "One sample: its inputs and its solution."
        pictures.append(Picture("sample", caption, partial(training_samples, 1)))
    # If no input varies, there are no samples, and the one solution has a chapter of its own.
    if plan.spec.time and plan.spec.distributions:
        sample_shows_times = has_network and is_1d  # as several curves in one panel
        if len(plan.spec.time.times) > 1 and not sample_shows_times:
            caption = "One sample's solution, at some of the saved times."
            pictures.append(Picture("snapshots", caption, trajectory.snapshots))
        caption = (
            "The instantaneous values of the quantities, and the root mean square of the solution, "
            "at every time step for three samples. A quantity that is defined as a maximum, mean "
            "or integral over time is shown before that reduction."
        )
        pictures.append(Picture("curves", caption, trajectory.curves))
    return pictures


def described_plan(plans: list[Plan], record: StudyRecord) -> Plan:
    """Return the case that the page states: the best one for the problem that its figures show."""
    runs = runs_of(record)
    shown = runs[plan_with_most_samples(plans).number - 1]
    best = best_run(run for run in runs if run.problem_hash == shown.problem_hash)
    return plans[best.number - 1]


def write_page(
    plans: list[Plan], record: StudyRecord, findings: Findings, question_topics: list[Topics]
) -> Path:
    """Write the page into the results folder, with those of its figures that are there.

    `question_topics` are what the questions add to the statement of the problem. That statement
    is of the `described_plan`.
    """
    plan = described_plan(plans, record)

    def caption(table: Table) -> str:
        text = full_caption(table)
        for definition in findings.definitions:
            text = text.replace(definition, "")
        return " ".join(text.split())

    def png_file(picture: Picture) -> Path:
        return plan.root / "figures" / f"{picture.name}.png"

    def with_content(blocks: list[Block]) -> list[Block]:
        """Leave out empty tables, figures that an earlier release did not draw, and empty folds."""
        kept: list[Block] = []
        for block in blocks:
            match block:
                case Folded() if contents := with_content(block.blocks):
                    kept.append(replace(block, blocks=contents))
                case Table(rows=[_, *_]) | str():
                    kept.append(block)
                case Picture() if png_file(block).is_file():
                    kept.append(block)
        return kept

    chapters = [
        replace(chapter, blocks=blocks)
        for chapter in findings.chapters
        if (blocks := with_content(chapter.blocks))
    ]
    problem = describe(plan.spec, layout_for(plan), question_topics)
    if plan.labels:
        problem["Sweep"] = [
            f"The study has {len(plans)} cases, which differ in the settings of the table below. "
            f"The values above are those of number {plan.number}."
        ]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        record=record,
        findings=findings,
        problem=problem,
        introduction=with_content([*introduction_pictures(plans)]),
        cases=[_cases_table(plans)] if plan.labels else [],
        chapters=[*chapters, provenance_chapter(record)],
        type_name=lambda block: type(block).__name__,
        display=display,
        caption=caption,
        is_too_large=_is_too_large,
        base64_png=lambda picture: base64.b64encode(png_file(picture).read_bytes()).decode(),
    )
    write_text(plan.root / REPORT_FILE, page)
    return plan.root / REPORT_FILE


def _is_too_large(table: Table) -> bool:
    return not table.never_folded and (
        len(displayed_keys(table)) > _MAX_UNFOLDED_COLUMNS or len(table.rows) > _MAX_UNFOLDED_ROWS
    )


def _cases_table(plans: list[Plan]) -> Table:
    """List the swept settings of each case, to which the other tables refer by number."""
    headings = {key: setting_in_words(key) for plan in plans for key in plan.labels}
    if all(plan.spec.has_network for plan in plans):
        headings["number"] = "Network"
    rows = [{"number": plan.number, **plan.labels} for plan in plans]
    caption = "The findings and the other tables refer to the cases by these numbers."
    return Table("", "The cases of the sweep", caption, rows, digits=12, headings=headings)
