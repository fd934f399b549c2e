"""What holds in any problem, on distorted meshes with random inputs, in units near and far from 1.

Sizes enter through the mesh and the inputs alone, so all the seeds and units share their forms.
"""

import numpy as np
import pytest
import torch
from helpers import make_problem
from manufactured import faces, write_box
from scipy.spatial.transform import Rotation

FIELD, CELLS = {"kind": "field", "length": 1, "std": 1}, {"kind": "normal", "at": "cells"}
NUMBER = {"kind": "normal"}
SAMPLES = 3


class Posed:
    """One problem, solved in lanes and with PETSc."""

    def __init__(self, folder, cell_type, seed, length, inputs, problem, quantities):
        geometry = write_box(folder / "box.msh", cell_type, seed, length)
        self.random, self.inputs = np.random.default_rng(seed), inputs
        self.lanes, self.petsc = (
            make_problem(
                folder,
                geometry=geometry,
                prior=None,
                inputs=inputs,
                problem=problem,
                solver={"lanes": lanes, "warm_start": False},
                evaluation={"quantities": quantities},
            )
            for lanes in (True, False)
        )

    def draw(self, **sizes):
        """Each input between a half and one and a half of its size."""
        shapes = {
            name: () if law is NUMBER else (len(self.lanes.points(name)),)
            for name, law in self.inputs.items()
        }
        return {
            name: sizes.get(name, 0) * self.random.uniform(0.5, 1.5, (SAMPLES, *shape))
            for name, shape in shapes.items()
        }

    def solve(self, m):
        u, other = self.lanes.solve(m), self.petsc.solve(m)
        assert self.lanes._model.engine.batch(8) and not self.petsc._model.engine.batch(8)
        pairs = zip(u.values(), other.values(), strict=True) if type(u) is dict else [(u, other)]
        for ours, theirs in pairs:
            assert np.abs(ours - theirs).max() < 1e-8 * np.abs(theirs).max()
        return u, self.lanes.quantities(m, u)


def assert_balanced(*terms):
    assert (np.abs(sum(terms)) < 1e-8 * np.abs(terms).max(axis=0)).all()


def forces(dimension):
    return {
        f"{face} {axis}": {"kind": "force", "boundary": face, "component": axis}
        for face in faces(dimension)
        for axis in range(dimension)
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "L", "k", "T"), [(0, 1, 1, 1), (1, 1e-6, 150, 300), (2, 1e4, 2, 1e3)]
)
def test_heat_in_equals_heat_out(tmp_path, seed, L, k, T):
    inputs = {"k": CELLS, "q": FIELD, "g": FIELD, "h": NUMBER, "T": FIELD}
    problem = {
        "diffusivity": "k*(1 + (u/T)^2)",
        "source": "q",
        "dirichlet": {"left": "T", "right": "T/2"},
        "flux": {"top": "g", "everywhere": "h*(T - u)"},
    }
    quantities = {face: {"kind": "flux", "boundary": face} for face in faces(2)}
    quantities["made"] = {"integrand": "q"}
    posed = Posed(tmp_path, "quadrilateral", seed, L, inputs, problem, quantities)
    _, found = posed.solve(posed.draw(k=k, q=k * T / L**2, g=-k * T / L, h=k / L, T=T))
    assert_balanced(*found.values())


def channel(folder, seed, length):
    """Pressures and a force drive it. The top slides and blows, and the bottom slips."""
    inputs = {"nu": NUMBER, "P": FIELD, "Q": NUMBER, "U": FIELD, "g": NUMBER}
    held = {"top": ["U", "-U/4"], "bottom": [None, 0]}
    held |= {"left": {"pressure": "P + Q"}, "right": {"pressure": "Q"}}
    problem = {"kind": "navier_stokes", "viscosity": "nu", "force": ["g", 0], "dirichlet": held}
    rate = {"integrand": "velocity_0*n_x + velocity_1*n_y"}
    quantities = forces(2) | {face: rate | {"boundary": face} for face in faces(2)}
    for axis, body in enumerate(["g", "0"]):
        inertia = f"velocity_0*velocity_{axis}_x + velocity_1*velocity_{axis}_y"
        quantities[f"inside {axis}"] = {"integrand": f"{inertia} - {body}"}
    return Posed(folder, "triangle", seed, length, inputs, problem, quantities)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "L", "nu", "U"), [(0, 1, 1, 1), (1, 1e-4, 1e-6, 1e-2), (2, 1e5, 1e17, 1e-9)]
)
def test_a_flow_keeps_its_mass_and_momentum(tmp_path, seed, L, nu, U):
    posed, stress = channel(tmp_path, seed, L), nu * U / L
    m = posed.draw(nu=nu, P=3 * stress, U=U, g=stress / L)
    u, found = posed.solve(m)
    assert_balanced(*(found[face] for face in faces(2)))
    for axis in range(2):
        assert_balanced(*(found[f"{place} {axis}"] for place in (*faces(2), "inside")))
    raised, _ = posed.solve(m | {"Q": 1e3 * stress})
    assert np.abs(raised["velocity"] - u["velocity"]).max() < 1e-7 * U
    assert raised["pressure"] - u["pressure"] == pytest.approx(1e3 * stress, rel=1e-8, abs=0)


