"""Solids against published values and closed forms."""

import math
import re
import warnings

import meshio
import numpy as np
import pytest
from helpers import run_cli
from parts import (
    ONE,
    elliptic_membrane,
    l_shape,
    pose,
    quarter_pipe,
    thick_plate,
    values,
    write_part,
)

from reprolab.errors import InputError, ReprolabWarning, collected_warnings

STEEL = {"kind": "elasticity", "young": 210e9, "poisson": 0.3, "degree": 2}
SYMMETRY = {"x0": "x < 1e-9", "y0": "y < 1e-9"}
OUTER = "(x/3.25)^2 + (y/2.75)^2 > 1 - 1e-6"
SHEET = {"kind": "grid", "size": [2, 1], "cells": [4, 2]}
ROLLERS = {"left": [0, None], "bottom": [None, 0]}

pytestmark = pytest.mark.filterwarnings("error::reprolab.errors.ReprolabWarning")


def part(folder, build, mesh_size, boundaries, **more):
    write_part(folder / "part.step", build)
    sets = {"boundaries": boundaries, "mesh_size": mesh_size}
    return {"kind": "cad", "path": "part.step", "unit": "m"} | sets | more


def at(point, of, **more):
    return {"kind": "point", "at": point, "of": of} | more


@pytest.mark.slow
def test_nafems_le1(tmp_path):
    refine = {"error": 2e-3, "quantity": "D", "samples": 1}
    geometry = part(tmp_path, elliptic_membrane, 0.4, SYMMETRY | {"outer": OUTER}, refine=refine)
    loads = {"dirichlet": {"x0": [0, None], "y0": [None, 0]}, "pressure": {"outer": "-1e7*p"}}
    problem = pose(
        tmp_path, geometry, STEEL | loads | {"plane": "stress"}, {"D": at([2, 0], "stress_yy")}
    )
    assert values(problem)["D"] == pytest.approx(92.7e6, rel=0.01)


@pytest.mark.slow
def test_nafems_le10(tmp_path):
    sets = {"outer": OUTER, "line": f"{OUTER} and abs(z - 0.3) < 1e-6", "top": "z > 0.6 - 1e-6"}
    refine = {"error": 1e-2, "quantity": "D", "samples": 1}
    geometry = part(tmp_path, thick_plate, 0.5, SYMMETRY | sets, refine=refine)
    held = {
        "x0": [0, None, None],
        "y0": [None, 0, None],
        "outer": [0, 0, None],
        "line": [None, None, 0],
    }
    loads = {"dirichlet": held, "pressure": {"top": "1e6*p"}}
    problem = pose(tmp_path, geometry, STEEL | loads, {"D": at([2, 0, 0.6], "stress_yy")})
    assert values(problem)["D"] == pytest.approx(-5.38e6, rel=0.02)


