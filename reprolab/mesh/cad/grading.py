"""Cells that grow gradually from the small ones on tight curves.

Left to itself, Gmsh joins a tiny edge to a far vertex, and halving such a needle gives needles.
"""

from typing import Any

import numpy as np

_GROWTH_RATE = 0.6  # of the cell size, per unit of distance
_SMALL_EDGE = 0.2  # of mesh_size
_CLASSES_PER_OCTAVE = 4  # edges within 19% of each other's length share a size field
# Of the number of edges on a curve. With Gmsh's default of 1e-9, integrating over the kinks in the
# size takes twenty times as long.
_INTEGRATION_PRECISION = 1e-4


def grade(gmsh: Any, size: float) -> None:
    """Limit the cell size near the small edges of a model whose curves are meshed, and remesh them.

    The limit is the edge's length plus `_GROWTH_RATE` times the distance from it. Gmsh evaluates it
    with one Distance and one Threshold field for each class of lengths.
    """
    model = gmsh.model
    lines = model.mesh.getElementsByType(1)[0]
    lengths = model.mesh.getElementQualities(lines, "volume")
    is_small = (lengths > 0) & (lengths < _SMALL_EDGE * size)
    if not is_small.any():
        return
    middles = model.mesh.getBarycenters(1, -1, False, True).reshape(-1, 3)[is_small]
    lengths = lengths[is_small]
    classes = np.floor(_CLASSES_PER_OCTAVE * np.log2(lengths / size))
    model.mesh.clear()
    field, limits = model.mesh.field, []
    for members in (classes == one for one in np.unique(classes)):
        distance, limit = field.add("Distance"), field.add("Threshold")
        field.setNumbers(distance, "PointsList", [_marker(model, at) for at in middles[members]])
        shortest = lengths[members].min()
        settings = {
            "InField": distance,
            "SizeMin": shortest,
            "SizeMax": size,
            "DistMin": 0,
            "DistMax": (size - shortest) / _GROWTH_RATE,
        }
        for name, value in settings.items():
            field.setNumber(limit, name, value)
        limits.append(limit)
    field.setNumbers(smallest := field.add("Min"), "FieldsList", limits)
    field.setAsBackgroundMesh(smallest)
    gmsh.option.setNumber("Mesh.LcIntegrationPrecision", _INTEGRATION_PRECISION)
    model.mesh.generate(1)


def _marker(model: Any, position: Any) -> int:
    """Add a point that belongs to no body, from which a Distance field can measure."""
    tag = int(model.addDiscreteEntity(0))
    model.setCoordinates(tag, *position)
    return tag
