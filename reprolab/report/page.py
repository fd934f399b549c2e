"""report.html: one page that needs no other file and no network."""

import base64
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from reprolab.base.files import write_text
from reprolab.report.description import describe
from reprolab.report.figures import CAPTIONS
from reprolab.report.formats import Table
from reprolab.report.headings import heading
from reprolab.report.verdict import Verdict
from reprolab.spec.model import distinct_values
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, largest
from reprolab.study.record import Record


def write_page(
    root: Path, plans: list[Plan], record: Record, tables: list[Table], verdict: Verdict
) -> None:
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    )
    figures = {
        name: {"caption": caption, "data": base64.b64encode(path.read_bytes()).decode()}
        for name, caption in CAPTIONS.items()
        if (path := root / "figures" / f"{name}.png").exists()
    }
    runs, shown = record["runs"], largest(plans)
    hashes = [
        {"run": run["name"], "spec": run["spec_fingerprint"]}
        | {name: run["hashes"][name] for name in ("mesh", "data_train", "data_test", "weights")}
        for run in runs
    ]
    page = template.render(
        record=record,
        problem=describe(shown.spec, layout_for(shown.spec, shown.mesh)),
        swept=list(shown.labels),
        shown=shown.number,
        is_stored=shown.spec.has_stored_solutions,
        norms=sorted({run["spec"]["evaluation"].get("norm", "nodal l2") for run in runs}),
        verdict=verdict,
        heading=heading,
        tables={
            Path(table.name).name: _for_reading(table, len(runs))
            for table in tables
            if len(table.rows)
        },
        figures=figures,
        provenance=[
            _listing("Settings", "The resolved spec.", [run["spec"] for run in runs]),
            _listing(
                "Environment",
                "Where the networks were trained.",
                [run["provenance"] for run in runs],
            ),
            Table(
                "",
                "Hashes",
                "Of the resolved spec and of each stored result.",
                pd.DataFrame(hashes),
            ),
        ],
    )
    write_text(root / "report.html", page)


def _for_reading(table: Table, networks: int) -> Table:
    """The hashes' table names each run, and one network needs no number."""
    unread = ["run", "runs", *["number"] * (networks == 1)]
    rows = table.frame.drop(columns=unread, errors="ignore")
    return replace(table, rows=rows, first_columns=())


def _listing(title: str, caption: str, nested: list[dict[str, Any]]) -> Table:
    rows = pd.DataFrame(distinct_values(nested).items(), columns=["field", "value"])
    return Table("", title, caption, rows)
