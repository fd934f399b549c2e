"""report.html: one page that needs no other file and no network."""

import base64
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from reprolab.base.files import write_text
from reprolab.report import formats
from reprolab.report.description import describe
from reprolab.report.figures import trajectory
from reprolab.report.figures.domain import domain
from reprolab.report.figures.samples import samples
from reprolab.report.findings import Block, Chapter, Findings, Folded, Picture, Table
from reprolab.spec.model import distinct_values
from reprolab.study.models import layout_for
from reprolab.study.plan import Learned, Plan, largest
from reprolab.study.record import Record

_HEADINGS = {
    "number": "Network",
    "run": "MLflow run",
    "low": "95% from",
    "high": "95% to",
    "seconds": "Time (s)",
}


def introduction(plans: list[Plan]) -> list[Picture]:
    """The figures beside the statement of the problem."""
    shown, pictures = largest(plans), []
    if layout_for(shown).mesh.dimension > 1:
        caption = "The mesh, and what is prescribed on its boundaries."
        pictures.append(Picture("domain", caption, domain))
    if isinstance(shown, Learned):
        caption = "One sample: its inputs and its solution. A vector shows its length."
        pictures.append(Picture("sample", caption, partial(samples, 1)))
    if shown.spec.time:
        if len(shown.spec.time.times) > 1 and (
            layout_for(shown).mesh.dimension > 1 or not isinstance(shown, Learned)
        ):
            caption = "One sample's solution, at some of the saved times."
            pictures.append(Picture("snapshots", caption, trajectory.snapshots))
        caption = "Three samples' quantities and states, at every step."
        pictures.append(Picture("curves", caption, trajectory.curves))
    return pictures


def write_page(
    plans: list[Plan], record: Record, found: Findings, described: list[dict[str, list[str]]]
) -> None:
    """`described` holds what the questions add to the statement of the problem."""
    shown, runs, headings = largest(plans), record["runs"], _HEADINGS | found.headings

    def heading(column: str) -> str:
        plain = column if "." in column else column.replace("_", " ").capitalize()
        return headings.get(column, plain)

    def image(picture: Picture) -> str:
        content = (shown.root / "figures" / f"{picture.name}.png").read_bytes()
        return base64.b64encode(content).decode()

    chapters = [
        replace(chapter, blocks=blocks)
        for chapter in found.chapters
        if (blocks := _for_reading(chapter.blocks, len(runs)))
    ]
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    )
    page = template.render(
        record=record,
        problem=describe(shown.spec, layout_for(shown), described),
        shown=shown,
        introduction=introduction(plans),
        norms=sorted({run["spec"]["evaluation"].get("norm", "nodal l2") for run in runs}),
        found=found,
        chapters=[*chapters, _provenance(record)],
        kind=lambda block: type(block).__name__,
        formats=formats,
        heading=heading,
        image=image,
    )
    write_text(shown.root / "report.html", page)


def _for_reading(blocks: list[Block], networks: int) -> list[Block]:
    """Without empty tables. The hashes' table names each run, and one network needs no number."""
    unread = {"run", "runs", "number"} if networks == 1 else {"run", "runs"}
    kept: list[Block] = []
    for block in blocks:
        if isinstance(block, Table):
            found = formats.columns(block)
            names = [name for name in found if name not in unread]
            rows = [{name: row.get(name) for name in names} for row in block.rows]
            kept += [replace(block, rows=rows, first_columns=())] if rows else []
        elif isinstance(block, Folded):
            kept.append(replace(block, blocks=_for_reading(block.blocks, networks)))
        else:
            kept.append(block)
    return kept


def _provenance(record: Record) -> Chapter:
    def listing(title: str, caption: str, nested: list[dict[str, Any]]) -> Table:
        rows = [{"field": name, "value": value} for name, value in distinct_values(nested).items()]
        return Table("", title, caption, rows)

    runs = record["runs"]
    hashes = [
        {"run": run["name"], "spec": run["spec_fingerprint"]}
        | {name: run["hashes"].get(name) for name in ("mesh", "data_train", "data_test", "weights")}
        for run in runs
    ]
    tables = (
        listing("Settings", "The resolved spec.", [run["spec"] for run in runs]),
        listing("Environment", "Where the study was made.", [run["provenance"] for run in runs]),
        Table("", "Hashes", "Of the resolved spec and of each stored result.", hashes),
    )
    folded: list[Block] = [Folded(f"Table: {table.title}", [table]) for table in tables]
    return Chapter("provenance", "How was this made?", folded)
