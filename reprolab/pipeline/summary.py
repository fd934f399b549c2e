"""What a run ends by printing: each study's verdict, and where the rest is."""

import csv
import textwrap
from pathlib import Path

from tabulate import tabulate

from reprolab.questions import questions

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
        parts.append(f"\n{root.name}")
        for sentence in filter(None, (text if details else text.partition("\n\n")[0]).splitlines()):
            parts.append(textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  "))
        for question in reversed(questions()):
            rows = _rows(root / f"{question.table}.csv") if question.is_printed else []
            if rows and (details or len(rows) <= _MOST_ROWS):
                parts.append(_aligned(rows, list(rows[0]), max(map(_digits, rows))))
        if details and (rows := _rows(root / "tables" / "headline.csv")):
            parts.append("Mean errors in percent; the control corrects the training mean:")
            names = [_HEADINGS.get(column, column) for column in rows[0]]
            names = ["(paper)" if name.startswith("paper_") else name for name in names]
            parts.append(_aligned(rows, names, digits=3))
        parts.append(f"Report: {root / 'report.html'}")
    more = "" if details else "`reprolab tables` prints more. "
    return "\n".join([*parts, f"\n{more}`reprolab ui` compares the runs."])


def _rows(path: Path) -> list[dict[str, str]]:
    lines = path.read_text(encoding="utf-8").splitlines(keepends=True) if path.exists() else []
    return [{key: row[key] for key in row if key != "run"} for row in csv.DictReader(lines)]


def _digits(row: dict[str, str]) -> int:
    """Enough to tell the ends of its interval apart, also beside a large offset."""
    low, high = (float(row.get(end) or 0) for end in ("low", "high"))
    return next(
        (count for count in range(6, 10) if f"{low:.{count - 1}g}" != f"{high:.{count - 1}g}"), 6
    )


def _aligned(rows: list[dict[str, str]], headings: list[str], digits: int) -> str:
    def short(cell: str) -> str:
        try:
            return cell if cell.isdecimal() else f"{float(cell):.{digits}g}"
        except ValueError:
            return cell.removeprefix("'")  # which keeps it from a spreadsheet

    cells = [list(map(short, row.values())) for row in rows]
    return str(tabulate(cells, headings, "plain", stralign="right", disable_numparse=True))
