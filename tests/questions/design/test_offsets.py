"""A design is the same at any offset and in any unit of the state."""

import numpy as np
import pytest
from helpers import write_spec

from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.questions.design.optimizers.status import Status
from reprolab.questions.design.optimum.offsets import has_arbitrary_zero
from reprolab.questions.design.optimum.result import read
from reprolab.questions.design.section import Design
from reprolab.study.loading import load_study

pytestmark = pytest.mark.xdist_group("design")


def rod(goal, is_random=False, offset=0, unit=1):
    """A heated rod. Without random inputs its end is cooled, and no Dirichlet value is given."""
    cooled = {"flux": {"left": f"-50*(u - {offset})"}}
    end = {"dirichlet": {"left": offset}} if is_random else cooled
    load = {"q": {"kind": "normal", "mean": 1, "std": 0.2}} if is_random else {}

    def placed(text):
        return text.replace("T0", str(offset)).replace("UNIT", str(unit))

    return {
        "geometry": {"kind": "grid", "cells": [6]},
        "inputs": {"k": {"kind": "design", "low": 0.05, "high": 9, "blocks": [3]}} | load,
        "problem": {
            "diffusivity": "k",
            "source": f"{unit}*{'q' if is_random else 1}",
            **end,
        },
        "network": {"kind": "none"},
        "evaluation": {
            "quantities": {"tip": {"kind": "point", "at": [1]}, "cost": {"integrand": "k"}},
            "mesh_error_samples": 0,
        },
        "design": {"minimize": placed(goal[0]), "subject_to": list(map(placed, goal[1:]))},
    }


def optimum(folder, spec):
    study = load_study(write_spec(folder / "spec.yaml", spec))
    job = run_phases(study, folder / "results", ("data", "train", "optimize"), Workers(1))
    return read(job.plans[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "goal, is_random",
    [
        (["tip + UNIT*cost"], False),
        (["cost", "tip <= T0 + 0.4*UNIT"], False),
        (["cost", "(tip - T0 - 0.4*UNIT)^2 <= (0.1*UNIT)^2"], False),
        (["mean(tip) + 2*std(tip) + UNIT*cost"], True),
        (["cost", "cvar(tip, 0.8) <= T0 + 0.4*UNIT"], True),
    ],
)
def test_kelvin_and_millimetres_give_the_same_design(tmp_path, goal, is_random):
    def summary(offset, unit):
        found = optimum(tmp_path, rod(goal, is_random, offset, unit))
        assert found.best.status == Status.CONVERGED
        functions = [found.best.objective, *found.best.constraints.values()]
        numbers = [one.value for one in found.variables.values()]
        numbers += [one.half / one.scale for one in functions]
        return numbers, found.solves, (found.fresh, found.active, found.is_sparse)

    numbers, solves, flags = summary(0, 1)
    for shifted in (summary(300, 1), summary(0, 1000)):
        assert shifted == (pytest.approx(numbers, rel=1e-4), pytest.approx(solves, rel=0.1), flags)


def test_an_optimum_in_kelvin_is_as_accurate_as_its_tolerance(tmp_path):
    """The tip is at T0 + 1/50 + sum(c/k), so each k is the root of 3c at the optimum."""
    found = optimum(tmp_path, rod(["tip + cost"], offset=300))
    least = 1 / 50 + 2 * np.sqrt(np.array([5, 3, 1]) / 18 / 3).sum()
    assert found.best.objective.value - 300 == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(
    "integrand, objective, expected",
    [
        ("u", "heat + 1", True),
        ("k*u", "heat/cost", True),
        ("u", "max(heat, tip)", True),
        ("exp(u)", "log(heat)", True),
        ("k", "-2*heat", True),
        ("u", "(tip - 300)^2", False),
        ("k*(u - 300)^2", "sqrt(heat) + 1e-6", False),
        ("max(u - 350, 0)", "heat", False),
        ("k*u_x", "heat", False),
        ("u", "std(tip)", False),
    ],
)
def test_which_objectives_have_an_arbitrary_zero(tmp_path, integrand, objective, expected):
    path = write_spec(tmp_path / "spec.yaml", rod([objective]))
    (case,) = load_study(path, [f"evaluation.quantities.heat={{integrand: '{integrand}'}}"]).cases
    assert has_arbitrary_zero(case.spec.section(Design).goal, case.spec).tolist() == [expected]
