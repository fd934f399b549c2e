"""Moves the points of a mesh as `geometry.morph` asks, so that the shape depends on the inputs.

The displacement is a linear map of the values of the user's formulas, which `formulas` evaluates.
`faces` divides the boundary into smooth faces and finds their normals, `boundary` moves the points
on them, and `extension` carries that motion into the body. `validity` and `crossings` examine the
moved mesh. `Morph` joins them.
"""

from reprolab.fields.morph.morph import Morph

__all__ = ["Morph"]
