"""Tests what a user sees of `geometry.morph`: mistakes with their lines, `check`, and the keys."""

import re

import numpy as np
import pytest
from helpers import run_cli, write_spec

from reprolab.errors import InputError
from reprolab.model.results import PeakCheck
from reprolab.spec.checks.singular_peaks import fields_in_morph, rough_field_warning
from reprolab.spec.model import Spec
from reprolab.study.loading import load_spec
from reprolab.study.plan import make_plans

GRID = "kind: grid, cells: [4, 4]"
UNIFORM = "{kind: uniform, low: -0.2, high: 0.2}"


def spec_file(folder, morph, geometry=GRID, a=UNIFORM, rest=""):
    """Write a spec whose morph is on line 2."""
    text = f"""geometry: {{{geometry},
  morph: {morph}}}
problem: {{diffusivity: c, source: 1, dirichlet: {{bottom: 0}}}}
inputs: {{a: {a}, c: 2}}
network: {{kind: none}}
{rest}"""
    return write_spec(folder / "shape.yaml", text)


MISTAKES = [
    ("{rigth: [a, 0]}", {}, "rigth: unknown boundary 'rigth'; did you mean 'right'"),
    ("{right: [a]}", {}, "right: expected a list of 2 value(s), or {normal: a distance}"),
    ("{right: a}", {}, "right: expected a list of 2"),
    ("{right: null}", {}, "expected a number or an expression"),
    ("{right: {norml: a}}", {}, "right.norml: unknown key; did you mean 'normal'"),
    ("{right: {normal: [a, 0]}}", {}, "right.normal: expected a number or an expression"),
    ("{right: {normal: u}}", {}, "right.normal: 'u' has no value here"),
    ("{right: [q, 0]}", {}, "right.0: unknown name 'q'"),
    ("{right: [a*z, 0]}", {}, "right.0: uses z, but the geometry has 2"),
    ("{right: [a*t, 0]}", {}, "'t' has a value only"),
    ("{right: [a*t, 0]}", {"rest": "time: {end: 1, steps: 4}"}, "shape cannot change in time"),
    ("[a, 0]", {}, "morph: expected a mapping"),
    ("{domain: {normal: a}}", {}, "domain: expected a list of 2 value(s), as the body has no"),
    ("{domain: [a, 0], top: [0, a]}", {}, "domain: moves every point"),
    ("{right: [a, 0], top: [0, a]}", {}, "top: with a = -0.2, contradicts right at (1, 1), by 0.2"),
    ("{right: [0, a]}", {}, "right: with a = -0.2, pulls bottom out of shape at (1, 0), by 0.2"),
    ("{everywhere: {normal: a}, top: {normal: 2*a}}", {}, "contradicts everywhere"),
    ("{right: [a, 0]}", {"geometry": f"{GRID}, periodic: x"}, "right: has periodic sides"),
    ("{top: {normal: a*x}}", {"geometry": f"{GRID}, periodic: x"}, "periodic sides unlike"),
    ("{domain: [a*x*y, 0]}", {"geometry": f"{GRID}, periodic: x"}, "periodic sides unlike"),
    (
        "{pad: {normal: a}}",
        {"geometry": GRID + ", boundaries: {pad: y > 0.99 and x < 0.51}"},
        "pad: with a = -0.2, pulls top out of shape at (0.5, 1)",
    ),
    (
        "{tip: [a, 0]}",
        {"geometry": GRID + ", boundaries: {tip: x + y > 1.99999}"},
        "tip: holds only edges or vertices",
    ),
]


@pytest.mark.parametrize(("morph", "changes", "message"), MISTAKES)
def test_a_mistake_is_reported_with_its_line(tmp_path, morph, changes, message):
    with pytest.raises(InputError, match=r"shape.yaml:2: geometry.morph") as caught:
        load_spec(spec_file(tmp_path, morph, **changes))
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("morph", "changes"),
    [
        ("{right: [c - 1, 0]}", {"a": "{kind: normal, mean: 0, std: 1}"}),
        ("{domain: [a*x, a*sin(2*pi*x)]}", {"geometry": f"{GRID}, periodic: x"}),
        ("{top: {normal: a}}", {"a": "{kind: field, length: 0.3, std: 0.05}"}),
        ("{top: {normal: a}}", {"a": "{kind: design, low: 0, high: 0.1, blocks: [4, 1]}"}),
    ],
)
def test_check_accepts_valid_shapes(tmp_path, morph, changes):
    outcome = run_cli(tmp_path, "check", spec_file(tmp_path, morph, **changes))
    assert outcome.status == 0, outcome.err
    assert re.search(r"shape: +(\d+) of \1 trial shape", outcome.out)
    assert "morph" not in outcome.err


