"""One lab's life under real DVC, with reprolab installed from a wheel outside the checkout."""

import os
import re
import shutil
import signal
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from helpers import CHECKOUT, SMALL, read_rows, results_of, run_cli, stamps, wait_for, write_spec

from reprolab import ReprolabError, load_surrogate
from reprolab.pipeline.stages import dvc_yaml

pytestmark = pytest.mark.xdist_group("dvc")

NAME = "o'brien $(é) <b>"
SPEC = """\
geometry: {kind: file, path: ../rod.msh}
problem: {kind: python, path: rod.py, dirichlet: {everywhere: 0}}
prior: {gamma: 0.08, delta: 2, transform: exp(w)}
data: {samples: 160}
network: {kind: linear, input_rank: 8, output_rank: 6}
optimizer: {steps: 40}
"""
ROD = (
    "from ufl import grad, inner\ndef residual(u, v, m, domain):\n    return (m * inner(grad(u), "
    "grad(v)) + (u**3 - 1) * v) * domain.dx()\n"
)


def rod_mesh(cells):
    nodes = "".join(f"{i + 1} {i / cells} 0 0\n" for i in range(cells + 1))
    lines = "".join(f"{i + 1} 1 2 1 1 {i + 1} {i + 2}\n" for i in range(cells))
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{cells + 1}\n{nodes}$EndNodes\n"
        f"$Elements\n{cells}\n{lines}$EndElements\n"
    )


