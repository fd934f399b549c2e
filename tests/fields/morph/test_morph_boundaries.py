"""Tests that each boundary ends where `geometry.morph` puts it, against the exact moved shapes."""

from dataclasses import replace

import numpy as np
import pytest
from morphs import HOLE, PLATE, SCALAR, mapped_morph, morph_of, moved, points_on, ring, volume
from numpy.linalg import norm
from numpy.testing import assert_allclose

from reprolab.errors import FieldError, InputError
from reprolab.fem.refinement.splitting import split_cells
from reprolab.mesh.cells.mapping import CellMaps
from reprolab.mesh.cells.numbering import number_nodes

GRIDS = [
    ([4], "interval"),
    ([4, 3], "triangle"),
    ([4, 3], "quadrilateral"),
    ([3, 2, 2], "tetrahedron"),
    ([3, 2, 2], "hexahedron"),
]
SQUARE = {"kind": "grid", "cells": [4, 4]}


@pytest.mark.parametrize(("cells", "cell_type"), GRIDS)
@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_a_box_whose_sides_move_is_stretched_uniformly(cells, cell_type, unit):
    grid = {"kind": "grid", "cells": cells, "cell_type": cell_type, "size": [unit] * len(cells)}
    motions = {"right": {"normal": "a"}} | ({"top": {"normal": "b"}} if len(cells) > 1 else {})
    morph = morph_of(grid, motions)
    expected = morph.mesh.points[:, : len(cells)] * [3, 0.5, 1][: len(cells)]
    assert_allclose(moved(morph, [2 * unit, -0.5 * unit]), expected, atol=1e-11 * unit)


@pytest.mark.parametrize(("cells", "cell_type"), GRIDS)
@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_only_the_outer_layer_of_a_wall_thickens(cells, cell_type, unit):
    border = unit / cells[0]
    grid = {"kind": "grid", "cells": cells, "cell_type": cell_type, "size": [unit] * len(cells)}
    grid["regions"] = {"brick": f"x < {border}", "foam": f"x > {border}"}
    morph = morph_of(grid, {"right": {"normal": "a"}})
    x = morph.mesh.points[:, 0]
    expected = np.interp(x, [0, border, unit], [0, border, 1.5 * unit])
    assert_allclose(moved(morph, [0.5 * unit, 0])[:, 0], expected, atol=1e-11 * unit)


@pytest.mark.parametrize("curved", [True, False])
@pytest.mark.parametrize("mesh_size", [0.1, 0.3])
def test_a_hole_stays_round_and_in_place_while_the_plate_grows(curved, mesh_size):
    plate = PLATE | {"curved": curved, "mesh_size": mesh_size}
    morph = morph_of(plate, {"holes": {"normal": "0.2 - a"}, "right": ["b - 1", 0]})
    m = [0.27, 1.4]
    rim = morph.mesh.all_points[points_on(morph.mesh, "holes"), :2]
    assert_allclose(moved(morph, m, "holes"), 0.5 + (rim - 0.5) * 0.27 / 0.2, atol=1e-9)
    top = morph.mesh.all_points[points_on(morph.mesh, "top"), :2]
    assert_allclose(moved(morph, m, "top"), top * [1.4, 1], atol=1e-9)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("curved", [True, False])
def test_a_quarter_pipe_keeps_its_circles_and_planes(cell_type, curved):
    is_solid = cell_type.endswith("hedron")
    motions = {"left": {"normal": "1 - a"}} | ({"back": {"normal": "b"}} if is_solid else {})
    morph = mapped_morph([2, 6, 1][: 2 + is_solid], cell_type, ring, motions, curved)
    m = [1.3, 0.5]
    assert_allclose(norm(moved(morph, m, "left")[:, :2], axis=1), 1.3, atol=1e-8)
    assert_allclose(norm(moved(morph, m, "right")[:, :2], axis=1), 2, atol=1e-8)
    assert_allclose(moved(morph, m, "bottom")[:, 1], 0, atol=1e-12)
    assert_allclose(moved(morph, m, "top")[:, 0], 0, atol=1e-12)
    if is_solid:
        assert_allclose(moved(morph, m, "back")[:, 2], 1.5, atol=1e-12)


