"""Studies run under real DVC, with reprolab installed from a wheel outside the checkout.

A lab is a user's project folder, made by `reprolab init`. Its pipeline has a stage for each phase
of a study: plan, data, train, the analyses, and report. The study here solves a nonlinear diffusion
equation on a rod, and its spec (the settings file) names a mesh file and a Python weak form.
"""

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

STUDY = "o'brien $(é) <b>"  # a name that would break unquoted shell commands or HTML
SPEC = """\
geometry: {kind: file, path: ../rod.msh}
problem: {kind: python, path: rod.py, dirichlet: {everywhere: 0}}
prior: {gamma: 0.08, delta: 2, transform: exp(w)}
data: {samples: 160}
network: {kind: linear, input_rank: 8, output_rank: 6}
optimizer: {steps: 40}
"""
ROD_FORM = """\
from ufl import grad, inner
def residual(u, v, m, domain):
    return (m * inner(grad(u), grad(v)) + (u**3 - 1) * v) * domain.dx()
"""


def rod_mesh(cells):
    """Return the text of a Gmsh file of the unit interval."""
    nodes = "".join(f"{i + 1} {i / cells} 0 0\n" for i in range(cells + 1))
    lines = "".join(f"{i + 1} 1 2 1 1 {i + 1} {i + 2}\n" for i in range(cells))
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{cells + 1}\n{nodes}$EndNodes\n"
        f"$Elements\n{cells}\n{lines}$EndElements\n"
    )


class Lab:
    """A lab in `folder`, whose commands use the reprolab that is unpacked in `site`."""

    def __init__(self, folder, site):
        self.folder = folder
        self.site = site
        self.results = folder / "results" / STUDY
        self.environment = os.environ | {"PYTHONPATH": str(site)}

    def run(self, *command):
        """Run a command that must succeed, and return its output."""
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def repro(self, *targets):
        """Run `dvc repro`, and return the stages that ran besides plan, which always does."""
        output = self.run("dvc", "repro", *targets)
        return set(re.findall(r"Running stage '(\w+)", output)) - {"plan"}

    def copy(self, folder):
        return Lab(
            shutil.copytree(self.folder, folder / "lab"),
            shutil.copytree(self.site, folder / "site"),
        )


@pytest.fixture(scope="module")
def committed_lab(tmp_path_factory):
    """Return a lab whose first `dvc repro` was killed while solving, and whose second finished."""
    folder = tmp_path_factory.mktemp("dvc")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder],
        cwd=CHECKOUT,
        check=True,
    )
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    (folder / "my lab").mkdir()
    lab = Lab(folder / "my lab", folder / "site")
    assert str(lab.site) in lab.run("python", "-c", "import reprolab; print(reprolab.__file__)")
    lab.run("reprolab", "init", ".")
    assert "valid" in lab.run("reprolab", "check", "specs/example.yaml")
    write_spec(lab.folder / "specs" / f"{STUDY}.yaml", SPEC)
    write_spec(lab.folder / "params.yaml", {"studies": [STUDY]})
    (lab.folder / "specs" / "rod.py").write_text(ROD_FORM)
    (lab.folder / "rod.msh").write_text(rod_mesh(40))

    first_repro = subprocess.Popen(
        ["dvc", "repro"], cwd=lab.folder, env=lab.environment, start_new_session=True
    )
    wait_for(lambda: any(lab.results.glob("data/*/t*.npz")) or first_repro.poll() is not None)
    os.killpg(first_repro.pid, signal.SIGKILL)
    first_repro.wait()
    lab.files_before_resuming = stamps(lab.results)  # their metadata, with their timings
    lab.output = lab.run("dvc", "repro")
    lab.run("git", "add", "--all")
    lab.run("git", "commit", "--message", "Run the study")
    return lab


