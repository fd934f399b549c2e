"""report.html: one page that needs no other file and no network."""

import base64
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from reprolab.base.files import write_text
from reprolab.report.figures import CAPTIONS
from reprolab.report.formats import Table
from reprolab.spec.model import distinct_values
from reprolab.study.record import Record


def write_page(root: Path, record: Record, tables: list[Table], verdict: list[str]) -> None:
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    )
    figures = {
        name: {"caption": caption, "data": base64.b64encode(path.read_bytes()).decode()}
        for name, caption in CAPTIONS.items()
        if (path := root / "figures" / f"{name}.png").exists()
    }
    hashes = [
        {
            "run": run["name"],
            "spec": run["spec_fingerprint"],
            **{
                name: run["hashes"][name] for name in ("mesh", "data_train", "data_test", "weights")
            },
        }
        for run in record["runs"]
    ]
    page = template.render(
        record=record,
        norms=sorted({run["spec"]["evaluation"].get("norm", "nodal l2") for run in record["runs"]}),
        verdict=verdict,
        tables={Path(table.name).name: table for table in tables},
        figures=figures,
        hashes=Table(
            "", "Hashes", "Of the resolved spec and of each stored result.", pd.DataFrame(hashes)
        ),
        settings=_listing(
            "Settings", "The resolved spec.", [run["spec"] for run in record["runs"]]
        ),
        environment=_listing(
            "Environment",
            "Where the networks were trained.",
            [run["provenance"] for run in record["runs"]],
        ),
    )
    write_text(root / "report.html", page)


def _listing(title: str, caption: str, nested: list[dict[str, Any]]) -> Table:
    return Table(
        "",
        title,
        caption,
        pd.DataFrame(distinct_values(nested).items(), columns=["field", "value"]),
    )