def test_a_spherical_shell_stays_one():
    def shell(s, t, w):
        direction = np.array([t - 0.5, w - 0.5, np.ones_like(s)])
        return (1 + s) * direction / norm(direction, axis=0)

    morph = mapped_morph([1, 3, 3], "hexahedron", shell, {"right": {"normal": "a"}})
    assert_allclose(norm(moved(morph, [0.4, 0], "right"), axis=1), 2.4, atol=1e-8)
    assert_allclose(norm(moved(morph, [0.4, 0], "left"), axis=1), 1, atol=1e-8)


@pytest.mark.parametrize("cells", [[3, 8], [3, 400], [2, 6, 2]])
def test_points_slide_along_circles_that_meet_a_moving_plane(cells):
    motions = {"bottom": {"normal": "-b"}, "left": {"normal": "1 - a"}}
    morph = mapped_morph(cells, "triangle" if len(cells) == 2 else "hexahedron", ring, motions)
    m = [1.2, 0.5]
    assert_allclose(moved(morph, m, "bottom")[:, 1], 0.5, atol=1e-12)
    assert_allclose(norm(moved(morph, m, "left")[:, :2], axis=1), 1.2, atol=1e-8)
    assert_allclose(norm(moved(morph, m, "right")[:, :2], axis=1), 2, atol=1e-8)
    with pytest.raises(InputError, match=r"with a = 1.2, b = 1.3, faces no longer meet"):
        moved(morph, [1.2, 1.3])


def wavy(s, t, *height):
    return s, t * (1 + 0.1 * np.sin(7 * s)), *height


def test_a_free_form_face_stays_or_is_refused():
    morph = mapped_morph([12, 3], "quadrilateral", wavy, {"bottom": {"normal": "a"}})
    top = points_on(morph.mesh, "top")
    assert_allclose(morph.check(np.array([0.3, 0]))[top], 0, atol=1e-7)
    morph = mapped_morph([12, 3], "quadrilateral", wavy, {"right": {"normal": "a"}})
    with pytest.raises(FieldError, match="would have to slide along top"):
        moved(morph, [0.3, 0])


def test_points_slide_along_the_axis_of_a_free_form_face():
    morph = mapped_morph([12, 2, 2], "tetrahedron", wavy, {"back": {"normal": "a"}})
    assert_allclose(moved(morph, [0.5, 0]), morph.mesh.all_points * [1, 1, 1.5], atol=1e-6)


@pytest.mark.parametrize("curved", [True, False])
def test_a_shallow_kink_separates_two_flat_faces(curved):
    def taper(s, t):
        return s, t * (1 - 0.2 * np.maximum(s - 0.5, 0))

    morph = mapped_morph([6, 2], "triangle", taper, {"right": {"normal": "a"}}, curved)
    x, y = moved(morph, [0.4, 0], "top").T
    assert x.max() == pytest.approx(1.4)
    assert_allclose(y, taper(x, 1)[1], atol=1e-12)


@pytest.mark.parametrize("curved", [True, False])
def test_a_flat_face_that_runs_into_an_arc_lets_points_slide(curved):
    def elbow(s, t):
        angle = np.pi * np.maximum(t - 0.5, 0)
        return (1 + s) * np.cos(angle), (1 + s) * np.sin(angle) + 10 * np.minimum(t - 0.5, 0)

    morph = mapped_morph([2, 12], "quadrilateral", elbow, {"bottom": {"normal": "a"}}, curved)
    expected = morph.mesh.all_points[:, :2].copy()
    expected[:, 1] += 0.2 * np.minimum(expected[:, 1], 0)
    for side in ("left", "right"):
        assert_allclose(
            moved(morph, [1, 0], side), expected[points_on(morph.mesh, side)], atol=1e-5
        )


def with_interface(morph):
    """Return the mesh of a 4 by 4 grid, with the inner boundary `middle` at y = 0.5."""
    mesh = morph.mesh
    row = np.flatnonzero(mesh.points[:, 1] == 0.5)
    mesh.boundaries["middle"] = np.column_stack([row[:-1], row[1:]])
    return mesh


