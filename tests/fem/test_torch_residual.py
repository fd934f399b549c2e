"""`Problem.as_torch("residual")` and `("corrector")`, against closed forms and finite differences.

`make_problem` loads the small spec of `helpers.SMALL`, with the given sections replaced. m holds
the inputs, and u a state, which here is usually not a solution.
"""

import pickle

import numpy as np
import pytest
import torch
from helpers import make_problem

from reprolab import InputError, SolveError

GRID = {"kind": "grid", "cells": [3, 2], "cell_type": "triangle"}
FACTOR = {"kind": "normal", "std": 0.2, "transform": "exp(w)"}
FIELD = {"kind": "field", "length": 1, "std": 0.3, "transform": "exp(w)"}
# Each has a nonlinear residual. Between them they have every kind of problem and of constraint.
CASES = {
    "heat in kelvin": {
        "geometry": GRID | {"size": [3e-3, 2e-3]},
        "inputs": {"k": FIELD | {"length": 3e-3}, "T": FACTOR},
        "problem": {
            "diffusivity": "15*k*(u/300)^2",
            "dirichlet": {"left": "300 + 20*T^2*k"},
            "flux": {"right": "1e4*(280 - u) - 5.67e-8*T*u^4"},
        },
    },
    "closed flow": {
        "inputs": {"nu": FACTOR, "U": FACTOR},
        "problem": {
            "kind": "navier_stokes",
            "viscosity": "nu/20",
            "dirichlet": {"everywhere": 0, "top": ["4*x*(1 - x)*U^2", 0]},
        },
    },
    "periodic flow": {
        "geometry": GRID | {"periodic": ["x"]},
        "inputs": {"nu": FACTOR, "f": FIELD},
        "problem": {
            "kind": "navier_stokes",
            "viscosity": "nu/5",
            "force": ["f", "f*sin(2*pi*x)"],
            "dirichlet": {"everywhere": 0},
        },
    },
    "rubber in pascals": {
        "geometry": GRID | {"size": [0.03, 0.02]},
        "inputs": {"E": FACTOR | {"at": "cells"}, "d": FACTOR},
        "problem": {
            "kind": "elasticity",
            "law": "neo_hookean",
            "young": "2e6*E",
            "dirichlet": {"left": 0, "right": ["3e-3*d^2", None]},
        },
    },
    "own form, by PETSc": {
        "inputs": {"m": FIELD},
        "problem": {"kind": "python", "path": "form.py", "dirichlet": {"left": 0}},
        "solver": {"lanes": False},
    },
}
# DOLFINx itself assembles the integral over the interior facets.
FORM = """from ufl import *
def residual(u, v, m, domain):
    m = m["m"]
    flux = m * (1 + inner(grad(u), grad(u))) * grad(u)
    penalty = 0.01 * avg(m * u) * inner(jump(grad(u)), jump(grad(v))) * dS
    return (inner(flux, grad(v)) - v) * domain.dx() + penalty
"""


class Case:
    """A solved problem. `on_rows` takes flat m, and a change of u relative to its range."""

    def __init__(self, folder, name):
        (folder / "form.py").write_text(FORM)
        self.problem = make_problem(folder, **{"geometry": GRID, "prior": None} | CASES[name])
        model = self.problem._model
        self.inputs, self.states = model.inputs, model.states
        self.m = model.prior.sample(0, "user", range(3))
        self.u = model.solve(self.m)
        ranges = [np.ptp(self.u[:, state.row_slice]) for state in self.states]
        self.ranges = self.states.repeat_per_entry(np.array(ranges))
        # This breaks the Dirichlet values, the periodicity and the pressure's mean too.
        self.noise = 0.05 * np.random.default_rng(0).standard_normal(self.u.shape)

    def on_rows(self, name):
        function = self.problem.as_torch(name)

        def call(m, change):
            u = torch.tensor(self.u) + torch.tensor(self.ranges) * change
            result = function(self.inputs.from_rows(m), self.states.from_rows(u))
            parts = result.values() if isinstance(result, dict) else [result]
            return torch.cat([part.flatten(1) for part in parts], dim=1)

        return call


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=[] if name == "heat in kelvin" else pytest.mark.slow)
        for name in CASES
    ],
)
def case(request, tmp_path_factory):
    return Case(tmp_path_factory.mktemp("case"), request.param)