def test_gradients_pass_through_a_boundarys_pressure(tmp_path):
    posed = channel(tmp_path, 3, 1)
    m = posed.draw(nu=1, P=3, Q=2, U=1, g=1)
    for name in ("P", "Q"):
        step = 1e-4 * posed.draw(P=1, Q=1)[name]
        ahead, behind = (posed.petsc.solve(m | {name: m[name] + s}) for s in (step, -step))
        change = sum((ahead[state] ** 2 - behind[state] ** 2).sum() for state in ahead) / 2
        given = {key: torch.tensor(value, requires_grad=True) for key, value in m.items()}
        sum((state**2).sum() for state in posed.lanes.as_torch()(given).values()).backward()
        assert (given[name].grad.numpy() * step).sum() == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize(("seed", "L", "nu"), [(0, 1, 1), (1, 1e-3, 1e-6)])
def test_a_fluid_that_turns_rigidly_has_no_shear(tmp_path, seed, L, nu):
    """The force cancels its inertia, so that the pressure vanishes too."""
    inputs, rate = {"nu": NUMBER, "a": NUMBER}, nu / L**2
    problem = {"kind": "navier_stokes", "viscosity": "nu", "force": ["-a^2*x", "-a^2*y"]}
    problem["dirichlet"] = {"everywhere": ["-a*y", "a*x"]}
    posed = Posed(tmp_path, "triangle", seed, L, inputs, problem, forces(2))
    m = posed.draw(nu=nu, a=rate)
    found = posed.petsc.quantities(m, posed.petsc.solve(m))
    assert np.abs(list(found.values())).max() < 1e-8 * nu * rate * L


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "L", "E"), [(0, 1, 1), (1, 0.02, 2e11)])
@pytest.mark.parametrize(
    ("law", "cell_type"), [("linear", "hexahedron"), ("neo_hookean", "tetrahedron")]
)
def test_reactions_balance_loads_and_a_rigid_motion_has_none(tmp_path, law, cell_type, seed, L, E):
    motion = {f"a{i}{j}": NUMBER for i in range(3) for j in range(4)}
    inputs = {"E": CELLS, "f": FIELD, "p": FIELD} | motion
    moved = [f"a{i}0*x + a{i}1*y + a{i}2*z + a{i}3" for i in range(3)]
    problem = {"kind": "elasticity", "law": law, "young": "E", "force": ["f", "-2*f", "3*f"]}
    problem["dirichlet"] = {"left": moved, "right": [moved[0], None, None]}
    problem["traction"] = {"top": ["p", "-p", "p/2"], "right": [0, "p", 0]}
    quantities = forces(3) | {"f": {"integrand": "f"}, "p": {"integrand": "p", "boundary": "top"}}
    posed = Posed(tmp_path, cell_type, seed, L, inputs, problem, quantities)
    _, found = posed.solve(posed.draw(E=E, f=1e-3 * E / L, p=3e-3 * E, a00=0.01))
    for axis, weight in enumerate([1, -2, 3]):
        assert_balanced(*(found[f"{face} {axis}"] for face in faces(3)), -weight * found["f"])
    assert_balanced(found["top 0"], found["p"])

    turn = posed.random.uniform(-0.3, 0.3, 3)
    finite = Rotation.from_rotvec(turn).as_matrix() - np.eye(3)
    slopes = np.cross(np.eye(3), turn) if law == "linear" else finite
    matrix = np.column_stack([slopes, L * posed.random.normal(size=3)])
    u, found = posed.solve(posed.draw(E=E) | dict(zip(motion, matrix.ravel(), strict=True)))
    assert np.abs(u - posed.lanes.points("u") @ slopes.T - matrix[:, 3]).max() < 1e-8 * L
    assert np.abs(list(found.values())).max() < 1e-8 * E * L**2
