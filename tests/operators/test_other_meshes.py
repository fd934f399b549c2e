"""Test `Surrogate.on` against solves on the new mesh, and `Surrogate.correct`.

One study trains three networks on a coarse plate with a hole: a Transolver, a linear map between
bases, and a user's module that asks for the mesh. The temperatures are in kelvin.
"""

import pickle

import numpy as np
import pytest
import torch
from helpers import make_problem, relative, run_cli, write_spec

import reprolab

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("other meshes")]

HOLE = {"center": [0.5, 0.5], "radius": 0.2}
UNIFORM = {"kind": "uniform", "low": 1, "high": 3}
FIELD = {"kind": "field", "length": 1.5, "std": 0.2, "transform": "exp(w)"}
PLATE = {
    "geometry": {"kind": "plate", "mesh_size": 0.11, "holes": [HOLE]},
    "prior": None,
    "inputs": {"k": FIELD, "q": UNIFORM},
    "problem": {
        "diffusivity": "k",
        "reaction": "(u - 300)**3",
        "source": "q",
        "dirichlet": {"holes": 300},
    },
}
FINE = {"geometry": PLATE["geometry"] | {"mesh_size": 0.045}}
VARIANTS = {
    "transolver": {
        "network": {"kind": "transolver", "input": "w", "width": 16, "layers": 1, "slices": 4},
        "optimizer": {"steps": 400, "batch_size": 8, "learning_rate": 0.02},
    },
    "linear": {"network": {"kind": "linear", "input": "w", "input_rank": 20, "output_rank": 20}},
    "own": {
        "network": {"kind": "python", "path": "net.py", "reduced": False},
        "optimizer": {"steps": 100},
    },
}
USER_NETWORK = """\
import torch

class Pointwise(torch.nn.Module):
    is_mesh_independent = True

    def __init__(self, mesh):
        super().__init__()
        self.k, self.q = (field.columns for field in mesh.inputs.values())
        self.register_buffer("points", torch.tensor(mesh.points).float(), persistent=False)
        layers = torch.nn.Linear(4, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
        self.net = torch.nn.Sequential(*layers)

    def forward(self, x):
        channels = torch.broadcast_tensors(x[:, self.k], x[:, self.q], *(4 * self.points.T - 2))
        return self.net(torch.stack(channels, 2))[..., 0]

def build(inputs, outputs, mesh):
    return Pointwise(mesh)
"""


def train(folder, spec):
    command = run_cli(folder, "run", write_spec(folder / "s.yaml", spec), "--until", "train")
    assert command.status == 0, command.err
    return folder / "results" / "s"


@pytest.fixture(scope="module")
def surrogates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plate")
    (folder / "net.py").write_text(USER_NETWORK)
    results = train(folder, PLATE | {"data": {"samples": 60}, "sweep": {"variant": VARIANTS}})
    return {name: reprolab.load_surrogate(results, i) for i, name in enumerate(VARIANTS, 1)}


@pytest.fixture(scope="module")
def fine(tmp_path_factory):
    return make_problem(tmp_path_factory.mktemp("fine"), **PLATE | FINE)


def mean_errors(surrogate):
    """Return the errors of the mean solution, the prediction and the corrected prediction."""
    m = surrogate.problem.sample(20)
    u = surrogate.problem.solve(m) - 300
    guesses = u.mean(axis=0), surrogate(m) - 300, surrogate.correct(m).u - 300
    return [relative(guess, u).mean() for guess in guesses]


@pytest.mark.parametrize("name", VARIANTS)
def test_a_finer_mesh_is_predicted_about_as_well_and_the_corrector_gains(surrogates, fine, name):
    _, at_home, _ = mean_errors(surrogates[name])
    of_mean, predicted, corrected = mean_errors(surrogates[name].on(fine))
    assert predicted < 0.4 * of_mean
    assert predicted < at_home + 0.04  # the coarse mesh's own solutions are off by about that
    assert corrected < predicted / 100