def test_an_inner_boundary_stays_unless_a_vector_moves_it():
    mesh = with_interface(morph_of(SQUARE, {"top": [0, "a"]}))
    morph = morph_of(SQUARE, {"top": {"normal": "a"}, "right": {"normal": "b"}}, mesh=mesh)
    assert_allclose(moved(morph, [0.5, 1], "middle"), [[x, 0.5] for x in np.linspace(0, 2, 5)])
    morph = morph_of(SQUARE, {"middle": [0, "a*x"]}, mesh=mesh)
    x, y = moved(morph, [0.2, 0], "middle").T
    assert_allclose(y, 0.5 + 0.2 * x)
    assert volume(morph, [0.2, 0]) == pytest.approx(1)
    with pytest.raises(FieldError, match=r"morph.middle: lies inside the body"):
        moved(morph_of(SQUARE, {"middle": {"normal": "a"}}, mesh=mesh), [0.1, 0])


@pytest.mark.parametrize(
    ("field", "heights"),
    [
        ({"kind": "field", "length": 0.3, "std": 0.1}, np.arange(20, 25) / 100),
        (SCALAR | {"at": "cells"}, np.array([12, 12.5, 13.5, 14.5, 15]) / 100),
        (SCALAR | {"blocks": [2, 1]}, np.array([0, 0, 0.5, 1, 1]) / 100),
    ],
)
def test_a_field_moves_each_point_by_its_own_value(field, heights):
    morph = morph_of(SQUARE, {"top": {"normal": "f"}}, {"f": field})
    m = np.arange(25) / 100  # a longer row is allowed
    assert_allclose(moved(morph, m, "top"), np.column_stack([np.linspace(0, 1, 5), 1 + heights]))


def test_periodic_sides_move_alike():
    morph = morph_of(SQUARE | {"periodic": ["x"]}, {"top": {"normal": "a*cos(2*pi*x + 1)"}})
    assert_allclose(moved(morph, [0.2, 0], "right") - [1, 0], moved(morph, [0.2, 0], "left"))
    assert moved(morph, [0.2, 0], "left")[-1, 1] == pytest.approx(1 + 0.2 * np.cos(1))


def test_everywhere_offsets_the_whole_body():
    morph = morph_of(PLATE, {"everywhere": {"normal": "a"}})
    assert volume(morph, [0.05, 0]) == pytest.approx(1.1**2 - np.pi * 0.15**2, rel=1e-4)


@pytest.mark.slow
def test_the_unmoved_points_go_to_the_same_places_on_every_mesh():
    points = np.array([[0.2, 0.3], [0.75, 0.5], [0.3, 1.0], [0.8, 0.9]])

    def places(mesh_size):
        motions = {"holes": {"normal": "-a*x"}, "right": {"normal": "b"}}
        morph = morph_of(PLATE | {"mesh_size": mesh_size}, motions)
        cells, local = CellMaps(morph.mesh).locate(points)
        return CellMaps(morph.moved_mesh(np.array([0.1, 0.3]))).positions(cells, local)

    coarse, fine, finest = map(places, (0.1, 0.04, 0.015))
    assert np.abs(fine - finest).max() < min(1e-3, np.abs(coarse - finest).max() / 3)
    assert_allclose(coarse[2], [0.39, 1], atol=1e-10)


def test_a_straightened_mesh_moves_as_its_curved_original():
    motions = {"holes": {"normal": "a*y"}}
    curved = morph_of(PLATE, motions)
    straight = morph_of(PLATE, motions, mesh=curved.mesh.straightened())
    assert (moved(straight, [0.1, 0]) == moved(curved, [0.1, 0])[: curved.mesh.vertex_count]).all()


def test_the_iterative_solver_of_large_meshes_agrees(monkeypatch):
    motions = {"holes": ["a", "b*x"]}
    direct = moved(morph_of(PLATE, motions), [0.1, 0.05])
    monkeypatch.setattr("reprolab.fields.morph.elasticity.MORPH_FACTORED_NODES", {2: 0})
    assert_allclose(moved(morph_of(PLATE, motions), [0.1, 0.05]), direct, atol=1e-11)


