"""Tests that a morph refuses every body that is not valid, and only those."""

import basix
import numpy as np
import pytest
from morphs import PLATE, geo_fno_radius, mapped_morph, morph_of, moved

from reprolab.errors import InputError, ReprolabWarning
from reprolab.fields.morph.validity import CellValidity
from reprolab.mesh.cells.mapping import CellMaps

SQUARE = {"kind": "grid", "cells": [4, 4]}


def test_an_inverted_cell_is_named_with_the_inputs_of_the_shape():
    morph = morph_of(PLATE, {"holes": ["a", 0]})
    with pytest.raises(InputError, match=r"with a = 0.35, the cell at \(0.[789]\d*, 0.[345]"):
        moved(morph, [0.35, 0.7])
    assert morph.distortion(np.array([0.35, 0.7])).is_inverted


@pytest.mark.parametrize("a", [-1, -1.5])
def test_a_body_that_is_flat_or_mirrored_is_refused(a):
    with pytest.raises(InputError, match="is inverted"):
        moved(morph_of({"kind": "grid", "cells": [3]}, {"right": "a"}), [a, 0])


@pytest.mark.parametrize("motions", [{"top": [0, "sqrt(a)"]}, {"domain": [0, "a*log(x)"]}])
def test_an_undefined_displacement_is_refused(motions):
    with pytest.raises(InputError, match="with a = -1, a displacement is not finite"):
        moved(morph_of(SQUARE, motions), [-1, 0])


@pytest.mark.parametrize(
    ("cell_type", "curved"),
    [
        ("interval", True),
        ("triangle", True),
        ("quadrilateral", False),
        ("quadrilateral", True),
        ("tetrahedron", True),
        ("hexahedron", False),
        ("hexahedron", True),
    ],
)
def test_the_verdict_changes_where_the_determinant_first_vanishes(cell_type, curved):
    dimension = basix.cell.geometry(basix.CellType[cell_type]).shape[1]
    motions = {"domain": ["a"] * dimension}
    mesh = mapped_morph([1] * dimension, cell_type, lambda *x: x, motions, curved).mesh
    validity = CellValidity(mesh, np.zeros(len(mesh.all_points), bool))
    maps = CellMaps(mesh)
    lattice = basix.create_lattice(maps.reference_cell, 16, basix.LatticeType.equispaced, True)
    table = np.asarray(maps.element.tabulate(1, lattice))[1:, ..., 0]

    def jacobians(points):
        return np.einsum("jsp,cpi->csij", table, points[mesh.all_cells])

    random = np.random.default_rng(0)
    for _ in range(6):
        d = random.standard_normal((len(mesh.all_points), dimension))
        # I + s grad d is first singular at s = -1 / (the least real eigenvalue of grad d).
        gradients = jacobians(d) @ np.linalg.inv(jacobians(mesh.all_points[:, :dimension])[:, :1])
        eigenvalues = np.linalg.eigvals(gradients)
        critical = -1 / eigenvalues.real[eigenvalues.imag == 0].min()
        if critical > 0:
            assert validity.examine(1.001 * critical * d).is_inverted
            assert not validity.examine(0.96 * critical * d).is_inverted


def test_a_cell_that_is_inverted_only_between_the_samples_is_refused():
    # The determinant is (1 - a x)^2 - b (5 - a y), and is sampled at x = 0, 0.5 and 1.
    motions = {"domain": ["-a*x^2/2 + b*y", "-a*x*y + 5*x"]}
    morph = mapped_morph([1, 1], "triangle", lambda *x: x, motions)
    assert morph.distortion(np.array([4, 0.01])).is_inverted
    assert not morph.distortion(np.array([4, -0.01])).is_inverted


@pytest.mark.parametrize("cells", [[40, 1], [40, 1, 1]])
def test_a_strip_that_is_rolled_through_itself_is_refused(cells):
    grid = {"kind": "grid", "cells": cells, "size": [1, 0.03, 0.1][: len(cells)]}
    radius = "(0.2 + 0.01*x - y)"
    rolled = [f"{radius}*sin(a*x) - x", f"-{radius}*cos(a*x) - y", "0.013*x"]
    morph = morph_of(grid, {"domain": rolled[: len(cells)]})
    moved(morph, [6.2, 0])
    with pytest.raises(
        InputError, match=r"with a = 6.6, the boundary at \(0.* through that at \(0.9"
    ):
        moved(morph, [6.6, 0])


def test_the_sides_of_a_slot_may_come_close_but_not_cross():
    def horseshoe(s, t):
        return (1 + s) * np.cos(6.2 * t), (1 + s) * np.sin(6.2 * t)

    motions = {"domain": ["0", "a*where(x > 0 and y < -1e-9, x/2*exp(y), 0)"]}
    morph = mapped_morph([2, 24], "quadrilateral", horseshoe, motions)
    moved(morph, [0.15, 0])
    with pytest.raises(InputError, match="passes through"):
        moved(morph, [0.19, 0])


def test_bad_distortion_gets_one_warning_for_all_samples():
    morph = morph_of(SQUARE, {"right": ["a", 0]})
    with pytest.warns(ReprolabWarning, match="distorts some cells badly") as caught:
        for a in (-0.95, 11):
            moved(morph, [a, 0])
    assert len(caught) == 2
    assert len({str(each.message) for each in caught}) == 1
    harmless = morph.distortion(np.array([-0.75, 0]))
    assert (harmless.size_ratio, harmless.stretch_ratio) == pytest.approx((0.25, 4))
    assert not harmless.is_bad


@pytest.mark.filterwarnings("ignore:geometry.morph distorts")
def test_no_shape_of_the_geo_fno_set_inverts_a_cell():
    radius, inputs = geo_fno_radius()
    plate = PLATE | {"holes": [{"center": [0.5, 0.5], "radius": 0.3}], "mesh_size": 0.03}
    morph = morph_of(plate, {"holes": {"normal": f"0.3 - {radius}"}}, inputs)
    for m in 16 * np.random.default_rng(0).standard_normal((2000, 10)):
        morph.check(m)