@pytest.mark.parametrize("name", VARIANTS)
def test_the_training_mesh_itself_gives_the_same_predictions(surrogates, fine, name):
    surrogate = surrogates[name]
    m = surrogate.problem.sample(3)
    there_and_back = surrogate.on(fine).on(surrogate.problem)
    assert there_and_back(m) == pytest.approx(surrogate(m), abs=1e-6)


@pytest.mark.parametrize("name", VARIANTS)
def test_the_torch_module_and_a_pickled_copy_work_on_the_new_mesh(surrogates, fine, name):
    surrogate = surrogates[name].on(fine)
    m = fine.sample(2)
    module = surrogate.as_torch()
    k, q = (torch.tensor(m[key], requires_grad=True) for key in "kq")
    assert module({"k": k, "q": q}).detach().numpy() == pytest.approx(surrogate(m), abs=1e-6)
    assert torch.autograd.gradcheck(lambda k, q: module({"k": k, "q": q}), (k, q), fast_mode=True)
    by_q = torch.func.jacfwd(lambda q: module({"k": k[0], "q": q}))(q[0])
    assert by_q.shape == (len(fine.coordinates),) and by_q.mean() > 0
    assert module({"k": k[:0], "q": q[:0]}).shape == (0, len(fine.coordinates))
    assert next(module.core.parameters()).dtype == torch.float64

    copy = pickle.loads(pickle.dumps(surrogate))
    assert np.array_equal(copy(m), surrogate(m))
    assert np.array_equal(copy.problem.coordinates, fine.coordinates)
    assert ("interpolated to" if name == "linear" else "evaluated on") in repr(copy)


@pytest.mark.parametrize("name", ["transolver", "linear"])
def test_quadratic_elements_in_curved_cells_and_the_training_range(surrogates, tmp_path, name):
    changes = {
        "geometry": PLATE["geometry"] | {"mesh_size": 0.15, "curved": True},
        "problem": PLATE["problem"] | {"degree": 2},
        "inputs": {"k": FIELD, "q": UNIFORM | {"high": 3.1}},
    }
    surrogate = surrogates[name].on(make_problem(tmp_path, **PLATE | changes))
    of_mean, predicted, corrected = mean_errors(surrogate)
    assert predicted < 0.4 * of_mean and corrected < predicted / 100
    with pytest.warns(reprolab.ReprolabWarning, match="the input q is 9.* about 1 to 3\\."):
        surrogate(surrogate.problem.sample(1) | {"q": 9})


def test_correct_is_the_newton_step_from_the_prediction(surrogates):
    surrogate = surrogates["linear"]
    problem = surrogate.problem
    m = {name: values[0] for name, values in problem.sample(1).items()}
    expected = problem.correct(m, surrogate(m)).u
    assert np.array_equal(surrogate.correct(m).u, expected)
    backwards = m | {"k": m["k"][::-1]}
    fixed = surrogate.correct(backwards, coordinates=problem.coordinates[::-1])
    assert np.array_equal(fixed.u, expected)
    assert surrogate.correct(m, tolerance=1e-10).u == pytest.approx(problem.solve(m), abs=1e-8)


def geometry_with(**changes):
    return {"geometry": PLATE["geometry"] | changes}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        (geometry_with(size=[1.01, 1]), "another body, since .* 0.01 away"),
        (geometry_with(holes=[HOLE | {"radius": 0.21}]), "another body"),
        (geometry_with(morph={"right": {"normal": "q/10"}}), "geometry.morph differs"),
        ({"inputs": {"k": FIELD, "q": 2}}, r"inputs are k \(at nodes\) here, but k .*, q \(a num"),
        ({"inputs": {"k": FIELD | {"at": "cells"}, "q": UNIFORM}}, r"k \(in cells\)"),
        ({"time": {"end": 1, "steps": 2}}, "saved times is 1 here, but 0 in training"),
        (
            {"problem": {"kind": "elasticity", "young": "k*q", "dirichlet": {"holes": 0}}},
            "kind of PDE is elasticity here, but reaction_diffusion",
        ),
    ],
)
def test_another_body_or_other_fields_are_refused(surrogates, tmp_path, changes, reason):
    problem = make_problem(tmp_path, **PLATE | changes)
    for surrogate in surrogates.values():
        with pytest.raises(reprolab.InputError, match=reason):
            surrogate.on(problem)


