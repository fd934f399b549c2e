"""Cells that grow gradually from the small ones on tight curves.

Left to itself, Gmsh joins a tiny edge to a far vertex, and halving such a needle gives needles.
"""

from typing import Any

import numpy as np

_GROWTH = 0.6  # of the size, with the distance
_SMALL = 0.2  # of mesh_size
_MOST_WORK = 2e7  # small edges times nodes: Gmsh asks Python for each size


def grade(model: Any, size: float, expected_nodes: float) -> None:
    """For a model whose curves are meshed. They are meshed again."""
    lines = model.mesh.getElementsByType(1)[0]
    lengths = model.mesh.getElementQualities(lines, "volume")
    is_small = lengths < _SMALL * size
    if not 0 < is_small.sum() * expected_nodes <= _MOST_WORK:
        return
    middles = model.mesh.getBarycenters(1, -1, False, True).reshape(-1, 3)[is_small]
    least = lengths[is_small]

    def size_at(_dimension: int, _tag: int, x: float, y: float, z: float, asked: float) -> float:
        distances = np.sqrt(np.square(middles - (x, y, z)).sum(axis=1))
        return min(asked, float((least + _GROWTH * distances).min()))

    model.mesh.clear()
    model.mesh.setSizeCallback(size_at)
    model.mesh.generate(1)
