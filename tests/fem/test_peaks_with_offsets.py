"""The test of a peak on finer cells, beside an offset and on periodic sides."""

import numpy as np
import pytest
from parts import pose

from reprolab.fem import probe


@pytest.mark.parametrize("offset", [0, 300])
def test_the_displacement_under_a_point_force_is_singular_at_any_offset(tmp_path, offset):
    pulled = {"kind": "elasticity", "young": 1, "dirichlet": {"everywhere": offset}}
    pulled["traction"] = {"[0.5, 0.5]": ["p", 0]}
    moved = {"moved": {"kind": "point", "at": [0.5, 0.5]}}
    problem = pose(tmp_path, {"kind": "grid", "cells": [4, 4]}, pulled, moved)
    assert probe(problem._model, np.ones(1))["moved"].growth > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("cells", [[4, 4], [2, 2, 2]])
def test_local_refinement_keeps_periodic_sides_alike(tmp_path, cells):
    more = [0] * (len(cells) - 2)
    geometry = {"kind": "grid", "cells": cells, "periodic": ["x", "z"][: len(cells) - 1]}
    sheared = {
        "kind": "elasticity",
        "young": "p*where(y < 0.5, 2.6, 26)",
        "dirichlet": {"bottom": 0, "top": [0.3, 0, *more]},
    }
    stress = {"kind": "point", "at": [1, 0.25, *more], "of": "stress_xy"}
    peak = probe(pose(tmp_path, geometry, sheared, {"s": stress})._model, np.ones(1))["s"]
    assert peak.doubt("s") == ""
