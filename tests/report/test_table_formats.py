"""How a table is displayed in Markdown, LaTeX and the terminal, while its CSV file keeps all."""

from dataclasses import replace

import pytest

from reprolab.report.display import display
from reprolab.report.findings import Column, Table
from reprolab.report.formats import table_files, to_csv, to_markdown, to_plain_text
from reprolab.report.latex_text import escape, number

ERRORS = Table(
    "errors",
    "Errors",
    "On 64 samples.",
    [
        {"number": 1, "prior.gamma": 0.1, "nn_mean": 6.12345, "paper": 6.07, "x": 1, "run": "a"},
        {"number": 2, "prior.gamma": 0.2, "nn_mean": 2.5e-7, "paper": None, "x": 2, "run": "b"},
    ],
    digits=3,
    headings={
        "nn_mean": Column("ours", "Mean error (%)"),
        "paper": Column("paper", "Mean error (%)", published=True),
    },
    shown=("number", "nn_mean", "paper", "absent"),
)


def test_readers_see_the_chosen_columns_and_the_csv_file_has_all():
    assert to_csv(ERRORS).splitlines()[:2] == [
        "number,prior.gamma,nn_mean,paper,x,run",
        "1,0.1,6.12345,6.07,1,a",
    ]
    assert to_plain_text(ERRORS, 100).splitlines() == [
        "             Mean error (%)",
        "             --------------",
        "      Prior",
        "Case  gamma     ours  paper",
        "   1    0.1     6.12   6.07",
        "   2    0.2  2.5e-07",
    ]


def test_published_values_are_marked_and_explained():
    assert "*6.07*" in to_markdown(ERRORS) and "Mean error (%): paper" in to_markdown(ERRORS)
    files = table_files(ERRORS, "my study")
    assert r"6.12 & \textit{6.07}" in files["errors.tex"]
    assert r"\label{tab:my-study-errors}" in files["tables/errors-float.tex"]
    for name in ("errors.md", "tables/errors-float.tex"):
        assert "quoted from the paper" in files[name]
    assert "quoted" not in to_markdown(replace(ERRORS, rows=ERRORS.rows[1:]))


def test_a_narrow_interval_gets_the_digits_that_tell_its_ends_apart():
    kelvin = {"value": 300.01234, "low": 300.01012, "high": 300.01456}
    exact = {"value": 1 / 3, "low": 1 / 3, "high": 1 / 3 + 1e-16}
    assert display(Table("", "", "", [kelvin, exact])).rows == [
        ("300.0123", "300.0101", "300.0146"),
        ("0.3333", "0.3333", "0.3333"),
    ]


def test_a_wide_table_is_split_into_panels_that_lose_no_cell_and_repeat_the_labels():
    rows = [
        {"name": name} | {f"c{i}": start + i + 0.5 for i in range(30)}
        for name, start in (("first", 100), ("second", 200))
    ]
    text = to_plain_text(Table("", "", "", rows), 60)
    assert max(map(len, text.splitlines())) <= 60
    for row in rows:
        lines = [line.split()[1:] for line in text.splitlines() if line.startswith(row["name"])]
        assert [float(cell) for line in lines for cell in line] == list(row.values())[1:]


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("1e-05", r"$1{\times}10^{-5}$"),
        ("-2.5e+12", r"$-2.5{\times}10^{12}$"),
        ("-0.5", "$-0.5$"),
        ("-inf", r"$-\infty$"),
        ("12.5", "12.5"),
        ("", ""),
    ],
)
def test_numbers_are_set_as_mathematics(text, latex):
    assert number(text) == latex


def test_latex_shows_accents_symbols_and_numbers_within_text():
    assert escape("Wärme ≤ 1e-05 µm²") == (
        r"W\"{a}rme ${\leq}$ $1{\times}10^{-5}$ {$\mu$}m\textsuperscript{2}"
    )
    assert escape("热") == "{[U+70ED]}"
