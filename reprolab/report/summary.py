"""What a run ends by printing: each study's headline table, and where the rest is."""

import textwrap
from pathlib import Path

import pandas as pd

_HEADINGS = {
    "number": "#",
    "input_rank": "r_m",
    "output_rank": "r_u",
    "samples": "N",
    "nn_mean": "plain",
    "corrected_mean": "corrected",
    "mean_corrected_mean": "control",
    "design_nn": "design",
    "design_corrected": "design corr.",
}


def summary(roots: list[Path]) -> str:
    parts = []
    for root in roots:
        sentences = (root / "tables" / "verdict.txt").read_text(encoding="utf-8").splitlines()
        parts += [f"\n{root.name}:"] + [
            textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  ")
            for sentence in sentences
        ]
        rows = pd.read_csv(root / "tables" / "headline.csv", dtype=str, keep_default_na=False)
        parts.append(
            f"\n{root.name}: mean errors in percent; the control corrects the training "
            f"mean\n{_aligned(rows.drop(columns='run'))}\n"
        )
        if (statistics := root / "propagation.csv").exists() and len(
            found := pd.read_csv(statistics, keep_default_na=False)
        ):
            shown = found.drop(columns="run", errors="ignore")
            parts.append(
                shown.to_string(index=False, max_rows=40, float_format="{:.6g}".format) + "\n"
            )
        parts.append(
            f"Tables, figures and provenance: {root / 'report.html'} and the files beside it."
        )
    return "\n".join([*parts, "\nBrowse and compare the runs with `reprolab ui`."])


def _aligned(rows: pd.DataFrame) -> str:
    headings = [
        "(paper)" if column.startswith("paper_") else _HEADINGS.get(column, column)
        for column in rows
    ]
    return str(rows.map(_short).to_string(index=False, header=headings))


def _short(cell: str) -> str:
    try:
        return cell if cell.isdecimal() else f"{float(cell):.3g}"
    except ValueError:
        return cell
