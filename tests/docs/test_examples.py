"""The examples of the README, the tutorials and the guides run, and give what their pages say."""

import re
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pytest
from helpers import CHECKOUT, SPECS, run_cli, write_spec
from manual_pages import DOCS, code_blocks, follow, page_id

import reprolab

pytestmark = pytest.mark.slow

PAGES_WITH_EXAMPLES = [
    page
    for page in sorted([*DOCS.glob("tutorials/*.md"), *DOCS.glob("guides/*.md")])
    if any(language in ("console", "python") for language, _, _ in code_blocks(page))
]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    mlflow.set_tracking_uri(None)  # A page may have chosen a store.


def table(study, name):
    return reprolab.load_study(f"results/{study}").tables[name]


def statistic(study, quantity, name):
    rows = table(study, "propagation")
    return rows[(rows["quantity"] == quantity) & (rows["statistic"] == name)].iloc[0]


def check_first_study(session):
    errors = table("plate", "accuracy").iloc[0]
    assert 1 < errors["nn_mean"] < 10 and errors["corrected_mean"] < errors["nn_mean"] / 10
    assert session.variables["prediction"].shape == (3, 561)


def check_bracket(session):
    mean = statistic("bracket", "peak", "mean")
    assert 0 < mean["total_low"] < mean["low"] < mean["high"] < mean["total_high"] < 235


def check_measurements(session):
    assert list(session.variables["posterior"]["mean"]) == pytest.approx([1.2, 0.15], rel=0.05)
    assert "cannot fit" in " ".join(session.output.split())


def check_problems(session):
    assert session.variables["displacement"][:, 0].max() == pytest.approx(100 * 100 / 210e3)
    assert session.variables["flow"]["pressure"].max() == pytest.approx(8 * 0.01 * 4)


def check_design(session):
    assert table("strip", "design")["value"].iloc[0] == pytest.approx(8000 / (20 * 200), rel=1e-5)
    assert statistic("rod", "tip", "mean")["value"] == pytest.approx(2, rel=0.01)
    assert statistic("rod", "tip", "std")["value"] == pytest.approx(0.25, rel=0.05)


def check_predict(session):
    names = session.variables
    assert np.abs(names["converged"].u - names["u"]).max() < 1e-7
    assert names["inputs"].grad.shape == (16, 169)


def check_python(session):
    names = session.variables
    assert names["u"].shape == (4, 169) and names["errors"][4] < names["errors"][2]
    assert names["last"].tables["accuracy"]["nn_mean"].item() == names["errors"][4]


CHECK_OF_PAGE = {
    "tutorials/first-study": check_first_study,
    "tutorials/bracket": check_bracket,
    "tutorials/measurements": check_measurements,
    "guides/problems": check_problems,
    "guides/design": check_design,
    "guides/predict": check_predict,
    "guides/python": check_python,
}


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES, ids=page_id)
def test_a_page_can_be_followed_from_top_to_bottom(page):
    session = follow(page)
    if check := CHECK_OF_PAGE.get(page_id(page)):
        check(session)


def test_every_check_belongs_to_a_page():
    assert CHECK_OF_PAGE.keys() <= set(map(page_id, PAGES_WITH_EXAMPLES))


def test_the_readmes_spec_gives_its_errors_and_then_its_statistics():
    readme = CHECKOUT / "README.md"
    spec, addition = (text for language, _, text in code_blocks(readme) if language == "yaml")
    assert (SPECS / "heat.yaml").read_text().endswith(spec)
    shutil.copy(SPECS / "heat.yaml", ".")
    assert run_cli(".", "run", "heat.yaml").status == 0
    errors = table("heat", "accuracy").iloc[0]
    stated = re.findall(r"^\| The .*prediction.* \| ([\d.]+)% \|$", readme.read_text(), re.M)
    # Another processor rounds differently, and training amplifies that.
    assert errors["nn_mean"] == pytest.approx(float(stated[0]), rel=0.15)
    assert errors["corrected_mean"] == pytest.approx(float(stated[1]), rel=0.5)

    write_spec(Path("heat.yaml"), spec + addition)
    assert run_cli(".", "run", "heat.yaml").status == 0
    assert statistic("heat", "corner", "q0.95")["low"] > statistic("heat", "corner", "mean")["high"]
