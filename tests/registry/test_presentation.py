"""A study explains itself in MLflow: by descriptions, a view of its headline metrics, and a link.

A lab is a user's project folder. In `finished_lab`, the study "tiny" has trained two networks, on
40 and on 80 samples, and `lab` is a copy that a test may change.
"""

import json
import re
import shutil

import pytest
from helpers import free_port, read_rows, run_cli, wait_for
from mlflow_helpers import mlflow_runs, running_server
from tracking_checks import assert_is_presented

from reprolab.registry.descriptions import SUPERSEDED, escape
from reprolab.registry.links import VIEW_TAG, saved_view, study_link
from reprolab.registry.presentation import DESCRIPTION_TAG
from reprolab.registry.store import open_store
from reprolab.registry.user_notes import merge
from reprolab.study.records.record import read_record, write_record

pytestmark = pytest.mark.xdist_group("lab")

USERS_TEXT = (
    "1. a*b*c _d_ u**3 `e` [f](g) <b>h</b> <!-- i &amp; j | ~~k~~ $l$ \\m :smile: @n www.o.org "
    "http://p.org q... ![r](s) #t"
)


def experiment_tags(lab):
    with open_store(lab) as store:
        return store.client.get_experiment_by_name("tiny").tags


def test_descriptions_have_the_question_the_errors_with_units_and_the_meanings(finished_lab):
    assert_is_presented(finished_lab)
    of_study = experiment_tags(finished_lab)[DESCRIPTION_TAG]
    assert "**Question.**" in of_study and "Plain error (%)" in of_study
    of_run = {
        run.info.run_name: run.data.tags[DESCRIPTION_TAG] for run in mlflow_runs(finished_lab)
    }
    for row in read_rows(finished_lab / "results" / "tiny" / "accuracy.csv"):
        text, error = of_run[row["run"]], f"{float(row['corrected_mean']):.3g}"
        assert f"Corrected error: {error}% (`corrected_mean`)" in text and error in of_study
        assert "**Question.**" in text and "`design_previous` (%): Minimizer error" in text
        assert "posterior" not in text


def test_edits_survive_new_results_and_a_superseded_run_says_that_it_is(lab):
    first = next(run for run in mlflow_runs(lab) if run.data.tags["number"] == "1")
    tags = experiment_tags(lab)
    edited = tags[DESCRIPTION_TAG].replace("2 runs", "My two runs")
    view = json.dumps(json.loads(tags[VIEW_TAG]) | {"updatedAt": 1, "state": "{}"})
    with open_store(lab) as store:
        note = first.data.tags[DESCRIPTION_TAG] + "\n\nUsed in figure 3."
        store.client.set_tag(first.info.run_id, DESCRIPTION_TAG, note)
        store.client.set_experiment_tag(first.info.experiment_id, DESCRIPTION_TAG, edited)
        store.client.set_experiment_tag(first.info.experiment_id, VIEW_TAG, view)
    record_file = lab / "results" / "tiny" / "record.json"
    record = read_record(record_file)
    record["runs"][0] |= {"id": "again", "name": "01 again"}  # as recomputing it would
    record["runs"][0]["metrics"]["nn_mean"] = 12.5
    write_record(record_file, record)

    assert run_cli(lab, "tables").status == 0
    tags = experiment_tags(lab)
    users_part = edited.rpartition("\n<!--")[0]
    assert tags[DESCRIPTION_TAG].startswith(users_part) and tags[VIEW_TAG] == view
    assert "12.5 |" in tags[DESCRIPTION_TAG].removeprefix(users_part)
    (old,) = [run for run in mlflow_runs(lab) if run.info.run_id == first.info.run_id]
    note = old.data.tags[DESCRIPTION_TAG]
    assert note.startswith(SUPERSEDED) and note.endswith("Used in figure 3.")
    assert "Open the report" not in note


