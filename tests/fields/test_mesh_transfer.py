"""Test the matrices that carry inputs and states to another mesh, against known functions."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import PRIOR, SMALL, layout_of

from reprolab.fields.layout import Layout
from reprolab.fields.mesh_transfer import input_transfer, state_transfer
from reprolab.mesh.cells.facets import volumes
from reprolab.spec.model import Spec


def grid(cells, cell_type=None):
    return {"kind": "grid", "cells": cells, "cell_type": cell_type}


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (grid([3]), grid([7])),
        (grid([3, 2], "triangle"), grid([4, 5])),
        (grid([2, 2, 3]), grid([3, 3, 2], "tetrahedron")),
    ],
)
def test_quadratic_states_are_carried_exactly_at_all_times(source, target):
    def trajectory(layout):
        squares = (1 + layout.points("u").sum(axis=1)) ** 2
        return np.concatenate([squares, 300 - squares])

    time = {"end": 1, "steps": 2, "saved": 2}
    old, new = (
        layout_of(geometry=geometry, problem={"degree": degree}, time=time)
        for geometry, degree in ((source, 2), (target, 3))
    )
    assert state_transfer(old, new) @ trajectory(old) == pytest.approx(trajectory(new), abs=1e-10)


def test_vectors_and_states_of_different_degrees_keep_their_places():
    def flow(layout):
        x, y = layout.points("velocity").T
        return np.append(np.column_stack([x * y, 5 - x]), layout.points("pressure") @ [2, 3])

    problem = {"kind": "navier_stokes", "viscosity": "m", "dirichlet": {"left": [0, 0]}}
    old, new = (layout_of(geometry=grid([n, n], "triangle"), problem=problem) for n in (2, 5))
    assert state_transfer(old, new) @ flow(old) == pytest.approx(flow(new), abs=1e-12)


def test_nodes_outside_a_polygonal_hole_get_nearby_values_within_the_bounds():
    hole = {"center": [0.5, 0.5], "radius": 0.2}
    coarse, fine = (
        layout_of(geometry={"kind": "plate", "mesh_size": size, "holes": [hole]})
        for size in (0.15, 0.03)
    )
    matrix = input_transfer(fine, coarse), input_transfer(coarse, fine)
    for each, (old, new) in zip(matrix, ((fine, coarse), (coarse, fine)), strict=True):
        assert each.min() > -1e-14
        assert each.sum(axis=1) == pytest.approx(1)
        # A circle of 9 sides is at most 0.012 from its polygon.
        assert each @ old.coordinates == pytest.approx(new.coordinates, abs=0.012)


def test_cellwise_inputs_are_averaged_and_numbers_are_copied():
    inputs = {"a": {"kind": "uniform", "low": 1, "high": 2}, "m": PRIOR | {"kind": "field"}}
    inputs["m"]["at"] = "cells"
    coarse, fine = (layout_of(geometry=grid([n, n]), prior=None, inputs=inputs) for n in (2, 10))
    row = np.random.default_rng(0).random(101)
    parents = (fine.points("m") // 0.5) @ [1, 2]
    averaged = input_transfer(fine, coarse) @ row
    assert averaged == pytest.approx([row[0], *(row[1:][parents == i].mean() for i in range(4))])
    refined = input_transfer(coarse, fine) @ averaged
    assert refined[1:] == pytest.approx(averaged[1:][parents.astype(int)])
    assert refined[1:] @ volumes(fine.maps) == pytest.approx(row[1:].mean())


def test_each_face_of_a_crack_keeps_its_own_values():
    def cracked(cells):
        """Return a square that is cut along x = 0.5, and which of its vertices are on the right."""
        mesh = layout_of(geometry=grid([cells, cells])).mesh
        on_right = mesh.points[mesh.cells, 0].mean(axis=1) > 0.5
        used, numbers = np.unique(2 * mesh.cells + on_right[:, None], return_inverse=True)
        points = mesh.points[used // 2]
        mesh = replace(mesh, vertex_count=len(used), all_points=points, all_cells=numbers)
        return Layout(Spec.model_validate(SMALL), mesh), 1.0 * (used % 2)

    (old, old_side), (new, new_side) = cracked(2), cracked(6)
    assert state_transfer(old, new) @ old_side == pytest.approx(new_side, abs=1e-12)
