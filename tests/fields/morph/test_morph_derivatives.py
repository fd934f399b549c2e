"""Tests the derivatives of a morph against finite differences, and its formulas against NumPy."""

import pickle

import numpy as np
import pytest
from morphs import PLATE, SCALAR, mapped_morph, morph_of, ring
from numpy.testing import assert_allclose

from reprolab.spec.expressions.parser import evaluate_at

INPUTS = {"a": SCALAR, "b": SCALAR, "f": {"kind": "field", "length": 0.3, "std": 0.1}}
SQUARE = {"kind": "grid", "cells": [3, 3]}
SLIDING = {"bottom": {"normal": "-b*exp(a)"}, "left": {"normal": "a*b + f*x"}}
CASES = {
    "domain": lambda: morph_of(SQUARE, {"domain": ["a^3*x - b*y", "sin(a*x + f)*b"]}, INPUTS),
    "plate": lambda: morph_of(PLATE, {"holes": {"normal": "a*exp(b*x)*f"}}, INPUTS),
    "sliding": lambda: mapped_morph([2, 5], "triangle", ring, SLIDING, inputs=INPUTS),
    "sliding in 3D": lambda: mapped_morph([1, 4, 2], "hexahedron", ring, SLIDING, inputs=INPUTS),
}


@pytest.fixture(params=CASES, scope="module")
def morph(request):
    return CASES[request.param]()


def rows(morph, count, seed=0):
    return np.random.default_rng(seed).uniform(0.05, 0.2, (count, 2 + morph.mesh.vertex_count))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_derivatives_match_finite_differences_and_their_transposes(morph, order):
    m, last, *others = (rows(morph, 2, seed) for seed in range(order + 1))
    step = 1e-4
    difference = morph.jvp(m + step * last, others) - morph.jvp(m - step * last, others)
    derivative = morph.jvp(m, [*others, last])
    assert_allclose(derivative, difference / (2 * step), atol=1e-7 * np.abs(derivative).max())
    assert np.abs(derivative).max() > 1e-4

    weights = np.random.default_rng(9).standard_normal(derivative.shape)
    gradients = morph.vjp(m, weights, others)
    assert_allclose((gradients * last).sum(axis=1), (weights * derivative).sum(axis=(1, 2)), 1e-7)


def test_one_row_is_broadcast_against_many_directions_or_weights(morph):
    m, *directions = rows(morph, 4)
    derivatives = morph.jvp(m, np.array(directions))
    assert_allclose(derivatives[1], morph.jvp(m, [directions[1]]), atol=1e-14)
    gradients = morph.vjp(m, derivatives, [directions[0]])
    assert_allclose(gradients[2], morph.vjp(m, derivatives[2], [directions[0]]), atol=1e-14)
    assert morph.displacements(rows(morph, 0)).shape == (0, *derivatives.shape[1:])


def test_a_sample_does_not_depend_on_its_batch_or_its_process(morph):
    m = rows(morph, 11)
    batch = morph.displacements(m)
    copy = pickle.loads(pickle.dumps(morph))
    for index in (0, 5, 10):
        assert (morph.displacements(m[index]) == batch[index]).all()
        assert (copy.check(m[index]) == batch[index]).all()


def random_formula(random, depth):
    if depth == 0 or random.random() < 0.15:
        return random.choice(["a", "b", "a", "x", "y", "x", "f", "0.7", "0"])
    forms = ["({} + {})", "({} - {})", "{}*{}", "{}*{}", "{}/(2 + ({})^2)", "-({})", "sin({})"]
    forms += ["where(x < 0.4, {}, {})", "where(a < 0.1, {}, {})", "max({}, {})"]
    return random.choice(forms).format(*(random_formula(random, depth - 1) for _ in range(2)))


@pytest.mark.parametrize("seed", range(5))
def test_random_formulas_keep_their_values_however_they_are_separated(seed):
    random = np.random.default_rng(seed)
    for _ in range(12):
        texts = [str(random_formula(random, 4)) for _ in range(2)]
        morph = morph_of(SQUARE, {"domain": texts}, INPUTS)
        m = rows(morph, 3, seed)
        inputs = {"a": m[:, :1], "b": m[:, 1:2], "f": m[:, 2:]}
        for axis, text in enumerate(texts):
            expected = evaluate_at(text, morph.mesh.points, **inputs) + np.zeros((3, 1))
            assert_allclose(morph.displacements(m)[..., axis], expected, atol=1e-13, err_msg=text)
