"""The 3D problems, as specs that the last release reads too."""

from copy import deepcopy
from typing import Any

type Spec = dict[str, Any]


def changed(spec: Spec, path: str, value: object) -> Spec:
    *sections, field = path.split(".")
    inner = whole = deepcopy(spec)
    for section in sections:
        inner = inner[section]
    inner[field] = value
    return whole


_SOLID = {"kind": "elasticity", "young": "E", "dirichlet": {"left": 0}}
LINEAR_BEAM: Spec = {
    "geometry": {
        "kind": "grid",
        "size": [4, 1, 1],
        "cells": [64, 16, 16],
        "cell_type": "tetrahedron",
    },
    "inputs": {"E": {"kind": "field", "length": 1, "std": 0.3, "transform": "2e11*exp(w)"}},
    "problem": _SOLID | {"traction": {"right": [0, -1e6, 0]}},
}
RUBBER_BEAM: Spec = changed(LINEAR_BEAM, "geometry.cells", [28, 7, 7]) | {
    "problem": _SOLID | {"law": "neo_hookean", "degree": 2, "traction": {"right": [0, -1e9, 0]}}
}
CAVITY: Spec = {
    "geometry": {"kind": "grid", "cells": [12, 12, 12], "cell_type": "tetrahedron"},
    "inputs": {
        "Re": {"kind": "uniform", "low": "log(100)", "high": "log(400)", "transform": "exp(w)"},
        "lid": {"kind": "field", "length": 1, "std": 0.2},
    },
    "problem": {
        "kind": "navier_stokes",
        "viscosity": "1/Re",
        "dirichlet": {"everywhere": 0, "top": ["1 + lid", 0, 0]},
    },
}