def test_a_small_hole_far_from_the_origin_stays_round():
    hole = HOLE | {"center": [900, 700], "radius": 0.01, "mesh_size": 0.004}
    plate = PLATE | {"size": [1000, 1000], "mesh_size": 300, "holes": [hole]}
    morph = morph_of(plate, {"hole1": {"normal": "a"}})
    assert_allclose(norm(moved(morph, [0.003, 0], "holes") - [900, 700], axis=1), 0.007, rtol=1e-8)


@pytest.mark.parametrize("finer", ["halved", "of second order"])
def test_a_polygon_moves_as_its_circle_also_on_a_finer_mesh(finer):
    motions = {"left": {"normal": "1 - a"}}
    mesh = mapped_morph([2, 6], "triangle", ring, motions, curved=False).mesh
    corners = mesh.points[points_on(mesh, "left"), :2]
    if finer == "halved":
        mesh, _ = split_cells(mesh)
    else:
        points, cells = number_nodes(mesh, 2)
        mesh = replace(mesh, all_points=points, all_cells=cells)
    rim = moved(morph_of(SQUARE, motions, mesh=mesh), [1.3, 0], "left")
    assert norm(rim - 1.3 * corners[:, None], axis=2).min(axis=1).max() < 1e-9


def test_points_still_slide_along_a_circle_after_local_refinement():
    motions = {"left": {"normal": "1 - a"}, "bottom": {"normal": "-b"}}
    mesh = mapped_morph([2, 6], "triangle", ring, motions).mesh
    for _ in range(16):
        corner = norm(mesh.points - [1, 0, 0], axis=1).argmin()
        mesh, _ = split_cells(mesh, np.flatnonzero((mesh.cells == corner).any(axis=1)))
    rim = moved(morph_of(SQUARE, motions, mesh=mesh), [1.1, 0.2], "left")
    assert_allclose(norm(rim, axis=1), 1.1, atol=3e-4)
    assert rim[:, 1].min() == pytest.approx(0.2)


def test_a_fillet_changes_its_radius_between_flat_faces():
    def elbow(s, t):
        angle = np.pi / 2 * np.clip(3 * t - 1, 0, 1)
        before, after = 6 * np.minimum(3 * t - 1, 0), 6 * np.maximum(3 * t - 2, 0)
        return (1 + s) * np.cos(angle) - after, (1 + s) * np.sin(angle) + before

    mesh = mapped_morph([2, 18], "quadrilateral", elbow, {"domain": [0, 0]}).mesh
    inner = mesh.boundaries["left"]
    mesh.boundaries["fillet"] = inner[mesh.points[inner].min(axis=(1, 2)) > -1e-9]
    morph = morph_of(SQUARE, {"fillet": ["(a - 1)*(x - 1)", "(a - 1)*(y - 1)"]}, mesh=mesh)
    # This is the distance from the quadrant that has the fillet's new centre as its corner.
    distances = norm(np.maximum(moved(morph, [1.5, 0], "left") + 0.5, 0), axis=1)
    assert_allclose(distances, 1.5, atol=1e-9)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_the_faces_beside_a_tapered_one_do_not_bend_it(cell_type, curved):
    """They are sheared by its motion, and must not drag its points along their common edges."""
    motions = {"top": {"normal": "a*(1 - x/2)"}, "front": {"normal": "b"}}
    morph = mapped_morph([4, 2, 2], cell_type, lambda s, t, r: (4 * s, t, r), motions, curved)
    x, y, _ = moved(morph, [0.5, 0.1], "top").T
    assert y == pytest.approx(1 + 0.5 * (1 - x / 2), abs=1e-7)


@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_a_bore_that_widens_along_its_axis_becomes_a_cone(cell_type):
    morph = mapped_morph([2, 4, 4], cell_type, ring, {"left": {"normal": "a*z"}})
    x, y, z = moved(morph, [0.4, 0], "left").T
    assert np.hypot(x, y) == pytest.approx(1 - 0.4 * z, abs=1e-7)
