"""The report shows tables 1 to 3 of Jha (CMAME 419, 2024) for that paper's examples, and no other.

The runs come from the committed records of both examples, so nothing is computed. The published
numbers in the assertions are typed from the paper.
"""

import pytest
from helpers import CHECKOUT

from reprolab.questions import findings_of
from reprolab.report.display import display
from reprolab.report.findings import Table
from reprolab.study.records.record import read_record, runs_of


def committed_record(example):
    return read_record(CHECKOUT / "records" / f"{example}.json")


def numbered_tables(record):
    tables = findings_of(runs_of(record)).tables
    return {table.title[:7]: table for table in tables if table.title.startswith("Table ")}


def cells(table, row):
    return {column.full_heading: column.cells[row] for column in display(table).columns}


@pytest.mark.parametrize(
    ("example", "titles"), [("square", ["Table 1"]), ("topology", ["Table 2", "Table 3"])]
)
def test_the_tables_open_the_first_chapter_unfolded(example, titles):
    chapter = findings_of(runs_of(committed_record(example))).chapters[0]
    tables = chapter.blocks[: len(titles)]
    assert [table.title[:7] for table in tables] == titles
    assert all(isinstance(table, Table) and table.never_folded for table in tables)
    assert all(len(table.rows) == 20 for table in tables)


@pytest.mark.parametrize(
    ("example", "title", "group", "heading", "metric", "published"),
    [
        ("square", "Table 1", "Plain error", "max", "nn_max", 29.05746),
        ("square", "Table 1", "Corrected error", "mean", "corrected_mean", 0.07290),
        ("topology", "Table 2", "Plain error", "min", "nn_min", 9.15900),
        ("topology", "Table 3", "Minimizer error", "plain", "design_nn", 80.76804),
        ("topology", "Table 3", "Solution error", "corrected", "state_corrected", 0.63044),
    ],
)
def test_network_6_has_our_error_beside_the_published_one(
    example, title, group, heading, metric, published
):
    record = committed_record(example)
    table = numbered_tables(record)[title]
    row = cells(table, 5)
    ours = record["runs"][5]["metrics"][metric]
    assert row["Number"] == "6"
    assert float(row[f"{group} (%), ours: {heading}"]) == pytest.approx(ours, rel=5e-3)
    assert float(row[f"{group} (%), published: {heading}"]) == pytest.approx(published, rel=5e-3)
    assert all(col.published == ("published" in col.group) for col in display(table).columns)


def test_a_part_of_the_sweep_keeps_the_papers_numbers():
    record = committed_record("square")
    record["runs"] = [record["runs"][index] | {"number": n} for n, index in ((1, 4), (2, 19))]
    row = cells(numbered_tables(record)["Table 1"], 1)
    assert (row["Number in the paper"], row["Our network"]) == ("20", "2")


@pytest.mark.parametrize(
    ("section", "change"),
    [
        ("prior", {"gamma": 0.1}),
        ("network", {"input_rank": 7}),
        ("evaluation", {"norm": "L2"}),
        ("optimizer", {"residual_weight": 1}),
    ],
)
def test_another_study_does_not_claim_their_names(section, change):
    record = committed_record("topology")
    for run in record["runs"]:
        run["spec"][section] |= change
    assert not numbered_tables(record)


def test_the_topology_summary_states_the_optimization_and_that_it_did_not_converge():
    summary = findings_of(runs_of(committed_record("topology"))).summaries[0]
    question = " ".join(summary.question)
    for part in ("diffusivity field m", "minimizes the compliance", "is 0.4", "0.001 and 1"):
        assert part in question
    assert "compliance of 0.0344" in summary.answer[0]
    assert "limit of 100 iterations before it converged" in summary.trust[0]
