"""Compare the shapes that `geometry.morph` gives a body: as outlines in 2D, else as surfaces.

A *shape* is given by a flat row of inputs, `m`. A `Layout` holds the unmoved mesh, and
`moved_layout` returns the one for a shape. The constants of this module are choices of appearance.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.drawing.outlines import boundary_loops, edge_lines, outline
from reprolab.drawing.panels import Panel, draw_panels
from reprolab.drawing.pixels import shows_surface
from reprolab.drawing.style import (
    CORRECTED_COLOR,
    NETWORK_COLOR,
    Figure,
    blank_figure,
    draw_segments,
)
from reprolab.fields.layout import Layout
from reprolab.fields.moved import moved_layout
from reprolab.mesh.mesh import cell_facet_keys

_LINE_STYLES: tuple[dict[str, Any], ...] = (
    {"color": "black", "linewidth": 1.4},
    {"color": NETWORK_COLOR, "linewidth": 1.2, "linestyle": "--"},
    {"color": "#1b9e77", "linewidth": 1.2, "linestyle": ":"},
)
_MAX_EDGES_DRAWN = 70_000  # more would merge into a grey area
_MAX_SURFACES = 3
_SURFACE_INCHES = 2.2
# A boundary counts as moving where the shapes differ by this fraction of their greatest difference.
_MOVING_FRACTION = 0.05
_CLOSE_UP_MARGIN = 0.25  # on each side, as a fraction of the moving part's size
_MAX_CLOSE_UP_FRACTION = 0.6  # of the body's size; a larger window would show nothing new


def shapes_figure(
    layout: Layout,
    shapes: dict[str, Array | None],
    samples: Sequence[Array] = (),
    samples_label: str = "samples",
) -> Figure:
    """Draw up to three shapes by their labels, and any samples. None stands for the unmoved body.

    In 2D the first shape gets its mesh, and the boundaries that differ get a close-up. In 1D and 3D
    each body has a panel, which shows its distance from the last of `shapes`.
    """
    bodies = {
        label: layout if m is None else moved_layout(layout, m) for label, m in shapes.items()
    }
    if layout.mesh.dimension == 2:
        return _draw_outlines(bodies, [moved_layout(layout, m) for m in samples], samples_label)
    shown = samples[: _MAX_SURFACES - len(bodies) + 1]
    sampled = {f"sample {number}": moved_layout(layout, m) for number, m in enumerate(shown)}
    return _draw_distances(sampled | bodies)


def _draw_outlines(bodies: dict[str, Layout], samples: list[Layout], samples_label: str) -> Figure:
    first = next(iter(bodies.values()))
    outlines = np.array([outline(body) for body in (*bodies.values(), *samples)])
    mesh = first.mesh
    edges = np.unique(cell_facet_keys(mesh.cell_type, mesh.cells), return_index=True)[1]
    windows = _windows(outlines)

    aspects = [np.divide(*np.ptp(window, axis=0)[::-1]) for window in windows]
    height = float(np.clip(4 * max(aspects), 1.2, 3.8)) + 0.9
    figure = blank_figure(4.6 * len(windows), height, "compressed")  # which suits fixed aspects
    row = figure.subplots(1, len(windows))
    for axes, window, title in zip(np.atleast_1d(row), windows, ("", "close-up"), strict=False):
        if len(edges) <= _MAX_EDGES_DRAWN:
            draw_segments(axes, edge_lines(first, edges), color="#c4c9d1", linewidth=0.3)
        if samples:
            lines = np.concatenate(outlines[len(bodies) :])
            style = {"color": CORRECTED_COLOR, "linewidth": 0.6, "alpha": 0.6}
            draw_segments(axes, lines, label=f"{len(samples)} {samples_label}", **style)
        for (label, body), style in zip(bodies.items(), _LINE_STYLES, strict=False):
            axes.plot(*boundary_loops(body).T, label=label, **style)
        axes.set(xlim=window[:, 0], ylim=window[:, 1], aspect="equal", title=title)
        axes.set(xlabel="x", ylabel="y")
        axes.locator_params(nbins=5)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _windows(outlines: Array) -> list[Array]:
    """Return the corners (2, 2) of the whole picture and of any close-up.

    `outlines` has the shape (bodies, edges, points, 2). Only motion across an edge counts, since
    nodes that slide along a boundary do not change it.
    """

    def window(points: Array, margin: float) -> Array:
        corners = np.array([points.min(axis=0), points.max(axis=0)])
        return np.asarray(corners + margin * np.ptp(corners, axis=0).max() * np.array([[-1], [1]]))

    whole = window(outlines.reshape(-1, 2), 0.03)
    tangents = outlines[0, :, -1] - outlines[0, :, 0]
    normals = tangents[:, ::-1] * [1, -1] / np.linalg.norm(tangents, axis=1, keepdims=True)
    differences = np.abs(np.einsum("bepd,ed->bep", outlines - outlines[0], normals)).max((0, 2))
    is_moving = differences >= _MOVING_FRACTION * differences.max()
    close_up = window(outlines[:, is_moving].reshape(-1, 2), _CLOSE_UP_MARGIN)
    is_closer = np.ptp(close_up, axis=0).max() < _MAX_CLOSE_UP_FRACTION * np.ptp(whole, 0).max()
    return [whole, close_up] if is_closer else [whole]


def _draw_distances(bodies: dict[str, Layout]) -> Figure:
    """Colour each body but the last by how far its points are from those of the last."""
    reference_label, reference = bodies.popitem()
    bodies = bodies or {reference_label: reference}
    origins = reference.lagrange_field(reference.degree)
    distances = {
        label: np.linalg.norm(body.lagrange_field(origins.degree).points - origins.points, axis=1)
        for label, body in bodies.items()
    }
    limits = 0.0, float(max(values.max() for values in distances.values())) or 1.0
    row = [
        Panel(
            f"{label}:\ndistance from the {reference_label}", body, origins, values, limits=limits
        )
        for (label, body), values in zip(bodies.items(), distances.values(), strict=True)
    ]
    rows = [row]
    if shows_surface(reference):
        rows.append([replace(panel, title="from behind", behind=True) for panel in row])
    if len(row) == 1:
        rows = [[panel for (panel,) in rows]]
    return draw_panels(rows, size=_SURFACE_INCHES)
