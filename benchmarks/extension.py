"""Measures how well `geometry.morph` carries the motion of a hole into a plate, and its cost."""

import time
from unittest.mock import patch

import numpy as np

from benchmarks.measuring import report
from reprolab.fields.layout import Layout
from reprolab.fields.morph import Morph
from reprolab.fields.morph.elasticity import DIVERGENCE_WEIGHTS
from reprolab.mesh import build_mesh
from reprolab.spec.model import Spec

_SHAPES = 2000


def extension() -> None:
    """Compare weights of the divergence on the voids of Geo-FNO's elasticity set (Li et al.)."""
    angle = "atan2(y - 0.5, x - 0.5)"
    terms = (f"(a{k}*cos({k}*{angle}) + b{k}*sin({k}*{angle}))/{k * k + 9}" for k in range(1, 6))
    distance = f"0.1 - 0.2/(1 + exp(({' + '.join(terms)})/sqrt(pi)))"
    names = [f"{letter}{k}" for k in range(1, 6) for letter in "ab"]
    shapes = 16 * np.random.default_rng(0).standard_normal((_SHAPES, len(names)))
    for weight in (0, 1, DIVERGENCE_WEIGHTS[2], 30):
        with patch.dict(DIVERGENCE_WEIGHTS, {2: weight}):
            morph = _hole(0.3, distance, names)
            found = [morph.distortion(m) for m in shapes]
            growing = _hole(0.1, "0.1 - r", ["r"])
            radii = np.arange(0.1, 0.5, 0.005)
            valid = [not growing.distortion(np.array([r])).is_inverted for r in radii]
        inverted = sum(each.is_inverted for each in found)
        print(
            f"  weight {weight:g}: {inverted} of {_SHAPES} shapes invert a cell, and the least "
            f"size ratio is {min(each.size_ratio for each in found):.2f}. A hole of radius 0.1 "
            f"can grow to {radii[sum(np.cumprod(valid)) - 1]:.3g}"
        )
        if weight == DIVERGENCE_WEIGHTS[2]:
            start = time.process_time()
            for m in shapes:
                morph.examine(m)
            each = 1e6 * (time.process_time() - start) / _SHAPES
            detail = f"{each:.0f} us to move and check {len(morph.mesh.cells):,} curved cells"
            report("shapes with an inverted cell", inverted, 0, at_least=False, detail=detail)


def _hole(radius: float, distance: str, names: list[str]) -> Morph:
    """Return the morph of a unit square whose central hole moves along its normal."""
    geometry = {
        "kind": "plate",
        "holes": [{"center": [0.5, 0.5], "radius": radius}],
        "mesh_size": 0.025,
        "curved": True,
        "morph": {"holes": {"normal": distance}},
    }
    inputs = {name: {"kind": "normal", "mean": 0, "std": 1} for name in names}
    spec = Spec.model_validate({"geometry": geometry, "problem": {}, "inputs": inputs})
    morph = Layout(spec, build_mesh(spec.geometry)).morph
    assert morph is not None
    return morph
