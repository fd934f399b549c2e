"""A NumPy function as a model, and the protocols that describe each model's abilities."""

import doctest
import subprocess
import sys

import numpy as np
import pytest

from reprolab.errors import SolveError
from reprolab.inputs.prior import Prior
from reprolab.model import function, interface
from reprolab.model.function import function_model

PRIOR = Prior.of_scalars({"a": {"kind": "normal"}, "b": {"kind": "uniform", "low": 1, "high": 2}})
# The outputs are defined for the first sample alone, and the third is not even finite.
SAMPLES = np.array([[3.0, 4.0], [1.0, -1.0], [np.inf, 1.0]])
ABILITIES = [value for name, value in vars(interface).items() if name.startswith("Has")]


def outputs(a, b):
    return {"product": a * b, "root": np.sqrt(b)}


def derivatives(a, b):
    return {"product": {"a": b, "b": a}, "root": {"b": 0.5 / np.sqrt(b)}}


def abilities_of(model):
    return {ability.__name__ for ability in ABILITIES if isinstance(model, ability)}


def test_a_function_model_has_only_the_abilities_that_it_can_provide():
    assert abilities_of(function_model(outputs, PRIOR)) == {"HasState"}
    differentiable = function_model(outputs, PRIOR, derivatives)
    assert abilities_of(differentiable) == {"HasState", "HasGradients", "HasStateGradients"}


def test_a_sample_with_a_nonfinite_output_is_a_failed_solve():
    model = function_model(outputs, PRIOR)
    solutions = model.solve_where_possible(SAMPLES, with_quantities=True)
    assert model.quantity_names == model.states.names == ["product", "root"]
    assert solutions.quantities[0].tolist() == [12, 2]
    assert list(solutions.failures) == [1, 2]
    assert np.isnan(solutions.u[1:]).all()
    with pytest.raises(SolveError, match="second: the function is not finite"):
        model.solve(SAMPLES, ["first", "second", "third"])


def test_gradients_are_ordered_by_quantity_then_sample_then_input():
    model = function_model(outputs, PRIOR, derivatives)
    _, gradients = model.evaluate_with_gradients(SAMPLES, [1, 0])
    assert gradients[:, 0].tolist() == [[0, 0.25], [4, 3]]
    assert np.isnan(gradients[:, 1:]).all()


def test_a_function_of_the_state_is_differentiated_by_the_chain_rule():
    model = function_model(outputs, PRIOR, derivatives)
    result = model.try_solve(SAMPLES, state_gradient=lambda m, u: u)  # of |u|^2 / 2
    assert result.gradients[0].tolist() == [12 * 4, 12 * 3 + 2 * 0.25]
    assert (result.tried, list(result.failed)) == ([0, 1], [1])
    (jacobian,) = model.jacobians(SAMPLES[:1], result.u[:1], np.array([[1.0, -4.0]]))
    assert jacobian.tolist() == [[4, 2]]


def test_fixing_an_input_leaves_the_original_model_random():
    model = function_model(outputs, PRIOR)
    fixed = model.with_fixed_inputs({"b": np.array([1.5])})
    assert (fixed.prior.sample(0, "user", range(3))[:, 1] == 1.5).all()
    assert np.ptp(model.prior.sample(0, "user", range(3))[:, 1]) > 0


def test_the_example_in_the_module_docstring_runs():
    assert doctest.testmod(function, verbose=False) == (0, 3)


def test_the_protocols_load_no_finite_element_library():
    script = (
        "import sys, reprolab.model.finite_element, reprolab.model.function; "
        "assert not {'dolfinx', 'ufl', 'petsc4py', 'reprolab.fem'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
