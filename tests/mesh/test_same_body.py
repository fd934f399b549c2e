"""Test whether two meshes are recognized as the same body."""

from dataclasses import replace

import numpy as np
import pytest
from parts import write_part

from reprolab.mesh import build_mesh
from reprolab.mesh.same_body import find_gap
from reprolab.spec.sections.geometry import Cad, Grid, Plate


def plate(mesh_size, *holes, curved=False):
    holes = [{"center": (x, y), "radius": radius} for x, y, radius in holes]
    return build_mesh(Plate(mesh_size=mesh_size, holes=holes, curved=curved))


def mapped(function, cells, cell_type=None):
    mesh = build_mesh(Grid(cells=cells, cell_type=cell_type))
    return replace(mesh, all_points=function(mesh.all_points))


def gap_between(first, second):
    return find_gap(first, second) or find_gap(second, first)


def pipe_bend(points, inner=1.0):
    radius, angle, z = inner + (2 - inner) * points[:, 0], np.pi / 2 * points[:, 1], points[:, 2]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])


def ball_from_cube(points):
    """Map the cube's surface to the unit sphere."""
    centred = 2 * points - 1
    lengths = np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-9)
    return centred * np.abs(centred).max(axis=1, keepdims=True) / lengths


HOLE = (0.5, 0.5, 0.2)


@pytest.mark.parametrize("sizes", [(0.5, 0.03), (0.2, 0.13), (0.1, 0.09)])
def test_polygons_of_one_circle_are_the_same_body(sizes):
    assert not gap_between(*(plate(size, HOLE, (0.15, 0.15, 0.04)) for size in sizes))


def test_curved_and_straight_cells_are_the_same_body():
    assert not gap_between(plate(0.2, HOLE), plate(0.1, HOLE, curved=True))


@pytest.mark.parametrize("size", [0.1, 0.04])
@pytest.mark.parametrize(
    "holes", [[], [(0.5, 0.5, 0.202)], [(0.5, 0.502, 0.2)], [HOLE, (0.15, 0.15, 0.005)]]
)
def test_a_plate_with_other_holes_is_another_body(size, holes):
    assert gap_between(plate(0.1, HOLE), plate(size, *holes))


@pytest.mark.parametrize("shape", [pipe_bend, ball_from_cube])
def test_curved_solids_in_other_cells_are_the_same_body(shape):
    coarse = mapped(shape, (4, 4, 4), "hexahedron")
    assert not gap_between(coarse, mapped(shape, (7, 9, 6), "tetrahedron"))
    assert gap_between(coarse, mapped(lambda x: 1.02 * shape(x), (7, 9, 6), "tetrahedron"))


@pytest.mark.parametrize("cells", [(3,), (3, 2), (3, 2, 2)])
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-6, 0), (1e3, 5e6)])
def test_a_box_may_be_rounded_but_not_moved_or_scaled(cells, unit, origin):
    def box(function, factor=2):
        return mapped(lambda x: origin + unit * function(x), tuple(factor * n for n in cells))

    original = box(lambda x: x / 3, factor=1)
    assert not gap_between(original, box(lambda x: np.round(x / 3, 6)))
    assert gap_between(original, box(lambda x: 1.001 * x / 3))
    gap = gap_between(original, box(lambda x: x / 3 + [1e-3, 0, 0]))
    assert gap.distance == pytest.approx(1e-3 * unit, rel=1e-3)


@pytest.mark.slow
def test_meshes_of_one_cad_part_are_the_same_body_and_another_fillet_is_not(tmp_path):
    def drilled(occ, fillet):
        occ.addBox(0, 0, 0, 40, 20, 10)
        occ.fillet([1], [1, 2], [fillet])
        tools = [(3, occ.addCylinder(25, 10, -1, 0, 0, 12, 4)), (3, occ.addSphere(40, 20, 10, 6))]
        occ.cut([(3, 1)], tools)

    def mesh(fillet, size):
        path = write_part(tmp_path / f"{fillet}.step", lambda occ: drilled(occ, fillet))
        return build_mesh(Cad(path=path, mesh_size=size))

    coarse = mesh(3, size=10)
    assert not gap_between(coarse, mesh(3, size=1.7))
    assert gap_between(coarse, mesh(3.5, size=10))
