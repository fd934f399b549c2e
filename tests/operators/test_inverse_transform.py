"""The torch form of the map from m back to w, against the transforms' own formulas."""

import numpy as np
import pytest
import torch
from helpers import layout_of
from scipy.special import erfinv

from reprolab.fields.transforms import Transforms
from reprolab.operators.inverse_transform import InverseTransforms
from reprolab.spec.expressions.transform import INVERSE_ARITHMETIC, INVERSE_FUNCTIONS, inverse_steps
from reprolab.spec.sections.inputs import Prior

TRANSFORMS = [
    "w",
    "2.1e11*exp(0.1*w)",
    "0.1 + 0.9/(1 + exp(-w))",
    "(2 + x)^(w/2)",
    "where(x < 0.5, 1, 2) - tanh(w)",
    "(w + 3)^3 - 1",
    "exp(w)^1.5",
    "log(w + 4)",
    "sqrt(w + 4)",
    "sinh(3*w)",
    "1e9*sinh(1e-9*w)",
    "1e9*tanh(1e-9*w)",
    "atan(5*w)",
    "293.15 + 10*erf(w/sqrt(2))",
]
LAYOUT = layout_of(geometry={"kind": "grid", "cells": [2, 1]})
W = np.linspace(-2.5, 2.5, 11)[:, None] * np.linspace(0.5, 1, 6)  # its middle row is zero


def transforms_of(formula):
    return Transforms({"m": Prior(gamma=1, delta=1, transform=formula)}, LAYOUT.inputs)


def test_the_formulas_here_take_every_step():
    points = LAYOUT.inputs["m"].points
    steps = {step for formula in TRANSFORMS for step, _ in inverse_steps(formula, points)}
    assert steps == {*INVERSE_ARITHMETIC, *INVERSE_FUNCTIONS}


@pytest.mark.parametrize("formula", TRANSFORMS)
def test_the_inverse_gives_w_and_its_derivative(formula):
    transforms = transforms_of(formula)
    m = torch.tensor(transforms.apply(W), requires_grad=True)
    w = InverseTransforms(transforms)(m)
    w.sum().backward()
    assert w.detach().numpy() == pytest.approx(W, abs=1e-11)
    assert m.grad.numpy() * transforms.derivative(W) == pytest.approx(1, rel=1e-9)


def test_the_inverse_error_function_is_accurate_far_into_the_tails():
    m = np.array([1 - np.logspace(-15, -0.01, 60), -np.logspace(-30, -0.01, 60)]).reshape(-1, 6)
    w = InverseTransforms(transforms_of("erf(w)"))(torch.tensor(m))
    assert w.numpy() == pytest.approx(erfinv(m), rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("formula", "m"),
    [
        ("exp(w)", 0),
        ("sqrt(w + 4)", -1),
        ("sqrt(w + 4)^2", -1),
        ("atan(w)", 2),
        ("tanh(w)", -1.5),
        ("erf(w)", 1),
        ("erf(w)", -1.1),
    ],
)
def test_a_value_that_no_w_gives_has_no_finite_inverse(formula, m):
    w = InverseTransforms(transforms_of(formula))(torch.full((1, 6), m, dtype=torch.float64))
    assert not w.isfinite().any()


@pytest.mark.slow
def test_every_step_keeps_its_precision_in_onnx(tmp_path):
    from reprolab.study.exporting.formats import format_for

    class Inverses(torch.nn.ModuleList):
        def forward(self, m):
            return torch.stack([inverse(m[:, i]) for i, inverse in enumerate(self)], 1)

    transforms = [transforms_of(formula) for formula in TRANSFORMS]
    m = np.stack([each.apply(W) for each in transforms], 1)
    program = torch.export.export(
        Inverses(map(InverseTransforms, transforms)),
        (torch.tensor(m),),
        dynamic_shapes=[{0: torch.export.Dim("samples")}],
    )
    path = tmp_path / "inverses.onnx"
    format_for(path).write(program, LAYOUT, "", path)
    w = format_for(path).load(path, LAYOUT)({"m": m})["u"]
    for formula, values in zip(TRANSFORMS, w.swapaxes(0, 1), strict=True):
        assert values == pytest.approx(W, abs=1e-11), formula
