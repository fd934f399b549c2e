"""Moves the points of a mesh as `geometry.morph` asks, so that the shape depends on the inputs.

`formulas` evaluates the user's formulas. `faces` divides the boundary into smooth faces, `surfaces`
finds their exact shapes, and `conditions` says what each point on them must do. `boundary` then
moves those points, with `sliding` to keep them on curved faces, and `elasticity` carries the motion
into the body. `validity` and `crossings` examine the moved mesh. `Morph` joins them all.
"""

from reprolab.fields.morph.morph import DISTORTION_WARNING, Morph

__all__ = ["DISTORTION_WARNING", "Morph"]
