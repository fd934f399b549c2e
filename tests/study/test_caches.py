"""What a process keeps between tasks depends on its key alone, and lets the process end quietly."""

import subprocess
import sys

import pytest
from helpers import SMALL, write_spec

from reprolab.mesh import build_mesh
from reprolab.study.loading import load_study
from reprolab.study.models import model_for
from reprolab.study.plan import make_plans


def meshed_plans(folder, **sections):
    plans = make_plans(load_study(write_spec(folder / "s.yaml", SMALL | sections)), folder)
    for plan in plans:
        plan.mesh.write(*build_mesh(plan.spec.geometry).stored())
    return plans


def test_a_shared_model_holds_no_setting_of_the_case_that_built_it(tmp_path):
    first, second = map(model_for, meshed_plans(tmp_path, sweep={"network.input": ["w", "m"]}))
    assert first is second
    for settings, field in ((first.spec, "network"), (first.spec.data, "seed")):
        with pytest.raises(AttributeError):
            getattr(settings, field)


def test_a_cached_layout_that_python_never_frees_is_no_reported_leak(tmp_path):
    """The extra reference stands for a library that keeps one of our functions past its exit."""
    meshed_plans(tmp_path)
    script = """
import ctypes
from pathlib import Path
from reprolab.study import loading, models, plan
layout = models.layout_for(plan.make_plans(loading.load_study(Path("s.yaml")), Path())[0])
print(len(layout.centres))
ctypes.pythonapi.Py_IncRef(ctypes.py_object(models.layout_for))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.stdout, done.stderr) == (b"200\n", b"")
