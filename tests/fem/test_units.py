"""Results do not depend on the units, the origin, or the numbering of the mesh.

The reference is the same problem in units of order one, or a closed form. The checks cover solves,
derivatives, point values and the corrector, `Problem.correct`, which takes a Newton step from a
guess and flags it as `reliable` or `worse`. m is the input field and u the solution. L, k and U are
the scales of length, diffusivity and u. `make_problem` loads the small spec of `helpers.SMALL`,
with the given sections replaced.
"""

import numpy as np
import pytest
from helpers import make_problem, relative, write_mesh

import reprolab
from reprolab.mesh import build_mesh
from reprolab.spec.sections.geometry import Grid, Plate

CELL_COUNTS = {
    "interval": (9,),
    "triangle": (4, 5),
    "quadrilateral": (4, 4),
    "tetrahedron": (2, 3, 2),
    "hexahedron": (2, 2, 3),
}
# Orders of the corners that mirror a cell. A simplex is mirrored by swapping its first two corners.
MIRRORED_CORNERS = {"quadrilateral": [0, 2, 1, 3], "hexahedron": [0, 2, 1, 3, 4, 6, 5, 7]}
SCALED_FORM = """\
from ufl import grad, inner
from dolfinx.fem import Constant
def residual(u, v, m, domain, L, k, U):
    k, c, f, U = (Constant(domain.dolfinx, x) for x in (k, k * U / L**2, k * U / L, U))
    w = u / U
    inside = k * m * (1 + w**2) * inner(grad(u), grad(v)) + c * (w**3 - 2) * v
    return inside * domain.dx() - f * v * domain.ds("right")
"""


def normalized_results(folder, cell_type, random=None):
    """Solve and correct one problem, and return the results in the original units and node order.

    With a generator as `random`, the problem gets random units, a random origin, and shuffled nodes
    and cells, of which half are mirrored.
    """
    mesh = build_mesh(Grid(cells=CELL_COUNTS[cell_type], cell_type=cell_type))
    dimension = mesh.dimension
    points = mesh.points[:, :dimension] ** 1.3
    points += 0.03 * points[:, :1] * np.random.default_rng(0).uniform(-1, 1, points.shape)
    L = k = U = 1.0
    origin = np.zeros(dimension)
    order = np.arange(mesh.vertex_count)
    cells = mesh.cells
    if random is not None:
        L, k, U = (float(scale) for scale in 10 ** random.uniform(-12, 12, 3))
        origin = L * random.uniform(-1e3, 1e3, dimension)
        order = random.permutation(mesh.vertex_count)
        mirrored = cells[:, MIRRORED_CORNERS.get(cell_type, [1, 0, 2, 3][: dimension + 1])]
        cells = random.permutation(np.where(random.random((len(cells), 1)) < 0.5, cells, mirrored))
    new_numbers = np.argsort(order)
    sides = {name: new_numbers[mesh.boundaries[name]] for name in ("left", "right")}
    write_mesh(
        folder / "part.msh", cell_type, origin + L * points[order], new_numbers[cells], sides
    )
    (folder / "equation.py").write_text(SCALED_FORM)
    probe = origin + L * np.array([0.31, 0.62, 0.47][:dimension])
    problem = make_problem(
        folder,
        geometry={"kind": "file", "path": "part.msh"},
        problem={
            "kind": "python",
            "path": "equation.py",
            "dirichlet": {"left": 0.5 * U},
            "parameters": {"L": L, "k": k, "U": U},
        },
        solver={"quadrature_degree": 6},
        evaluation={"quantities": {"probe": {"kind": "point", "at": probe.tolist()}}},
    )
    m = np.exp(np.sin(3 * points).sum(axis=1) / 2)[order]
    u = problem.solve(m)
    guesses = u * np.array([1.05, 4])[:, None]  # a good guess and a poor one
    results = {"u": u[new_numbers] / U}
    for norm in ("nodal", "L2", "H1"):
        correction = problem.correct([m, m], guesses, single_step=True, norm=norm)
        results |= {
            norm: correction.error,
            f"{norm} flags": [*correction.reliable, *correction.worse],
        }
    converged = problem.correct(m, guesses[1], tolerance=1e-7)
    gradient = problem._model.jacobians(m[None], u[None], np.ones((1, len(u))))[0][0]
    return results | {
        "corrected": correction.u[:, new_numbers] / U,
        "probe": correction.quantities["probe"].corrected / U,
        "steps": converged.steps,
        "gradient": gradient[new_numbers] / U,
    }