@pytest.mark.parametrize(
    ("a", "rest", "status", "value"),
    [
        ("{kind: uniform, low: -1.2, high: 1}", "", 2, "-1.2"),
        ("{kind: uniform, low: -1.2, high: 1}", "solver: {failures: 0.2}", 0, "-1.2"),
        ("{kind: design, low: -1.2, high: 1}", "", 0, "-1.2"),
        ("{kind: normal, mean: 0, std: 0.5}", "", 0, "-1.645"),
        ("{kind: normal, mean: -2, std: 0.5}", "", 2, "-2"),
    ],
)
def test_check_names_the_extreme_input_and_the_place(tmp_path, a, rest, status, value):
    outcome = run_cli(tmp_path, "check", spec_file(tmp_path, "{right: [a, 0]}", a=a, rest=rest))
    assert outcome.status == status
    assert f"shape.yaml: geometry.morph: with a = {value}, the cell at (0." in outcome.err
    assert ("These are the central inputs" in outcome.err) == (value == "-2")


@pytest.mark.parametrize(("border", "is_warned"), [(0.5, False), (0.51, True)])
def test_check_warns_of_a_region_that_stretches_with_the_body(tmp_path, border, is_warned):
    geometry = f"{GRID}, regions: {{core: x < {border}}}"
    outcome = run_cli(tmp_path, "check", spec_file(tmp_path, "{right: [a, 0]}", geometry))
    assert outcome.status == 0
    assert outcome.err.count("geometry.regions.core: its border") == is_warned


def test_check_names_the_place_of_bad_distortion(tmp_path):
    path = spec_file(tmp_path, "{right: [a, 0]}", a="{kind: uniform, low: -0.95, high: 1}")
    outcome = run_cli(tmp_path, "check", path)
    assert re.search(r"with a = -0.95, the cell at \(.*\) is badly distorted", outcome.err)
    text = " ".join(outcome.out.split())
    assert "shrink to 5.0% of their unmoved size" in text and "stretched over 20 times" in text
    assert "does not use" not in outcome.err


def test_the_morph_enters_the_key_of_the_problem_and_not_of_the_mesh(tmp_path):
    plans = [
        make_plans(load_spec(spec_file(tmp_path, morph)), tmp_path)[0]
        for morph in ("{}", "{right: [a, 0]}", "{right: {normal: 2*a}}")
    ]
    assert "morph" not in plans[0].portable_spec["geometry"]
    assert len({plan.mesh.path for plan in plans}) == 1
    assert len({plan.problem_key for plan in plans}) == 3


@pytest.mark.parametrize(("given", "degree", "expected"), [("", 1, 0), ("", 2, 1), ("false", 2, 0)])
def test_holes_that_move_are_curved_at_higher_degrees(tmp_path, given, degree, expected):
    plate = "kind: plate, mesh_size: 0.3, holes: [{center: [0.5, 0.5], radius: 0.25}]"
    path = spec_file(tmp_path, "{holes: {normal: a}}", plate + (given and f", curved: {given}"))
    assert load_spec(path, [f"problem.degree={degree}"]).cases[0].spec.geometry.curved == expected


@pytest.mark.slow
def test_random_morphs_are_either_accepted_or_explained(tmp_path):
    random = np.random.default_rng(0)
    keys = ["left", "right", "top", "top", "everywhere", "domain", "normal", "7", "''"]
    leaves = ["a", "a*x", "0", "0.1", "a*y/c", "log(a)", "1/x", "true", "null", "t", "'a +'"]

    def value(depth):
        form = random.choice(
            ["{}", "[{}, {}]", "[{}, {}]", "{{normal: {}}}", "{{normal: {}}}", "[]"]
        )
        parts = (
            value(0) if depth and random.random() < 0.2 else random.choice(leaves) for _ in "ab"
        )
        return form.format(*parts)

    statuses = set()
    for _ in range(60):
        entries = (f"{key}: {value(1)}" for key in random.choice(keys, random.integers(1, 3)))
        outcome = run_cli(tmp_path, "check", spec_file(tmp_path, f"{{{', '.join(entries)}}}"))
        statuses.add(outcome.status)
        assert outcome.status == 0 or re.search(r"shape.yaml(:2)?: ", outcome.err)
    assert statuses == {0, 2}


def test_a_random_field_in_the_morph_is_named_as_the_cause_of_a_growing_peak():
    spec = Spec.model_validate(
        {
            "geometry": {"kind": "grid", "cells": [4, 4], "morph": {"top": {"normal": "0.01*f"}}},
            "inputs": {"f": {"kind": "field", "length": 0.3, "std": 1}},
            "problem": {"diffusivity": 1, "dirichlet": {"left": 0}},
            "evaluation": {"quantities": {"peak": {"kind": "max", "of": "u_x"}}},
        }
    )
    assert "the field f finer detail, which raises peak" in rough_field_warning(spec)
    warning = PeakCheck(0.1, np.zeros(2)).warning("peak", fields_in_morph(spec))
    assert "The field f in geometry.morph" in warning