def test_a_users_notes_stay_around_our_text_and_an_edit_of_it_stays_whole():
    ours = merge("Mine.", ["old\n"], 2000)
    updated = merge(ours + "\nMore.", ["new\n"], 2000)
    assert updated.startswith("Mine.") and updated.endswith("More.")
    assert "new" in updated and "old" not in updated
    assert merge(updated, ["new\n"], 2000) == updated

    edited = updated.replace("new", "new, says Ada")
    assert merge(edited, ["new\n"], 2000) == edited
    twice = merge(merge(edited, ["second\n"], 2000), ["third\n"], 2000)
    assert "new, says Ada" in twice and "third" in twice and "second" not in twice


def test_a_long_description_is_cut_between_blocks_and_never_at_the_users_cost():
    blocks = [f"- item {number:03}\n" for number in range(300)]
    cut = merge("", blocks, 2000)
    assert 1400 < len(cut) < 1700 and re.search(r"item \d{3}\n\nMLflow limits", cut)
    assert merge(cut, blocks, 2000) == cut
    edited = cut.replace("item 001", "item one")
    assert merge(edited, blocks, 2000) == edited
    for length in (1000, 1900, 2000):
        merged = merge("x" * length, blocks, 2000)
        assert merged.startswith("x" * length) and len(merged) <= 2000


def test_a_column_is_wide_enough_for_an_exponent():
    view = json.loads(saved_view({"a": [0.1, 0], "b": [0.1, 1.2e-7]}, [], 2, 0))
    widths = json.loads(view["state"])["columnWidths"]
    assert widths["metrics.`b`"] > 2 * widths["metrics.`a`"]


def test_the_link_and_the_report_return_with_a_deleted_store(lab, monkeypatch):
    root = lab / "results" / "tiny"
    (lab / "mlflow.db").unlink()
    shutil.rmtree(lab / "mlruns")
    assert study_link(root) is None
    link = "http://127.0.0.1:5000/#/experiments/1/runs?workflowType=machine_learning&"
    assert link in run_cli(lab, "tables").out
    (report,) = lab.glob("mlruns/*/*/artifacts/report.html")
    assert report.read_bytes() == (root / "report.html").read_bytes()

    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://ada:secret@127.0.0.1:1/mlflow/")
    assert study_link(root).startswith("http://127.0.0.1:1/mlflow/#/experiments/")


@pytest.mark.slow
def test_in_a_browser_the_printed_link_shows_the_errors_and_leads_to_the_report(
    lab, tmp_path, browser_page
):
    port, page, printed = free_port(), browser_page, tmp_path / "printed.txt"
    page.context.set_default_timeout(120_000)
    expected = [run["metrics"] for run in read_record(lab / "results/tiny/record.json")["runs"]]
    run = mlflow_runs(lab)[0]
    with open_store(lab) as store:
        note = f"{escape(USERS_TEXT)}\n\n{run.data.tags[DESCRIPTION_TAG]}"
        store.client.set_tag(run.info.run_id, DESCRIPTION_TAG, note)

    def column(name):
        cells = [page.locator(f"[row-index='{n}'] [col-id='metrics.`{name}`']") for n in (0, 1)]
        return [float(cell.inner_text()) for cell in cells]

    with (
        printed.open("w") as out,
        running_server(["reprolab", "ui", "--port", str(port)], port, lab, out),
    ):
        page.goto(re.search(r"tiny: (\S+)", printed.read_text())[1])
        for name in ("nn_mean", "corrected_mean", "design_nn"):
            assert column(name) == pytest.approx([row[name] for row in expected], rel=1e-12)

        # An address with no options, as in MLflow's list of experiments, opens the same table.
        page.goto(f"http://127.0.0.1:{port}/#/experiments/{run.info.experiment_id}")
        page.reload()
        assert column("nn_mean") == pytest.approx([row["nn_mean"] for row in expected])

        page.get_by_role("link", name=run.info.run_name).click()
        paragraph = page.locator("p", has_text="a*b*c")
        assert paragraph.inner_text() == USERS_TEXT and paragraph.locator("*").count() == 0
        page.goto(page.get_by_role("link", name="Open the report").evaluate("link => link.href"))
        report = page.frame_locator("iframe").locator("body")
        wait_for(lambda: "corrected" in report.inner_text().lower(), pause=0.2)
        assert "tiny" in report.locator("h1").inner_text()
