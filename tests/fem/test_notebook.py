"""What a notebook shows."""

import pickle

import numpy as np
import pytest
from helpers import make_problem

import reprolab

pytestmark = pytest.mark.xdist_group("lab")


def test_problems_surrogates_and_corrections_sum_themselves_up(finished_lab):
    surrogate = reprolab.load_surrogate(finished_lab / "results" / "tiny", number=2)
    problem = surrogate.problem
    m = problem.sample(50)
    fixed = problem.correct(m, surrogate(m))
    assert "121 unknowns" in repr(problem) and "quantities: heat" in repr(problem)
    assert "network 2, pca_resnet, from 80 samples" in repr(surrogate)
    assert f"reliable: {fixed.reliable.sum()} of 50" in repr(fixed)
    assert f"{100 * fixed.guess_error.max():.0f}% before" in repr(fixed)
    one = problem.correct(m[0], surrogate(m[0]))
    assert all(len(repr(each)) < 300 for each in (problem, surrogate, fixed, one))


def test_a_plot_shows_the_state_the_right_way_up(tmp_path):
    problem = make_problem(tmp_path)
    x, y = problem.coordinates.T
    figure = problem.plot(1e-9 * (x + 10 * y))
    (image,) = figure.axes[0].images
    corners = np.asarray(image.get_array())[[0, 0, -1], [0, -1, 0]]
    assert image.origin == "lower" and corners * 1e9 == pytest.approx([0, 1, 10], abs=0.05)
    assert pickle.loads(pickle.dumps(figure))._repr_png_().startswith(b"\x89PNG")
    assert sum(len(axes.images) for axes in problem.plot(np.tile(x, (9, 1))).axes) == 4
    with pytest.raises(reprolab.InputError, match="u has shape"):
        problem.plot(x[:5])


def test_a_plot_tells_kelvins_apart_hides_round_off_and_names_its_slice(tmp_path):
    walled = {"dirichlet": {"everywhere": 0}}
    problem = make_problem(tmp_path, geometry={"kind": "grid", "cells": [2, 2, 2]}, problem=walled)
    x = problem.coordinates[:, 0]
    figure = problem.plot(293.15 + 4e-4 * x)
    figure._repr_png_()
    ticks = [float(label.get_text()) for label in figure.axes[1].get_yticklabels()]
    assert len(set(ticks)) == len(ticks) > 2 and ticks == pytest.approx(
        [293.15] * len(ticks), abs=1e-3
    )
    assert figure.axes[0].get_title() == "u\nat z = 0.5"
    assert np.ptp(problem.plot(0.5 + 1e-15 * x).axes[0].images[0].get_clim()) > 1e-3
