"""Tests that a design is the same at any offset and in any unit of the temperature.

A function has an *arbitrary zero* if an offset such as 300 K changes its value. The search's
tolerance then refers to the function's variation instead. A spec describes a study.
"""

import numpy as np
import pytest
from design_studies import converged_result, search_result
from helpers import write_spec

from reprolab.questions.design.optimum.arbitrary_zero import has_arbitrary_zero
from reprolab.questions.design.section import Design
from reprolab.study.loading import load_spec

pytestmark = pytest.mark.xdist_group("design")


def heated_rod(objective, *constraints, is_random=False, offset=0, unit=1):
    """Return the spec of a rod whose conductivity k is designed in three blocks.

    In the expressions, T0 stands for the `offset`, which is the temperature outside the left end,
    and UNIT for the `unit`. With a random source, that end is held at T0. Otherwise it is cooled by
    convection, so that no Dirichlet value gives the offset away.
    """
    inputs = {"k": {"kind": "design", "low": 0.05, "high": 9, "blocks": [3]}}
    if is_random:
        inputs["q"] = {"kind": "normal", "mean": 1, "std": 0.2}
        loads = {"source": f"{unit}*q", "dirichlet": {"left": offset}}
    else:
        loads = {"source": f"{unit}*1", "flux": {"left": f"-50*(u - {offset})"}}

    def substituted(text):
        return text.replace("T0", str(offset)).replace("UNIT", str(unit))

    return {
        "geometry": {"kind": "grid", "cells": [6]},
        "inputs": inputs,
        "problem": {"diffusivity": "k", **loads},
        "network": {"kind": "none"},
        "evaluation": {
            "quantities": {"tip": {"kind": "point", "at": [1]}, "cost": {"integrand": "k"}}
        },
        "design": {
            "minimize": substituted(objective),
            "subject_to": [substituted(text) for text in constraints],
        },
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "expressions, is_random",
    [
        (["tip + UNIT*cost"], False),
        (["cost", "tip <= T0 + 0.4*UNIT"], False),
        (["cost", "(tip - T0 - 0.4*UNIT)^2 <= (0.1*UNIT)^2"], False),
        (["mean(tip) + 2*std(tip) + UNIT*cost"], True),
        (["cost", "cvar(tip, 0.8) <= T0 + 0.4*UNIT"], True),
    ],
)
def test_an_offset_or_another_unit_gives_the_same_design(tmp_path, expressions, is_random):
    def summarize(offset, unit):
        spec = heated_rod(*expressions, is_random=is_random, offset=offset, unit=unit)
        result = converged_result(tmp_path, spec)
        functions = [result.best.objective, *result.best.constraints.values()]
        numbers = [variable.value for variable in result.variables.values()]
        numbers += [function.half_width / function.scale for function in functions]
        return numbers, result.solves, (result.fresh_samples, result.active, result.is_undersampled)

    numbers, solves, flags = summarize(offset=0, unit=1)
    expected = pytest.approx(numbers, rel=1e-4), pytest.approx(solves, rel=0.1), flags
    assert summarize(offset=300, unit=1) == expected
    assert summarize(offset=0, unit=1000) == expected


def test_an_optimum_in_kelvin_is_as_accurate_as_its_tolerance(tmp_path):
    """The tip is at T0 + 1/50 + sum(c/k), with c = (5, 3, 1)/18, and the cost is sum(k)/3."""
    result = search_result(tmp_path, heated_rod("tip + cost", offset=300))
    minimum = 1 / 50 + 2 * np.sqrt(np.array([5, 3, 1]) / 18 / 3).sum()
    assert result.best.objective.value - 300 == pytest.approx(minimum, rel=1e-4)


@pytest.mark.parametrize(
    "integrand_of_heat, objective, is_arbitrary",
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
def test_an_objective_is_classified_by_its_expression(
    tmp_path, integrand_of_heat, objective, is_arbitrary
):
    path = write_spec(tmp_path / "spec.yaml", heated_rod(objective))
    setting = f"evaluation.quantities.heat={{integrand: '{integrand_of_heat}'}}"
    (case,) = load_spec(path, [setting]).cases
    formulation = case.spec.section(Design).formulation
    assert has_arbitrary_zero(formulation, case.spec).tolist() == [is_arbitrary]


@pytest.mark.parametrize(
    "integrand, objective, is_arbitrary",
    [("1", "q", False), ("1", "log(q)", True), ("1", "a*q", False), ("x", "q", True)],
)
def test_areas_and_positions_depend_on_a_shape_design(tmp_path, integrand, objective, is_arbitrary):
    spec = {
        "geometry": {"kind": "grid", "cells": [4], "morph": {"right": ["a"]}},
        "inputs": {"a": {"kind": "design", "low": 0, "high": 1}},
        "problem": {"diffusivity": 1, "dirichlet": {"left": 0}},
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"q": {"integrand": integrand}}},
        "design": {"minimize": objective},
    }
    (case,) = load_spec(write_spec(tmp_path / "spec.yaml", spec)).cases
    formulation = case.spec.section(Design).formulation
    assert has_arbitrary_zero(formulation, case.spec).tolist() == [is_arbitrary]