class Lab:
    def __init__(self, folder, site):
        self.folder, self.site = folder, site
        self.results = folder / "results" / NAME
        self.environment = os.environ | {"PYTHONPATH": str(site)}

    def __call__(self, *command):
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def stages_run(self, *targets):
        return set(re.findall(r"Running stage '(\w+)", self("dvc", "repro", *targets))) - {"plan"}

    def copy(self, folder):
        return Lab(
            shutil.copytree(self.folder, folder / "lab"),
            shutil.copytree(self.site, folder / "site"),
        )


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A lab whose first `dvc repro` was killed while solving, and whose second finished."""
    folder = tmp_path_factory.mktemp("dvc")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder],
        cwd=CHECKOUT,
        check=True,
    )
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    (folder / "my lab").mkdir()
    lab = Lab(folder / "my lab", folder / "site")
    assert str(lab.site) in lab("python", "-c", "import reprolab; print(reprolab.__file__)")
    lab("reprolab", "init", ".")
    assert "valid" in lab("reprolab", "check", "specs/example.yaml")
    write_spec(lab.folder / "specs" / f"{NAME}.yaml", SPEC)
    write_spec(lab.folder / "params.yaml", {"studies": [NAME]})
    (lab.folder / "specs" / "rod.py").write_text(ROD)
    (lab.folder / "rod.msh").write_text(rod_mesh(40))

    doomed = subprocess.Popen(
        ["dvc", "repro"], cwd=lab.folder, env=lab.environment, start_new_session=True
    )
    wait_for(lambda: any(lab.results.glob("data/*/t*.npz")) or doomed.poll() is not None)
    os.killpg(doomed.pid, signal.SIGKILL)
    doomed.wait()
    lab.survivors = stamps(lab.results)
    lab.output = lab("dvc", "repro")
    lab("git", "add", "--all")
    lab("git", "commit", "--message", "Run the study")
    return lab


@pytest.mark.slow
def test_a_killed_repro_resumes_and_ends_with_the_headline(built):
    assert "'data@" in built.output and len(built.survivors) > 1
    assert built.survivors.items() <= stamps(built.results).items()
    assert "after one" in built.output.split("'summary'")[1] and "report.html" in built.output
    page = (built.results / "report.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page
    assert not re.search(r"results/|mlflow\.db|mlruns", built("git", "ls-files"))


@pytest.mark.slow
def test_only_what_changed_runs_again(built, tmp_path):
    lab, data = built.copy(tmp_path), f"data@{NAME}"

    def edit(path, old, new):
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    spec, package = lab.folder / "specs" / f"{NAME}.yaml", lab.site / "reprolab"
    solver = package / "fem" / "solvers" / "newton.py"
    edit(spec, "data:", "# a comment\ndata:")
    edit(solver, "gets closer", "comes closer")
    edit(package / "spec" / "solver.py", "    warm_start:", "    later: int = 3\n    warm_start:")
    (package / "fem" / "moved.py").write_text("MOVED = True")
    assert lab.stages_run() == set()
    edit(spec, "steps: 40", "steps: 50")
    assert lab.stages_run(data) == set()
    assert "train@" in lab("dvc", "status")
    for change in (
        (spec, "gamma: 0.08", "gamma: 0.09"),
        (lab.folder / "specs" / "rod.py", "- 1", "- 2"),
        (lab.folder / "rod.msh", "\n2 0.025 ", "\n2 0.02 "),
    ):
        before = set(lab.results.glob("data/*/"))
        edit(*change)
        assert lab.stages_run(data) == {"data"}
        assert before.isdisjoint(lab.results.glob("data/*/"))
    edit(
        package / "study" / "revisions.py",
        "\nCHANGES = (",
        '\nCHANGES = (Change(99, "", ("data",)),',
    )
    assert lab.stages_run(data) == {"data"}
    assert {facts["revision"] for facts in stamps(lab.results, "data/*/*.npz").values()} == {99}


@pytest.mark.slow
def test_push_clone_and_pull_need_no_computing(built, tmp_path):
    built("dvc", "remote", "add", "--local", "--default", "store", tmp_path / "store")
    built("dvc", "push")
    built("git", "clone", ".", tmp_path / "clone")
    clone = Lab(tmp_path / "clone", built.site)
    clone("dvc", "remote", "add", "--local", "--default", "store", tmp_path / "store")
    clone("dvc", "pull")
    assert clone.stages_run() == set()
    table = clone.results / "accuracy.csv"
    assert table.read_text() == (built.results / "accuracy.csv").read_text()
    table.unlink()
    clone("reprolab", "tables")
    assert read_rows(table) == read_rows(built.results / "accuracy.csv")


@pytest.fixture(scope="module")
def experimented(built, tmp_path_factory):
    lab = built.copy(tmp_path_factory.mktemp("experiment"))
    (lab.folder / "specs" / f"{NAME}.yaml").rename(lab.folder / "specs" / "base.yaml")
    write_spec(lab.folder / "specs" / f"{NAME}.yaml", "extends: base.yaml\n")
    lab("git", "add", "--all")
    lab("dvc", "exp", "run", "-S", "specs/base.yaml:network.output_rank=2")
    return lab


@pytest.mark.slow
def test_experiments_metrics_and_plots(experimented):
    lab = experimented
    assert re.search(r"network.output_rank +6 +2", lab("dvc", "params", "diff"))
    assert re.search(r"nn_mean.best +[\d.]+ +[\d.]+ +\d", lab("dvc", "metrics", "diff"))
    lab("dvc", "plots", "diff")
    assert "corrected_mean" in (lab.folder / "dvc_plots" / "index.html").read_text()


@pytest.mark.slow
def test_mlflow_follows_files_that_dvc_restores(built, experimented, monkeypatch):
    import mlflow

    lab, m = experimented, np.linspace(1, 2, 41)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{lab.folder}/mlflow.db")
    first, second = (
        (load_surrogate(each.results)(m), (each.folder / "dvc.lock").read_text())
        for each in (built, lab)
    )

    def check_out(version):
        (lab.folder / "dvc.lock").write_text(version[1])
        lab("dvc", "checkout")

    def serves(version):
        model = mlflow.pyfunc.load_model(f"models:/{NAME}@best")
        return np.array_equal(model.predict(m, params={"correct": False}), version[0])

    assert serves(second) and not serves(first)
    check_out(first)
    with pytest.raises(ReprolabError, match="load the model again"):
        serves(first)
    assert serves(first)
    # In a lab from the first release, DVC restores the report from its run cache in this way.
    check_out(second)
    assert run_cli(lab.folder, "stage", "summary").status == 0 and serves(second)


def test_the_checkouts_pipeline_is_the_generated_one():
    assert (CHECKOUT / "dvc.yaml").read_text() == dvc_yaml(["specs", "reprolab"])


@pytest.mark.slow
def test_no_file_is_written_for_a_question_that_was_not_asked(built):
    names = " ".join(path.name for path in (built.folder / "results").rglob("*"))
    assert "accuracy.csv" in names and not re.search(
        "design|minim|optim|propag|infer|poster", names
    )


@pytest.mark.slow
def test_deleted_results_are_made_again(built, tmp_path):
    lab = built.copy(tmp_path)
    shutil.rmtree(lab.results)
    assert "report" in lab.stages_run()
    assert results_of(lab.folder, NAME) == results_of(built.folder, NAME)


def test_the_checkouts_pipeline_refuses_a_file_that_it_does_not_watch(tmp_path, monkeypatch):
    shutil.copy(CHECKOUT / "dvc.yaml", tmp_path)
    write_spec(tmp_path / "base.yaml", SMALL)
    write_spec(tmp_path / "specs" / "s.yaml", "extends: ../base.yaml")
    monkeypatch.setenv("DVC_STAGE", "plan@s")
    assert "uses base.yaml, which DVC does not watch" in run_cli(tmp_path, "stage", "plan").err


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "params.yaml").write_text("mine")
    assert "already has params.yaml" in run_cli(tmp_path, "init", ".").err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
