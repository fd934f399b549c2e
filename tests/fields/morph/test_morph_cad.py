"""Tests morphs of CAD parts, whose faces are picked by their numbers."""

import numpy as np
import pytest
from helpers import run_cli, write_spec
from morphs import morph_of, moved, points_on, volume
from numpy.linalg import norm
from numpy.testing import assert_allclose
from parts import write_part

from reprolab.errors import FieldError
from reprolab.mesh import cad
from reprolab.spec.sections.geometry import Cad


def drilled_pipe(occ):
    """Add a quarter of a pipe along z, with radii 10 and 14, and a cross hole of radius 2.5."""
    pipe = occ.addCylinder(0, 0, 0, 0, 0, 16, 14, angle=np.pi / 2)
    bore = occ.addCylinder(0, 0, -1, 0, 0, 18, 10)
    occ.cut([(3, pipe)], [(3, bore), (3, occ.addCylinder(0, 0, 8, 20, 20, 0, 2.5))])


def two_layers(occ):
    occ.addBox(0, 0, 0, 8, 4, 2)
    occ.addBox(0, 0, 2, 8, 4, 2)


def from_pipe_axis(points):
    return norm(points[:, :2], axis=1)


def from_hole_axis(points):
    return np.hypot((points[:, 0] - points[:, 1]) / np.sqrt(2), points[:, 2] - 8)


def face_where(part, function, value):
    mesh = cad.mesh_with_faces(Cad(**part))
    (number,) = (
        int(number)
        for number, facets in mesh.geometry_faces.items()
        if np.allclose(function(mesh.points[facets.ravel()]), value, atol=1e-3)
    )
    return number


@pytest.fixture(scope="module")
def pipe(tmp_path_factory):
    path = write_part(tmp_path_factory.mktemp("cad") / "pipe.step", drilled_pipe)
    part = {"kind": "cad", "path": str(path), "mesh_size": 4}
    faces = {
        "bore": face_where(part, from_pipe_axis, 10),
        "outside": face_where(part, from_pipe_axis, 14),
        "hole": face_where(part, from_hole_axis, 2.5),
    }
    return part | {"faces": faces}


@pytest.mark.slow
@pytest.mark.parametrize("curved", [True, False])
def test_a_hole_through_a_curved_wall_and_the_wall_keep_their_shapes(pipe, curved):
    motions = {"hole": {"normal": "2.5 - a"}, f"face{pipe['faces']['bore']}": {"normal": "10 - b"}}
    morph = morph_of(pipe | {"curved": curved}, motions)
    m = [3.2, 9]
    assert_allclose(from_hole_axis(moved(morph, m, "hole")), 3.2, atol=1e-4)
    assert_allclose(from_pipe_axis(moved(morph, m, "bore")), 9, atol=1e-4)
    assert_allclose(from_pipe_axis(moved(morph, m, "outside")), 14, atol=1e-4)
    on_symmetry_plane = np.abs(morph.mesh.all_points[:, 0]) < 1e-9
    assert_allclose(moved(morph, m)[on_symmetry_plane, 0], 0, atol=1e-9)


@pytest.mark.slow
def test_the_face_between_two_bodies_stays_unless_it_is_moved(tmp_path):
    part = {"kind": "cad", "path": str(write_part(tmp_path / "a.step", two_layers)), "mesh_size": 2}
    top, middle = (face_where(part, lambda points: points[:, 2], z) for z in (4, 2))
    morph = morph_of(part, {top: {"normal": "a"}})
    z = morph.mesh.points[:, 2]
    assert_allclose(moved(morph, [1, 0])[:, 2], np.maximum(z, 1.5 * z - 1), atol=1e-9)
    morph = morph_of(part, {middle: [0, 0, "a"]})
    assert_allclose(moved(morph, [1, 0])[points_on(morph.mesh, str(middle)), 2], 3)
    assert volume(morph, [1, 0]) == pytest.approx(128)
    with pytest.raises(FieldError, match=r"morph.face99: the part has no face 99"):
        morph_of(part, {"face99": [0, 0, "a"]})

    problem = {"diffusivity": 1, "source": 1, "dirichlet": {"top": 0}}
    spec = {"geometry": part | {"faces": {"top": top}}, "problem": problem}
    outcome = run_cli(tmp_path, "check", write_spec(tmp_path / "layers.yaml", spec))
    assert "11, numbered in results/layers-faces.png" in outcome.out
    assert f"{middle} is hidden: " in outcome.out
    assert "area 32 mm^2, (0, 0, 2) to (8, 4, 2)" in outcome.out
    assert (tmp_path / "results" / "layers-faces.png").exists()