@pytest.mark.slow
@pytest.mark.parametrize("cell_type", CELL_COUNTS)
def test_results_are_invariant_under_scaling_translation_and_renumbering(tmp_path, cell_type):
    reference = normalized_results(tmp_path, cell_type)
    random = np.random.default_rng(len(cell_type))
    assert reference["nodal flags"] == [True, False, False, False]
    for _ in range(4):
        for name, value in normalized_results(tmp_path, cell_type, random).items():
            expected = np.array(reference[name], float)
            assert np.array(value, float) == pytest.approx(expected, rel=1e-6, abs=1e-9), name


@pytest.mark.slow
@pytest.mark.parametrize("linear", ["direct", "iterative"])
@pytest.mark.parametrize("factor", [1e-13, 1e13])
def test_scaling_the_equation_does_not_change_the_newton_step(tmp_path, factor, linear):
    def corrected(scale):
        problem = make_problem(
            tmp_path,
            problem={"diffusivity": f"{scale}*m*(1 + u^2)", "dirichlet": {"left": 0, "right": 2}},
            solver={"linear": linear},
        )
        return problem.correct(problem.sample(1)[0], 2 * problem.coordinates[:, 0]).u

    assert relative(corrected(factor), corrected(1)) < 1e-9


@pytest.mark.parametrize("size", [1e-9, 1e-6, 1e5, 1e11])
def test_point_values_plate_meshes_and_prior_samples_work_at_any_length_scale(tmp_path, size):
    def square_of_size(size):
        probes = {"below": [0.7 * size, 0.3 * size], "above": [0.3 * size, 0.7 * size]}
        return make_problem(
            tmp_path,
            geometry={"kind": "grid", "cells": [1, 1], "size": [size] * 2, "cell_type": "triangle"},
            prior={"gamma": 0.1 * size, "delta": 2 / size, "transform": "exp(w)"},
            evaluation={
                "quantities": {name: {"kind": "point", "at": at} for name, at in probes.items()}
            },
        )

    problem = square_of_size(size)
    assert problem.sample(2) == pytest.approx(square_of_size(1).sample(2))
    estimates = problem.correct(np.ones(4), [0, 0, 0, 1]).quantities
    assert [estimate.predicted for estimate in estimates.values()] == pytest.approx([0.3, 0.3])
    hole = {"center": (size / 2, size / 2), "radius": size / 4}
    plate = build_mesh(Plate(size=(size, size), holes=[hole], mesh_size=size / 10))
    rim = plate.points[np.unique(plate.boundaries["holes"]), :2] / size
    assert np.linalg.norm(rim - 0.5, axis=1) == pytest.approx(0.25) and len(rim) == 16


@pytest.mark.slow
@pytest.mark.parametrize(("flux", "kelvin"), [(100, 1), (1e4, 1), (1e4, 1e-12), (100, 1e12)])
def test_a_radiating_end_reaches_its_equilibrium_temperature_in_any_unit(tmp_path, flux, kelvin):
    """`kelvin` is one kelvin in the unit of u. The end radiates all the flux that enters."""
    radiated = f"-5.67e-8*((u/{kelvin})^4 - 300^4)"
    problem = make_problem(
        tmp_path,
        geometry={"kind": "grid", "cells": [4], "size": [0.1]},
        problem={"diffusivity": f"50*m/{kelvin}", "flux": {"left": flux, "right": radiated}},
    )
    assert problem.solve(np.ones(5))[-1] / kelvin == pytest.approx(
        (flux / 5.67e-8 + 300**4) ** 0.25
    )


def test_the_initial_guess_chooses_among_several_solutions(tmp_path):
    for initial, root in ((3, 2), ("-3 - x", -2)):
        problem = make_problem(
            tmp_path, problem={"reaction": "u**2", "source": 4}, solver={"initial": initial}
        )
        assert problem.solve(problem.sample(1)) == pytest.approx(root)
    with pytest.raises(reprolab.InputError, match=r"solver\.initial: has 2 values for 1"):
        make_problem(tmp_path, solver={"initial": [1, 2]})