@pytest.mark.slow
def test_a_thick_pipe_agrees_with_lame(tmp_path):
    sets = {"bore": "x^2 + y^2 < 0.01001^2", "ends": "z < 1e-9 or z > 0.01 - 1e-9"}
    geometry = part(tmp_path, quarter_pipe, 0.002, SYMMETRY | sets)
    held = {"x0": [0, None, None], "y0": [None, 0, None], "ends": [None, None, 0]}
    asked = {
        "hoop": at([0.015, 0, 0.005], "stress_yy"),
        "radial": at([0.015, 0, 0.005], "stress_xx"),
        "axial": at([0.015, 0, 0.005], "stress_zz"),
        "bulge": at([0.01 * math.cos(1), 0.01 * math.sin(1), 0.004], "sqrt(u_0^2 + u_1^2)"),
        "peak": {"kind": "max", "of": "von_mises"},
        "pull": {"kind": "force", "boundary": "y0", "component": 1},
    }
    loads = {"dirichlet": held, "pressure": {"bore": "3e7*p"}}
    found = values(pose(tmp_path, geometry, STEEL | loads, asked))
    a, ratio = 1e7, (20 / 15) ** 2  # the stresses are a (1 ± (0.02/r)²)
    assert found["bulge"] == pytest.approx(1.3 * a / 210e9 * 0.01 * (0.4 + 4), rel=5e-4)
    assert found["pull"] == pytest.approx(3e7 * 0.01 * 0.01, rel=1e-6)
    exact = {"hoop": a * (1 + ratio), "radial": a * (1 - ratio), "axial": 0.6 * a}
    exact["peak"] = a * math.sqrt((8**2 + 4.4**2 + 3.6**2) / 2)
    assert {name: found[name] for name in exact} == pytest.approx(exact, rel=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(("plane", "across"), [("stress", 0), ("strain", 0.3)])
def test_a_pulled_sheet(tmp_path, plane, across):
    names = ["stress_xx", "stress_zz", "strain_xx", "strain_zz", "von_mises"]
    asked = {name: at([0.7, 0.3], name) for name in names} | {"mean": {"integrand": "von_mises/2"}}
    loads = {"plane": plane, "dirichlet": ROLLERS, "traction": {"right": ["1e6*p*n_x", 0]}}
    found = values(pose(tmp_path, SHEET, STEEL | loads, asked))
    strains = np.array([1 - 0.3 * across, across - 0.3]) / 210e9
    mises = math.sqrt(1 - across + across**2)
    sizes = np.array([1, 1, 1 / 210e9, 1 / 210e9, 1, 1])
    exact = np.array([1, across, *strains, mises, mises])
    assert np.array(list(found.values())) / 1e6 / sizes == pytest.approx(exact / sizes, abs=1e-8)


@pytest.mark.slow
def test_a_pressure_follows_a_rubber_surface(tmp_path):
    """So Cauchy's stress equals it, however far the body is squeezed."""
    rubber = STEEL | {"law": "neo_hookean", "young": 1e6, "degree": 1, "dirichlet": ROLLERS}
    asked = {
        "s": at([1, 0.5], "stress_xx"),
        "t": at([1, 0.5], "stress_yy"),
        "e": at([1, 0.5], "strain_xx"),
    }
    problem = pose(tmp_path, SHEET, rubber | {"pressure": {"right": "4e5*p", "top": 1e5}}, asked)
    found = values(problem)
    assert [found["s"], found["t"]] == pytest.approx([-4e5, -1e5]) and found["e"] < -0.15


def test_a_point_force_obeys_reciprocity_and_balance(tmp_path):
    one, other, moved = [1.3, 0.6], [2.0, 1.0], []
    for loaded, watched in ((one, other), (other, one)):
        loads = {"dirichlet": {"left": 0}, "traction": {str(loaded): [0, "-5e3*p"]}}
        asked = {
            "sag": at(watched, "u_1"),
            "held": {"kind": "force", "boundary": "left", "component": 1},
        }
        found = values(pose(tmp_path, SHEET, STEEL | loads, asked))
        assert found["held"] == pytest.approx(-5e3)
        moved.append(found["sag"])
    assert moved[0] == pytest.approx(moved[1]) and moved[0] < 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "bed",
    [{"traction": {"bottom": ["-1e9*u_0", "-1e9*u_1"]}}, {"springs": {"bottom": [3e9, "1e9*p"]}}],
)
def test_a_bed_of_springs_holds_a_solid(tmp_path, bed):
    asked = {"sag": at([1, 0], "u_1"), "work": {"kind": "compliance"}}
    asked["borne"] = {"kind": "force", "boundary": "bottom", "component": 1}
    loads = {"pressure": {"top": "1e6*p"}, "poisson": 0}
    found = values(pose(tmp_path, SHEET, STEEL | loads | bed, asked))
    work = 2e6 * (1e-3 + 1e6 / 210e9)
    assert found == pytest.approx({"sag": -1e-3, "work": work, "borne": -2e6})