def test_the_residual_vanishes_at_solutions_and_in_constrained_rows(case):
    residual = case.on_rows("residual")
    m, noise = torch.tensor(case.m), torch.tensor(case.noise)
    at_guess = residual(m, noise).numpy()
    free = case.problem._model.system.constraints.free
    assert at_guess[:, free].all() and not at_guess[:, ~free].any()
    assert residual(m, 0 * noise).abs().max() < 1e-7 * np.abs(at_guess).max()


def test_the_corrector_is_the_step_of_correct(case):
    corrected = case.on_rows("corrector")(torch.tensor(case.m), torch.tensor(case.noise))
    guesses = case.u + case.ranges * case.noise
    expected = [result.u for result in case.problem._model.correct(case.m, guesses)]
    assert np.abs((corrected.numpy() - expected) / case.ranges).max() < 1e-10


@pytest.mark.parametrize("name", ["residual", "corrector"])
def test_derivatives_match_finite_differences_in_both_modes(case, name):
    function = case.on_rows(name)
    point = [torch.tensor(case.m), torch.tensor(case.noise)]
    generator = torch.Generator().manual_seed(1)
    for index in (0, 1):

        def varied(argument, index=index):
            return function(*point[:index], argument, *point[index + 1 :])

        direction = torch.randn(point[index].shape, generator=generator, dtype=torch.float64)
        ahead, behind = (varied(point[index] + step * direction) for step in (1e-5, -1e-5))
        expected = (ahead - behind) / 2e-5
        _, forward = torch.func.jvp(varied, (point[index],), (direction,))
        for state in case.states:
            span = state.row_slice
            assert (forward - expected)[:, span].norm() <= 1e-6 * expected[:, span].norm()
        weights = torch.randn(expected.shape, generator=generator, dtype=torch.float64)
        leaf = point[index].clone().requires_grad_()
        (varied(leaf) * weights).sum().backward()
        assert (leaf.grad * direction).sum(1).numpy() == pytest.approx(
            (forward * weights).sum(1).numpy(), rel=1e-8
        )


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    """Return -(k u u')' = 1 on two cells, with u(0) = T and u(1) = 1."""
    return make_problem(
        tmp_path_factory.mktemp("rod"),
        geometry={"kind": "grid", "cells": [2]},
        prior=None,
        inputs={"k": FACTOR, "T": FACTOR},
        problem={"diffusivity": "k*u", "source": 1, "dirichlet": {"left": "T", "right": 1}},
        solver={"initial": 1},
        evaluation={"quantities": {"residual": {"kind": "integral"}, "corrector": {"kind": "max"}}},
    )


def rod_residual(z):
    k, _, a, b, c = z
    return k * (2 * b**2 - a**2 - c**2) - 0.5


def rod_corrector(z):
    k, T, a, b, c = z
    return b - (rod_residual(z) - 2 * k * (a * (T - a) + c * (1 - c))) / (4 * k * b)


@pytest.mark.parametrize(
    ("name", "exact"), [("residual", rod_residual), ("corrector", rod_corrector)]
)
def test_values_gradients_and_hessians_match_a_closed_form(rod, name, exact):
    function = rod.as_torch(name)

    def middle(z):
        return function({"k": z[0], "T": z[1]}, z[2:])[1]

    z = torch.tensor([2.0, 1.5, 1.2, 0.7, 1.1], dtype=torch.float64)
    for transform in (lambda f: f, torch.func.grad, torch.func.jacfwd, torch.func.hessian):
        assert transform(middle)(z).numpy() == pytest.approx(transform(exact)(z).numpy())
    twice_in_reverse = torch.autograd.functional.hessian(middle, z)
    assert twice_in_reverse.numpy() == pytest.approx(torch.func.hessian(exact)(z).numpy())
    batch = torch.stack([z, z + 0.1])
    assert torch.vmap(middle)(batch).numpy() == pytest.approx(torch.vmap(exact)(batch).numpy())


