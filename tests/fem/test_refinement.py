import math

import numpy as np
import pytest
from parts import ONE, l_shape, pose, quarter_pipe, values, write_part

from reprolab.errors import InputError, ReprolabWarning
from reprolab.mesh import sides
from reprolab.mesh.mapping import CellMaps

# The angle runs from 0 to 3 pi/2, with its jump in the missing quarter.
CORNER = "p*(x^2 + y^2)^(1/3)*sin(2/3*(atan2(-x - y, y - x) + 3*pi/4))"
LAPLACE = {"diffusivity": 1, "dirichlet": {"everywhere": CORNER}}


def l_problem(folder, refine, **more):
    write_part(folder / "l.step", l_shape)
    geometry = {"kind": "cad", "path": "l.step", "mesh_size": 0.5, "refine": refine}
    asked = {"error": {"integrand": f"(u - {CORNER})^2"}, "size": {"integrand": f"({CORNER})^2"}}
    return pose(folder, geometry, LAPLACE, asked, **more)


def true_error(problem):
    found = values(problem)
    return math.sqrt(found["error"] / found["size"])


def test_on_an_l_shape_adaptive_refinement_needs_a_fifth_of_the_unknowns(tmp_path):
    uniform = l_problem(tmp_path, 6)
    aim = true_error(uniform)
    adaptive = l_problem(tmp_path, {"error": 0.9 * aim, "samples": 1})
    assert true_error(adaptive) <= aim
    assert len(adaptive.coordinates) <= len(uniform.coordinates) / 5
    reported = adaptive._model.mesh.history["errors"][-1]
    assert reported == pytest.approx(adaptive.mesh_error(ONE), rel=1e-6)
    assert 0.5 < reported / true_error(adaptive) < 2


def test_refinement_stops_at_its_size_and_says_so(tmp_path):
    with pytest.warns(ReprolabWarning, match="did NOT reach 0.0010%: it stopped at an error of"):
        problem = l_problem(tmp_path, {"error": 1e-5, "max_unknowns": 300, "samples": 1})
    assert 150 < len(problem.coordinates) <= 300


def test_refinement_gives_up_on_a_singular_aim(tmp_path):
    write_part(tmp_path / "l.step", l_shape)
    refine = {"error": 1e-2, "quantity": "peak", "samples": 1}
    geometry = {"kind": "cad", "path": "l.step", "mesh_size": 0.5, "refine": refine}
    with pytest.warns(ReprolabWarning, match="No mesh can reach it, as the quantity is singular"):
        pose(tmp_path, geometry, LAPLACE, {"peak": {"kind": "max", "of": "u_x^2 + u_y^2"}})


@pytest.mark.parametrize("degree", [1, 2])
def test_sets_survive_and_curved_faces_are_followed(tmp_path, degree):
    write_part(tmp_path / "pipe.step", quarter_pipe)
    sets = {"bore": "x^2 + y^2 < 10.01^2", "rim": "x^2 + y^2 > 19.99^2 and z < 1e-6"}
    geometry = {"kind": "cad", "path": "pipe.step", "mesh_size": 8, "boundaries": sets}
    heat = {"diffusivity": "p", "degree": degree, "dirichlet": {"bore": 0}}
    gaps = []
    for refine in (0, 1):
        mesh = pose(tmp_path, geometry | {"refine": refine}, heat)._model.mesh
        assert np.hypot(*mesh.points[mesh.boundaries["bore"], :2].T) == pytest.approx(10)
        assert np.hypot(*mesh.points[mesh.fringes["rim"], :2].T) == pytest.approx(20)
        assert len(mesh.regions["body1"]) == len(mesh.cells)
        area = sides.areas(CellMaps(mesh), sides.numbered(mesh, mesh.boundaries)["bore"]).sum()
        gaps.append(abs(area / (50 * math.pi) - 1))
    assert gaps[1] < gaps[0] / 3**degree


@pytest.mark.parametrize("cells", [[5], [3, 2], [2, 2, 2]])
def test_a_layer_on_a_grid_is_resolved_in_si_units(tmp_path, cells):
    """-k u'' + c u = 0, from 300 on the left, where the heat that enters is known."""
    refine = {"error": 1e-3, "quantity": "heat", "samples": 1}
    size = [1e-3] * len(cells)
    geometry = {"kind": "grid", "size": size, "cells": cells, "refine": refine}
    fin = {"diffusivity": 400, "reaction": "4e10*u", "degree": 2, "dirichlet": {"left": "300*p"}}
    problem = pose(tmp_path, geometry, fin, {"heat": {"kind": "flux", "boundary": "left"}})
    exact = 400 * 300 * 1e4 * math.tanh(10) * math.prod(size[1:])
    assert values(problem)["heat"] == pytest.approx(exact, rel=2e-3)


def test_halving_a_grid_gives_a_grid(tmp_path):
    heat = {"diffusivity": "p", "dirichlet": {"left": 0}}
    halved = pose(tmp_path, {"kind": "grid", "cells": [3, 2], "refine": 2}, heat)
    assert (
        halved.coordinates == pose(tmp_path, {"kind": "grid", "cells": [12, 8]}, heat).coordinates
    ).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"refine": {"error": 0.01, "quantity": "typo"}}, "unknown quantity 'typo'"),
        ({"refine": {"error": 0.01}, "periodic": ["y"]}, "periodic sides unlike each other"),
        ({"refine": 15}, "the limit is"),
        ({"refine": -1}, "refine"),
    ],
)
def test_a_refinement_that_cannot_be_made_is_refused(tmp_path, changes, cause):
    geometry = {"kind": "grid", "cells": [3, 2]} | changes
    with pytest.raises(InputError, match=cause):
        pose(tmp_path, geometry, {"diffusivity": "p", "dirichlet": {"left": 0}})