@pytest.mark.slow
def test_a_killed_repro_resumes_and_ends_by_printing_the_verdict(committed_lab):
    assert "'data@" in committed_lab.output and len(committed_lab.files_before_resuming) > 1
    assert committed_lab.files_before_resuming.items() <= stamps(committed_lab.results).items()
    assert (
        "plain prediction's error" in committed_lab.output.split("'summary'")[1]
        and "report.html" in committed_lab.output
    )
    page = (committed_lab.results / "report.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page
    assert not re.search(r"results/|mlflow\.db|mlruns", committed_lab.run("git", "ls-files"))


@pytest.mark.slow
def test_only_what_changed_runs_again(committed_lab, tmp_path):
    lab = committed_lab.copy(tmp_path)
    data_stage = f"data@{STUDY}"
    spec = lab.folder / "specs" / f"{STUDY}.yaml"
    package = lab.site / "reprolab"

    def edit(path, old, new):
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    # A comment, or an upgrade of reprolab that changes no result, reruns nothing.
    edit(spec, "data:", "# a comment\ndata:")
    edit(package / "fem" / "solvers" / "newton.py", "\n\n\ndef ", "\n\n\n# reworded\ndef ")
    solver_fields = package / "spec" / "sections" / "solver.py"
    edit(solver_fields, "    warm_start:", "    later: int = 3\n    warm_start:")
    (package / "fem" / "moved.py").write_text("MOVED = True")
    assert lab.repro() == set()

    # The optimizer's settings outdate the training, but not the data.
    edit(spec, "steps: 40", "steps: 50")
    assert lab.repro(data_stage) == set()
    assert "train@" in lab.run("dvc", "status")

    # The inputs' distribution, the weak form and the mesh each outdate the data.
    for change in (
        (spec, "gamma: 0.08", "gamma: 0.09"),
        (lab.folder / "specs" / "rod.py", "- 1", "- 2"),
        (lab.folder / "rod.msh", "\n2 0.025 ", "\n2 0.02 "),
    ):
        before = set(lab.results.glob("data/*/"))
        edit(*change)
        assert lab.repro(data_stage) == {"data"}
        assert before.isdisjoint(lab.results.glob("data/*/"))

    # So does an upgrade that declares a new revision of how the data is computed.
    edit(
        package / "study" / "revisions.py",
        "\nCHANGES = (",
        '\nCHANGES = (Change(99, "", ("data",)),',
    )
    assert lab.repro(data_stage) == {"data"}
    sample_files = stamps(lab.results, "data/*/*.npz")
    assert {metadata["revision"] for metadata in sample_files.values()} == {99}


@pytest.mark.slow
def test_a_clone_that_pulls_the_results_computes_nothing(committed_lab, tmp_path):
    committed_lab.run("dvc", "remote", "add", "--local", "--default", "store", tmp_path / "store")
    committed_lab.run("dvc", "push")
    committed_lab.run("git", "clone", ".", tmp_path / "clone")
    clone = Lab(tmp_path / "clone", committed_lab.site)
    clone.run("dvc", "remote", "add", "--local", "--default", "store", tmp_path / "store")
    clone.run("dvc", "pull")
    assert clone.repro() == set()
    table = clone.results / "accuracy.csv"
    assert table.read_text() == (committed_lab.results / "accuracy.csv").read_text()
    table.unlink()
    clone.run("reprolab", "tables")
    assert read_rows(table) == read_rows(committed_lab.results / "accuracy.csv")


@pytest.fixture(scope="module")
def lab_after_experiment(committed_lab, tmp_path_factory):
    """Return a copy of the lab in which `dvc exp run` has lowered the output rank from 6 to 2."""
    lab = committed_lab.copy(tmp_path_factory.mktemp("experiment"))
    (lab.folder / "specs" / f"{STUDY}.yaml").rename(lab.folder / "specs" / "base.yaml")
    write_spec(lab.folder / "specs" / f"{STUDY}.yaml", "extends: base.yaml\n")
    lab.run("git", "add", "--all")
    lab.run("dvc", "exp", "run", "-S", "specs/base.yaml:network.output_rank=2")
    return lab


@pytest.mark.slow
def test_dvc_shows_an_experiments_changes_of_parameters_metrics_and_plots(lab_after_experiment):
    lab = lab_after_experiment
    assert re.search(r"network.output_rank +6 +2", lab.run("dvc", "params", "diff"))
    assert re.search(r"nn_mean.best +[\d.]+ +[\d.]+ +\d", lab.run("dvc", "metrics", "diff"))
    lab.run("dvc", "plots", "diff")
    assert "corrected_mean" in (lab.folder / "dvc_plots" / "index.html").read_text()


@pytest.mark.slow
def test_mlflow_follows_files_that_dvc_restores(committed_lab, lab_after_experiment, monkeypatch):
    import mlflow

    lab = lab_after_experiment
    m = np.linspace(1, 2, 41)  # a diffusivity at the rod's nodes
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{lab.folder}/mlflow.db")
    versions = {"committed": committed_lab, "experiment": lab}
    predictions = {name: load_surrogate(each.results)(m) for name, each in versions.items()}
    lock_files = {name: (each.folder / "dvc.lock").read_text() for name, each in versions.items()}

    def check_out(version):
        (lab.folder / "dvc.lock").write_text(lock_files[version])
        lab.run("dvc", "checkout")

    def best_model_is(version):
        model = mlflow.pyfunc.load_model(f"models:/{STUDY}@best")
        return np.array_equal(model.predict(m, params={"correct": False}), predictions[version])

    assert best_model_is("experiment") and not best_model_is("committed")
    check_out("committed")
    with pytest.raises(ReprolabError, match="load the model again"):
        best_model_is("committed")
    assert best_model_is("committed")
    # In a lab from the first release, DVC restores the report from its run cache in this way.
    check_out("experiment")
    assert run_cli(lab.folder, "stage", "summary").status == 0 and best_model_is("experiment")


def test_the_checkouts_pipeline_is_the_generated_one():
    assert (CHECKOUT / "dvc.yaml").read_text() == dvc_yaml(["specs", "reprolab"])


@pytest.mark.slow
def test_no_file_is_written_for_an_analysis_that_was_not_requested(committed_lab):
    names = " ".join(path.name for path in (committed_lab.folder / "results").rglob("*"))
    assert "accuracy.csv" in names
    assert not re.search("design|minim|optim|propag|infer|poster", names)


@pytest.mark.slow
def test_deleted_results_are_made_again(committed_lab, tmp_path):
    lab = committed_lab.copy(tmp_path)
    shutil.rmtree(lab.results)
    assert "report" in lab.repro()
    assert results_of(lab.folder, STUDY) == results_of(committed_lab.folder, STUDY)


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