def test_a_ring_that_can_turn_on_its_springs_is_warned_of(tmp_path):
    def ring(occ):
        occ.cut([(2, occ.addDisk(0, 0, 0, 20, 20))], [(2, occ.addDisk(0, 0, 0, 10, 10))])

    springs = {"rim": [f"-1e12*p*(u_0*n_x + u_1*n_y)*n_{axis}" for axis in "xy"]}
    geometry = part(tmp_path, ring, 0.008, {"rim": "x^2 + y^2 > 0.0199^2"})
    with pytest.warns(ReprolabWarning, match="hardly hold the solid, so that a rotation changes"):
        pose(tmp_path, geometry, STEEL | {"traction": springs})


def test_a_name_that_reads_as_a_component_is_warned_of(tmp_path):
    with pytest.warns(ReprolabWarning, match="u_y is the derivative along y of component 0"):
        pose(tmp_path, SHEET, STEEL | {"dirichlet": ROLLERS}, {"sag": at([2, 1], "u_y")})


@pytest.mark.slow
def test_a_small_hole_outdoes_the_peak_that_leads_at_first(tmp_path):
    """The stress is x, and three times that at the hole (Kirsch)."""

    def pierced(occ):
        occ.cut([(2, occ.addRectangle(0, 0, 0, 100, 100))], [(2, occ.addDisk(36, 50, 0, 0.1, 0.1))])

    refine = {"error": 0.01, "quantity": "peak", "samples": 1}
    geometry = part(
        tmp_path, pierced, 20, {"ends": "abs(y - 50) > 49.99"}, unit="mm", refine=refine
    )
    loads = {"dirichlet": {"[0, 0]": 0, "[100, 0]": [None, 0]}, "pressure": {"ends": "-x*p"}}
    found = values(
        pose(tmp_path, geometry, STEEL | loads, {"peak": {"kind": "max", "of": "stress_yy"}})
    )
    assert found["peak"] == pytest.approx(108, rel=0.015)


def test_each_region_can_have_a_law_of_its_own(tmp_path):
    geometry = SHEET | {"regions": {"soft": "y < 0.5", "hard": "y > 0.5"}}
    each = {"regions": ["soft", "hard"]}
    inputs = {
        "E": each | {"kind": "normal", "mean": [70e9, 210e9], "std": [1e9, 5e9]},
        "nu": each | {"kind": "uniform", "low": [0.32, 0.28], "high": 0.34},
    }
    solid = STEEL | {"young": "E", "poisson": "nu", "dirichlet": ROLLERS}
    m = pose(tmp_path, geometry, solid, inputs=inputs).sample(2000)
    assert m["E"].mean(axis=0) == pytest.approx([70e9, 210e9], rel=2e-3)
    assert m["E"].std(axis=0) == pytest.approx([1e9, 5e9], rel=0.06)
    assert m["nu"].min(axis=0) == pytest.approx([0.32, 0.28], abs=2e-4)
    with pytest.raises(InputError, match="one for each of its regions"):
        pose(tmp_path, geometry, solid, inputs=inputs | {"E": inputs["E"] | {"std": [1, 2, 3]}})


