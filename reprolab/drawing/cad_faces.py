"""Draw a CAD part with the number of each face, by which a spec can pick it.

In a 2D part, the faces are its bounding curves. The constants are choices of appearance.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from scipy.ndimage import distance_transform_edt

from reprolab.base.arrays import Array
from reprolab.drawing.style import Figure, blank_figure, draw_segments
from reprolab.drawing.views import Camera, render
from reprolab.mesh import Mesh
from reprolab.mesh.cells import facets
from reprolab.mesh.cells.mapping import CellMaps

_PIXELS = 700
_PANEL_INCHES = 5.5
_PART_COLOR = (0.88, 0.89, 0.91)
_LABEL_STYLE: Any = {
    "ha": "center",
    "va": "center",
    "fontsize": 8,
    "bbox": {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0.3, "alpha": 0.85},
}


class FacesPicture:
    """Views of a part from the front and, in 3D, from behind. `faces` has rows of vertex numbers.

    Attributes
    ----------
    unlabelled
        The faces that neither view shows well enough to give them a label.
    """

    def __init__(self, mesh: Mesh, faces: Mapping[str, Array]) -> None:
        self._mesh = mesh
        self._faces = faces
        maps = CellMaps(mesh)
        points = mesh.all_points[:, : mesh.dimension]
        indices = facets.facet_indices_by_name(mesh, dict(faces))
        self._labels: list[dict[str, Array]] = []  # for each view, the pixel of each label
        self._images = []
        if mesh.dimension == 2:
            camera = Camera(points, _PIXELS)
            self._views = [render(camera, maps, np.arange(len(mesh.cells)), maps.positions)]
            self._images.append(np.where(self._views[0].covered[..., None], _PART_COLOR, 1))
            self._labels.append({})
            for name, segments in faces.items():
                centres = points[segments].mean(axis=1)
                middle = np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()
                self._labels[0][name] = camera.project(centres[middle])[:2]
        else:
            patches = np.concatenate(list(indices.values()))
            face_of_patch = np.zeros(patches.max() + 1, int)
            for number, members in enumerate(indices.values()):
                face_of_patch[members] = number
            cameras = (Camera(points, _PIXELS, 2, behind) for behind in (False, True))
            self._views = [render(camera, maps, patches, maps.positions) for camera in cameras]
            for view in self._views:
                seen = np.where(view.covered, face_of_patch[view.patches], -1)
                self._images.append(np.where(view.covered[..., None], _colors(seen), 1))
                self._labels.append(_label_pixels(seen, list(faces)))
        self.unlabelled = [name for name in faces if not any(name in each for each in self._labels)]

    def figure(self) -> Figure:
        height, width = self._views[0].camera.shape
        panel_height = _PANEL_INCHES * min(height / width, 1)
        figure = blank_figure(_PANEL_INCHES * len(self._views), panel_height + 0.6)
        for index, view in enumerate(self._views):
            axes = figure.add_subplot(1, len(self._views), index + 1)
            axes.set_title(("The faces' numbers", "From the opposite corner")[index])
            axes.set_axis_off()
            axes.imshow(self._images[index], origin="lower")
            view.draw_shading(axes)
            if self._mesh.dimension == 2:
                for number, segments in enumerate(self._faces.values()):
                    ends = view.camera.project(self._mesh.points[segments, :2])[..., :2]
                    draw_segments(axes, ends, color=0.8 * _colors(np.array(number)), linewidth=2)
            for name, pixel in self._labels[index].items():
                axes.text(pixel[0], pixel[1], name, **_LABEL_STYLE)
        return figure


def _colors(numbers: Array) -> Array:
    palette = colormaps["Set3"]
    return np.asarray(palette(numbers % palette.N))[..., :3]


def _label_pixels(seen: Array, names: list[str]) -> dict[str, Array]:
    """Return the column and row of each visible face's pixel that is farthest from its outline."""
    is_inside = np.ones(seen.shape, bool)
    for axis in (0, 1):
        for shift in (-1, 1):
            is_inside &= seen == np.roll(seen, shift, axis)
    depths = distance_transform_edt(is_inside)
    labels = {}
    for face in np.unique(seen[is_inside & (seen >= 0)]):  # none that is seen only edge-on
        row, column = np.unravel_index(np.where(seen == face, depths, -1).argmax(), seen.shape)
        labels[names[face]] = np.array([column, row])
    return labels
