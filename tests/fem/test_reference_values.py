"""The two examples of Jha (CMAME, 2024), at full size, checked against independent values.

The values come from scikit-fem and from a separate program. Both examples are nonlinear diffusion
problems with an input field m and a solution u. On the square, m is the log-diffusivity and has a
Gaussian prior. On the plate with holes, m is the diffusivity, and is optimized to minimize the
compliance (the work of the boundary flux) at a mean of 0.4. A correction is one Newton step from a
guess of u.
"""

import numpy as np
import pytest
from helpers import SPECS, relative

import reprolab
from reprolab.questions.design.paper.optimality import minimize_compliance
from reprolab.questions.design.section import Design

pytestmark = pytest.mark.xdist_group("paper")


@pytest.fixture(scope="module")
def square():
    return reprolab.load_problem(SPECS / "square.yaml")


@pytest.fixture(scope="module")
def plate():
    return reprolab.load_problem(SPECS / "topology.yaml")


def nearest_node(problem, point):
    return np.linalg.norm(problem.coordinates - point, axis=1).argmin()


def norm_and_probes(problem, u):
    """Return the Euclidean norm of u, and its values at the centre and the top right corner."""
    return np.linalg.norm(u), u[nearest_node(problem, (0.5, 0.5))], u[nearest_node(problem, (1, 1))]


def test_a_solution_and_a_correction_have_the_reference_values(square):
    x, y = square.coordinates.T
    m = np.sin(2 * np.pi * x) * np.cos(np.pi * y)
    assert norm_and_probes(square, square.solve(m)) == pytest.approx(
        (5.51516819, 0.08354505, 0.13248898), abs=1e-8
    )
    assert norm_and_probes(square, square.correct(m, 0.5 * y, single_step=True).u) == pytest.approx(
        (6.59092005, 0.09875872, 0.15691552), abs=1e-8
    )


PRIOR_VARIANCES = {(0.5, 0.5): 0.486954, (0.5, 0): 0.198308, (0, 0): 0.127583}  # by point


def test_the_prior_covariance_has_the_reference_variances(square):
    prior = square._model.prior
    for point, variance in PRIOR_VARIANCES.items():
        unit_vector = np.zeros(len(square.coordinates))
        unit_vector[nearest_node(square, point)] = 1
        assert prior.covariance(unit_vector[None])[0] @ unit_vector == pytest.approx(
            variance, abs=1e-6
        )
    field = prior.distributions["m"]
    assert abs(field.mass_factor @ field.mass_factor.T - field.mass).max() < 1e-18


def test_prior_samples_have_the_reference_variances(square):
    samples = square.sample(1500, seed=3)
    for point, variance in PRIOR_VARIANCES.items():  # three standard errors
        assert np.mean(samples[:, nearest_node(square, point)] ** 2) == pytest.approx(
            variance, rel=3 * (2 / 1500) ** 0.5
        )


def test_the_corrected_error_is_quadratic_in_the_error_of_the_guess(square):
    m, other = square.sample(2)
    u = square.solve(m)
    direction = square.solve(other) - u
    errors = [relative(square.correct(m, u + size * direction).u, u) for size in (0.1, 0.05, 0.025)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.02)


def test_plate_has_the_papers_vertices_and_compliance(plate):
    num_nodes = len(plate.coordinates)
    assert num_nodes == pytest.approx(10301, rel=0.02)
    compliance = plate._model.design_integrals.compliance(plate.solve(np.full(num_nodes, 0.4)))
    assert compliance == pytest.approx(0.04228, abs=1e-5)


def test_optimizing_with_the_solver_finds_the_reference_design(plate):
    integrals = plate._model.design_integrals
    (optimum,) = minimize_compliance(
        lambda m, _: plate.solve(m), integrals, Design(), len(plate.coordinates)
    )
    compliance, mean_diffusivity, lagrange_multiplier, _ = optimum.history[-1]
    assert compliance == pytest.approx(0.03458, abs=1e-5)
    assert lagrange_multiplier == pytest.approx(0.100, abs=1e-3)
    assert mean_diffusivity == pytest.approx(0.4, rel=1e-6)
    assert (np.diff(optimum.history[:, 0]) < 1e-7).all()  # the compliance never rises
    # The diamond between the holes is left empty.
    assert optimum.m[nearest_node(plate, (0.42, 0.58))] < 0.02