@pytest.mark.parametrize("name", ["residual", "corrector"])
def test_one_sample_serves_a_batch_and_types_are_kept(rod, name):
    function = pickle.loads(pickle.dumps(rod.as_torch(name)))
    m = {"k": torch.tensor([1.0, 2.0]), "T": torch.tensor(1.0)}
    u = torch.tensor([[1.0, 2.0, 1.0], [1.0, 2.0, 1.0]])
    both = function(m, u)
    assert both.dtype == torch.float32 and both.shape == (2, 3)
    assert torch.equal(function(m, u[0]), both)
    assert torch.equal(function({"k": torch.tensor(2.0), "T": 1}, u)[0], both[1])
    assert function(m, u.double()).dtype == torch.float64
    assert function({"k": torch.ones(0), "T": 1}, u[0]).shape == (0, 3)


def test_quantities_may_have_the_same_names(rod):
    values = rod.quantities({"k": 1, "T": 1}, np.array([1, 3, 1]))
    assert values == pytest.approx({"residual": 2, "corrector": 3})


def test_a_problem_without_inputs_is_differentiable_in_the_state(tmp_path):
    problem = make_problem(
        tmp_path,
        geometry={"kind": "grid", "cells": [2]},
        prior=None,
        inputs={"k": 2},
        problem={"diffusivity": "k", "source": 8, "dirichlet": {"everywhere": 0}},
    )
    u = torch.tensor([0.0, 2.0, 0.0], requires_grad=True)
    residual = problem.as_torch("residual")(None, u)
    assert residual.tolist() == pytest.approx([0, 12, 0])
    assert torch.autograd.grad(residual.sum(), u)[0].tolist() == pytest.approx([-4, 8, -4])
    corrected = problem.as_torch("corrector")(guess=u)  # it is exact, as the problem is linear
    assert corrected.tolist() == pytest.approx([0, 0.5, 0])
    assert not torch.autograd.grad(corrected.sum(), u)[0].any()
    assert not torch.func.jacfwd(lambda u: problem.as_torch("corrector")(None, u))(u).any()
    assert not torch.func.hessian(lambda u: problem.as_torch("residual")(None, u)[1])(u).any()
    with pytest.raises(InputError, match="no inputs, so pass None for m"):
        problem.as_torch("residual")(u, u)


def test_mistakes_are_explained(rod, tmp_path):
    m = {"k": torch.ones(2), "T": 1}
    with pytest.raises(InputError, match="'solve', 'residual' or 'corrector', not 'residuals'"):
        rod.as_torch("residuals")
    with pytest.raises(InputError, match=r"m holds 2 field\(s\) and u holds 4"):
        rod.as_torch("residual")(m, torch.ones(4, 3))
    with pytest.raises(InputError, match="guess is missing"):
        rod.as_torch("corrector")(m)
    with pytest.raises(InputError, match=r"sample 1.*diffusivity"):
        rod.as_torch("corrector")(m, torch.tensor([[1.0, 1, 1], [1, -1, 1]]))
    with pytest.raises(InputError, match=r"residual.*needs a steady problem"):
        make_problem(tmp_path, time={"end": 1, "steps": 2}).as_torch("residual")


def test_a_singular_jacobian_names_the_sample(tmp_path):
    problem = make_problem(
        tmp_path, problem={"reaction": "u**3", "source": 1}, solver={"initial": 1}
    )
    with pytest.raises(SolveError, match="sample 0: no Newton step exists"):
        problem.as_torch("corrector")(torch.ones(121), torch.zeros(121))
