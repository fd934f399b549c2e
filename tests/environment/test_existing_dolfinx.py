"""Installing beside a DOLFINx that is already there, and what a mixture of builds gets."""

import os
import subprocess
import sys

import pytest
from helpers import CHECKOUT, SMALL, run_cli, write_spec

from reprolab.commands.install import dependencies


def pretend_installed(site, name, installer):
    (folder := site / f"{name.replace('-', '_')}-0.11.0.dist-info").mkdir(parents=True)
    (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 0.11.0\n")
    (folder / "INSTALLER").write_text(installer)


@pytest.mark.parametrize(
    ("added", "original", "installer", "advice"),
    [
        ("dolfinx-solver-real", "fenics-dolfinx", "conda", "pip install --no-deps"),
        ("mpich", "fenics-dolfinx", "conda", "Make the environment again"),
        ("dolfinx-solver-real", "petsc4py", "pip", "pip uninstall petsc4py"),
    ],
)
def test_a_mixed_environment_gets_a_message(tmp_path, added, original, installer, advice):
    pretend_installed(tmp_path / "site", added, "pip")
    pretend_installed(tmp_path / "site", original, installer)
    script = "import sys, reprolab; reprolab.load_problem(sys.argv[1])"
    done = subprocess.run(
        [sys.executable, "-c", script, write_spec(tmp_path / "s.yaml", SMALL)],
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert f"ReprolabError: This environment mixes {added}" in done.stderr and advice in done.stderr


def test_the_install_command_keeps_the_solver_and_what_it_was_built_with(tmp_path, monkeypatch):
    commands = []
    done = subprocess.CompletedProcess([], 0)
    monkeypatch.setattr(subprocess, "run", lambda command: commands.append(command) or done)
    assert run_cli(tmp_path, "install", "fno").status == 0
    asked = " ".join(commands[0][4:])
    assert all(word in asked for word in ("mlflow", "neuraloperator", "mpi4py==", "numpy=="))
    assert not any(word in asked for word in ("dolfinx", "mpich", "pytest", "extra"))
    assert "neuraloperator" not in " ".join(dependencies([]))
    assert "unknown extra 'fn0'" in run_cli(tmp_path, "install", "fn0").err


def test_without_its_dependencies_the_command_line_says_how_to_get_them():
    def bare(*arguments):
        command = [sys.executable, "-S", "-m", "reprolab", *arguments]  # -S hides site-packages
        return subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True).stderr

    assert "Run `reprolab install`" in bare("check", "specs/quickstart.yaml")
    assert "This environment has no DOLFINx" in bare("install")