def test_other_equations_for_the_same_fields_get_a_warning(surrogates, tmp_path):
    problem = make_problem(tmp_path, **PLATE | {"problem": PLATE["problem"] | {"source": "2*q"}})
    with pytest.warns(reprolab.ReprolabWarning, match=r"differs in problem\.source from") as caught:
        surrogates["linear"].on(problem)
    assert caught[0].filename == __file__
    with pytest.raises(reprolab.InputError, match="must be a Problem, not str"):
        surrogates["linear"].on("specs/fine.yaml")


def test_a_rod_in_time_with_regions_and_a_boundary_that_must_not_move(tmp_path):
    def rod(cells, hot="x < 0.001", split=0.5, end=0.2):
        regions = {"a": f"x < {split}", "b": f"x > {split}"}
        sets = {"boundaries": {"hot": hot}, "regions": regions}
        return {
            "geometry": {"kind": "grid", "cells": [cells], **sets},
            "prior": None,
            "inputs": {"k": UNIFORM | {"regions": ["a", "b"]}},
            "problem": {"diffusivity": "k", "source": 1, "dirichlet": {"hot": 0}},
            "time": {"end": end, "steps": 8, "saved": 2},
        }

    settings = VARIANTS["transolver"] | {"data": {"samples": 40}}
    surrogate = reprolab.load_surrogate(train(tmp_path, rod(20) | settings))
    problem = make_problem(tmp_path, **rod(50))
    m = problem.sample(10)
    u = problem.solve(m).reshape(10, -1)
    error = relative(surrogate.on(problem)(m).reshape(10, -1), u).mean()
    assert error < 0.2 * relative(u.mean(axis=0), u).mean()
    for changes, reason in (
        ({"hot": "x > 0.999"}, r"the boundary hot holds \(1\) in this mesh"),
        ({"split": 0.7}, "the region a holds"),
        ({"end": 0.4}, "a saved time is 0.2 here, but 0.1 in training"),
    ):
        with pytest.raises(reprolab.InputError, match=reason):
            surrogate.on(make_problem(tmp_path, **rod(50, **changes)))


def test_a_module_that_stores_its_mesh_is_told_not_to(tmp_path, fine):
    (tmp_path / "net.py").write_text(USER_NETWORK.replace(", persistent=False", ""))
    spec = PLATE | VARIANTS["own"] | {"data": {"samples": 10}, "optimizer": {"steps": 1}}
    surrogate = reprolab.load_surrogate(train(tmp_path, spec))
    with pytest.raises(reprolab.InputError, match=r"persistent=False.* mismatch for points"):
        surrogate.on(fine)


def test_a_solid_in_3d_moves_from_hexahedra_to_tetrahedra(tmp_path):
    def block(cells, cell_type):
        loads = {"dirichlet": {"left": [0, None, None], "bottom": [None, 0, None]}}
        loads["dirichlet"]["front"] = [None, None, 0]
        loads["traction"] = {"right": ["1e6*q", 0, 0]}
        return {
            "geometry": {"kind": "grid", "cells": cells, "cell_type": cell_type},
            "prior": None,
            "inputs": {"q": UNIFORM},
            "problem": {"kind": "elasticity", "young": 2e11, "poisson": 0.3, "degree": 1, **loads},
        }

    settings = VARIANTS["transolver"] | {"data": {"samples": 30}}
    surrogate = reprolab.load_surrogate(train(tmp_path, block([3] * 3, "hexahedron") | settings))
    problem = make_problem(tmp_path, **block([4, 5, 4], "tetrahedron"))
    uniaxial = 2.6e6 / 2e11 * problem.coordinates * [1, -0.3, -0.3]
    predicted = surrogate.on(problem)({"q": 2.6})
    assert relative(predicted.ravel(), uniaxial.ravel()) < 0.03  # the mean is off by about 0.23
