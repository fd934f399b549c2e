"""The discretization error on a morphed body, against closed forms.

The unit square's top is raised to y = 1 + a sin(pi x), so its area is 1 + 2a/pi. The meshes have
straight cells, so a part of each error is that of the geometry.
"""

import basix
import numpy as np
import pytest
from helpers import make_problem

from reprolab.errors import InputError
from reprolab.fem.refinement.hierarchy import build_refinable_model
from reprolab.inputs.latent import LatentGaussian
from reprolab.mesh.cells.mapping import CellMaps

A = np.array([[0.2], [0.4]])
AREAS = 1 + 2 * A[:, 0] / np.pi
RAISED = {"domain": [0, "a*y*sin(pi*x)"]}
QUANTITIES = {"area": {"integrand": 1}, "slope": {"kind": "point", "of": "u_y", "at": [0.5, 1]}}


def exact(x, y):
    return np.sin(2 * x) * np.exp(y)


def arch(folder, solution="sin(2*x)*exp(y)", factor=3, inputs=None, **geometry):
    """Load the problem whose source is `factor` times its solution."""
    problem = {"diffusivity": 1, "source": f"{factor}*({solution})"}
    return make_problem(
        folder,
        geometry={"kind": "grid", "cells": [8, 8], "cell_type": "triangle", "morph": RAISED}
        | geometry,
        prior=None,
        inputs=inputs or {"a": {"kind": "uniform", "low": 0.2, "high": 0.4}},
        problem=problem | {"dirichlet": {"everywhere": solution}},
        network={"kind": "none"},
        evaluation={"quantities": QUANTITIES},
    )


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return arch(tmp_path_factory.mktemp("arch"))


def refinable(problem):
    return build_refinable_model(problem._model.spec, problem._model.layout)


def true_error(model, m, u):
    """Return the relative L2 error of linear elements, by quadrature on the moved mesh."""
    maps = CellMaps(model.layout.morph.moved_mesh(m))
    squares = np.zeros(2)
    for point, weight in zip(*basix.make_quadrature(maps.reference_cell, 6), strict=True):
        truth = exact(*maps.positions(slice(None), point[None]).T)
        values = u[model.mesh.cells] @ [1 - point.sum(), *point]
        squares += weight * np.square([values - truth, truth]) @ np.abs(maps.determinants())
    return np.sqrt(squares[0] / squares[1])


def trapezoid_area(heights):
    return np.trapezoid(heights, dx=1 / (heights.shape[-1] - 1))


def test_the_enriched_model_finds_the_errors_of_the_state_and_of_the_shape(problem):
    model = problem._model
    u, values = model.solve_with_quantities(A)
    errors = model.discretization_error(A, u)
    truth = [true_error(model, *sample) for sample in zip(A, u, strict=True)]
    assert errors.states[:, 0] == pytest.approx(truth, rel=0.03)
    assert errors.quantities[:, 0] == pytest.approx(AREAS - values[:, 0], rel=0.01)
    assert errors.quantities[:, 1] == pytest.approx(exact(0.5, 1 + A[:, 0]) - values[:, 1], rel=0.1)


def test_finer_and_coarser_meshes_follow_the_moved_boundary(problem):
    model = refinable(problem)
    latent = np.array([[-1.0], [0.5]])
    a = LatentGaussian(model.prior).inputs(latent)
    areas = [trapezoid_area(1 + a * np.sin(np.linspace(0, np.pi, n + 1))) for n in (4, 8, 16, 32)]
    changes = model.changes_on_refinement(latent, np.random.default_rng(0))
    assert changes.of_mesh[:2, :, 0] == pytest.approx(np.diff(areas[1:], axis=0))
    assert model.coarser().evaluate(a)[:, 0] == pytest.approx(areas[0])


def test_a_smooth_moved_boundary_is_no_singularity(problem):
    (check,) = refinable(problem).check_peaks(A[1]).values()
    assert not check.growth and not check.why_untested


def test_values_at_positions_in_the_moved_body(problem):
    m = {"a": A[:, 0]}
    x, y = np.moveaxis(problem.moved_coordinates(m), -1, 0)
    assert y == pytest.approx(problem.coordinates[:, 1] * (1 + A * np.sin(np.pi * x)))
    values = problem.evaluate(x + 2 * y, [[0.3, 0.4], [0.5, 1.15]], m)
    assert values == pytest.approx(np.tile([1.1, 2.8], (2, 1)))
    with pytest.raises(InputError, match="evaluate needs m too"):
        problem.evaluate(y, [0.5, 1])
    with pytest.raises(InputError, match=r"sample 0: \(0.5, 1.3\) is outside the moved body"):
        problem.evaluate(y, [0.5, 1.3], m)


def test_only_a_curved_boundary_has_a_gap_in_which_points_count_as_inside(problem):
    a, x = 0.3, 7 / 16  # halfway between two vertices
    y = problem.moved_coordinates({"a": a})[:, 1]
    arch_top = 1 + a * np.sin(np.pi * x)
    assert problem.evaluate(y, [x, arch_top], {"a": a}) == pytest.approx(arch_top)
    for point in [x, arch_top + 0.005], [1.0001, 0.5], [x, -0.0001]:
        with pytest.raises(InputError, match="outside the moved body"):
            problem.evaluate(y, point, {"a": a})


def test_an_inverted_shape_has_no_quantities_and_no_coordinates(problem):
    m = {"a": [0.2, -1.5]}
    with pytest.raises(InputError, match=r"sample 1: .*invert"):
        problem.quantities(m, np.zeros(81))
    with pytest.raises(InputError, match=r"sample 1: .*invert"):
        problem.moved_coordinates(m)


@pytest.mark.slow
def test_a_solution_that_the_cells_hold_exactly_has_no_error(tmp_path):
    assert arch(tmp_path, "x + 2*y", 0).mesh_error({"a": 0.4}) < 1e-12


@pytest.mark.slow
def test_adaptive_refinement_reaches_the_area_of_the_moved_body(tmp_path):
    problem = arch(tmp_path, cells=[4, 2], refine={"error": 5e-4, "quantity": "area"})
    areas = problem._model.evaluate(A)[:, 0]
    assert areas == pytest.approx(AREAS, rel=1e-3)


@pytest.mark.slow
def test_a_field_in_the_morph_is_carried_to_other_meshes(tmp_path):
    field = {"kind": "field", "length": 0.5, "std": 0.02}
    model = refinable(arch(tmp_path, inputs={"a": field}, morph={"domain": [0, "a*y"]}))
    prior = LatentGaussian(model.prior)
    latent = prior.draw(np.random.default_rng(0), 4)
    m = prior.inputs(latent)
    heights = 1 + m[:, model.layout.coordinates[:, 1] == 1]
    u, values = model.solve_with_quantities(m)
    assert values[:, 0] == pytest.approx(trapezoid_area(heights))
    assert model.coarser().evaluate(m)[:, 0] == pytest.approx(trapezoid_area(heights[:, ::2]))
    truth = [true_error(model, *sample) for sample in zip(m, u, strict=True)]
    assert model.discretization_error(m, u).states[:, 0] == pytest.approx(truth, rel=0.05)
    # A finer mesh adds detail to the same field, which changes the area far less than a new draw.
    changes = model.changes_on_refinement(latent, np.random.default_rng(1)).of_mesh[0, :, 0]
    assert 0 < np.abs(changes).max() < 0.3 * values[:, 0].std()
