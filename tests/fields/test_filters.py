import numpy as np
import pytest
from helpers import layout_of, write_mesh

from reprolab.errors import ReprolabWarning
from reprolab.fields.filters import cone


def test_a_cone_on_a_periodic_grid():
    grid = {"kind": "grid", "size": [6e-3, 3e-3], "cells": [6, 3], "periodic": ["x"]}
    layout = layout_of(geometry=grid)
    offsets = np.abs(layout.centres[:, None] - layout.centres)
    offsets[..., 0] = np.minimum(offsets[..., 0], 6e-3 - offsets[..., 0])
    weights = np.maximum(1.5e-3 - np.linalg.norm(offsets, axis=2), 0)
    expected = weights / weights.sum(axis=1, keepdims=True)
    assert cone(layout, 1.5e-3, "filter").toarray() == pytest.approx(expected)


def test_small_cells_weigh_no_more_than_their_size(tmp_path):
    x = np.concatenate([np.linspace(0, 0.5, 200, endpoint=False), np.linspace(0.5, 1, 41)])
    cells = np.arange(len(x) - 1)[:, None] + [0, 1]
    write_mesh(tmp_path / "rod.msh", "interval", x[:, None], cells)
    layout = layout_of(geometry={"kind": "file", "path": tmp_path / "rod.msh"})
    centres = layout.centres[:, 0]
    inner = np.abs(centres - 0.5) < 0.3
    assert (cone(layout, 0.1, "filter") @ centres)[inner] == pytest.approx(centres[inner], abs=1e-3)


@pytest.mark.parametrize("radius, message", [(0.01, "does nothing"), (2.4, "count of cells")])
def test_a_radius_in_the_wrong_unit(radius, message):
    with pytest.warns(ReprolabWarning, match=message):
        cone(layout_of(), radius, "filter")