def test_stresses_are_not_smoothed_across_materials(tmp_path):
    geometry = SHEET | {"regions": {"soft": "y < 0.5", "hard": "y > 0.5"}}
    inputs = {"E": {"kind": "uniform", "low": 1, "high": 9, "regions": ["soft", "hard"]}}
    pulled = {"young": "E", "poisson": 0, "dirichlet": ROLLERS | {"right": [0.02, None]}}
    asked = {side: at([1, 0.5], "stress_xx", region=side) for side in ("soft", "hard")}
    asked["peak"] = {"kind": "max", "of": "stress_xx", "region": "soft"}
    problem = pose(tmp_path, geometry, STEEL | pulled, asked, inputs=inputs)
    m = {"E": np.array([2.0, 7.0])}
    assert values(problem, m) == pytest.approx({"soft": 0.02, "hard": 0.07, "peak": 0.02})
    np.savez(tmp_path / "m.npz", **m, u=problem.solve(m))
    assert run_cli(tmp_path, "correct", "problem.yaml", "m.npz", "m.npz", "-o", "u.vtu").status == 0
    written = meshio.read(tmp_path / "u.vtu")
    assert np.unique(written.cell_data["stress"][0][:, 0].round(9)).tolist() == [0.02, 0.07]
    below = written.points[:, 1] < 0.5
    assert written.point_data["von_mises"] == pytest.approx(np.where(below, 0.02, 0.07))
    with pytest.warns(ReprolabWarning, match="lies between materials"):
        pose(tmp_path, geometry, STEEL | pulled, {"s": at([1, 0.5], "stress_xx")}, inputs=inputs)


def corner_peak(folder, fillet, size):
    """The peak in an L-shaped sheet, and the warnings that come with it."""
    sets = {"foot": "y < -0.9999", "end": "x > 0.9999"}
    geometry = part(folder, lambda occ: l_shape(occ, fillet), size, sets, unit="mm")
    held = {"foot": [None, 0], "[-1, -1]": 0}
    loads = {"dirichlet": held, "traction": {"end": [0, "-0.1*p"]}}
    problem = pose(folder, geometry, STEEL | loads, {"peak": {"kind": "max", "of": "von_mises"}})
    with warnings.catch_warnings(action="error"), collected_warnings() as doubts:
        peak = values(problem)["peak"]
    return peak, doubts


def test_a_sharp_corner_is_singular(tmp_path):
    _, (doubt,) = corner_peak(tmp_path, 0, 0.3)
    pattern = r"peak is a singularity, not a number to trust: at \(0, 0\) it grows by (\d+)%.*"
    # Williams's exponent for such a corner is 0.5445, and 2^0.4555 is 1.37.
    assert int(re.fullmatch(pattern, doubt)[1]) == pytest.approx(37, abs=5)


@pytest.mark.slow
def test_a_round_corner_is_finite_and_doubted_only_on_cells_too_coarse(tmp_path):
    resolved, doubts = corner_peak(tmp_path, 0.2, 0.04)
    assert doubts == []
    rough, (doubt,) = corner_peak(tmp_path, 0.2, 0.08)
    assert rough < 0.96 * resolved
    foretold = re.match(r"peak is finite, but not resolved: .*, and (\S+) with finer", doubt)[1]
    assert float(foretold) == pytest.approx(resolved, rel=0.02)


def test_the_displacement_under_a_point_force_is_singular(tmp_path):
    loads = {"dirichlet": {"bottom": 0}, "traction": {"[1, 1]": [0, "-p"]}}
    problem = pose(tmp_path, SHEET, STEEL | loads, {"dent": at([1, 1], "u_1")})
    with pytest.warns(ReprolabWarning, match="dent is a singularity"):
        problem.quantities(ONE, problem.solve(ONE))


@pytest.mark.parametrize(
    ("cells", "held", "motion"),
    [
        ([2, 2], {"bottom": [None, 0]}, "slide along x. Hold"),
        ([2, 2], {"[1, 0]": 0}, r"turn about \(1, 0\)"),
        (
            [1, 1, 1],
            {"[0, 0, 1]": 0, "[1, 0, 1]": 0},
            r"turn about the axis along x through \(0.5, 0, 1\)",
        ),
        (
            [1, 1, 1],
            {"left": [0, None, None]},
            "slide along y and z and to turn about the axis along x",
        ),
    ],
)
def test_a_free_solid_is_refused_with_its_motion(tmp_path, cells, held, motion):
    with pytest.raises(InputError, match=f"the solid is free to {motion}"):
        pose(tmp_path, {"kind": "grid", "cells": cells}, STEEL | {"dirichlet": held})
