"""What a run ends by printing: each study's verdict, and where the rest is."""

import textwrap
from pathlib import Path

import pandas as pd

_MOST_ROWS = 12  # of an answer that is printed unasked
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


def summary(roots: list[Path], details: bool = False) -> str:
    parts = []
    for root in roots:
        text = (root / "tables" / "verdict.txt").read_text(encoding="utf-8")
        sentences = filter(None, (text if details else text.partition("\n\n")[0]).splitlines())
        parts.append(f"\n{root.name}")
        parts += [
            textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  ")
            for sentence in sentences
        ]
        for path in (root / "posterior.csv", root / "propagation.csv"):
            rows = pd.read_csv(path, keep_default_na=False) if path.exists() else pd.DataFrame()
            if len(rows) and (details or len(rows) <= _MOST_ROWS):
                shown = rows.drop(columns="run", errors="ignore")
                parts.append(shown.to_string(index=False, float_format="{:.6g}".format))
        if details:
            rows = pd.read_csv(root / "tables" / "headline.csv", dtype=str, keep_default_na=False)
            parts.append("Mean errors in percent; the control corrects the training mean:")
            parts.append(_aligned(rows.drop(columns="run")))
        parts.append(f"Report: {root / 'report.html'}")
    tables = "`reprolab tables` prints more. " * (not details)
    return "\n".join([*parts, f"\n{tables}`reprolab ui` compares the runs."])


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
