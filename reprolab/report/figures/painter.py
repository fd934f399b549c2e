"""Nodal fields as panels: curves in 1D, images in 2D, the middle slice in 3D."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from reprolab.arrays import Array
from reprolab.artifact import Artifact
from reprolab.mesh.mesh import Mesh

_PIXELS = 180
_CANDIDATES = 24
_PANEL = 1.7  # inches


@dataclass(frozen=True)
class Panel:
    title: str
    mesh: Artifact
    values: Array  # (nodes * components,); a vector shows its length
    colors: str = "viridis"
    limits: tuple[float, float] | None = None


def lengths(values: Array, nodes: int) -> Array:
    return (
        values
        if len(values) == nodes
        else np.asarray(np.linalg.norm(values.reshape(nodes, -1), axis=1))
    )


def panels(rows: list[list[Panel]], row_titles: list[str] | None = None) -> Figure:
    """Laid out by arithmetic: a layout engine would take longer than all the drawing."""
    step_x, step_y, margin = _PANEL + 0.8, _PANEL + 0.5, 0.5
    width, height = margin + step_x * max(map(len, rows)), step_y * len(rows) + 0.1
    figure = Figure((width, height))
    for i, row in enumerate(rows):
        bottom = height - step_y * (i + 1) + 0.15
        if row_titles:
            figure.text(
                0.15 / width,
                (bottom + _PANEL / 2) / height,
                row_titles[i],
                rotation=90,
                ha="center",
                va="center",
            )
        for j, panel in enumerate(row):
            axes = figure.add_axes(
                ((margin + step_x * j) / width, bottom / height, _PANEL / width, _PANEL / height)
            )
            axes.set_title(panel.title)
            if (image := _paint(axes, panel)) is not None:
                bar = axes.inset_axes((1.04, 0, 0.05, 1))
                figure.colorbar(image, cax=bar, ticks=MaxNLocator(4), format="%.3g").ax.tick_params(
                    labelsize=7
                )
    return figure


def _paint(axes: Any, panel: Panel) -> Any:
    mesh, raster = _prepare(panel.mesh, panel.mesh.content_hash())
    values = lengths(panel.values, mesh.nodes)
    if raster is None:
        order = np.argsort(mesh.points[:, 0])
        axes.plot(mesh.points[order, 0], values[order])
        axes.tick_params(labelsize=7)
        return None
    axes.set_axis_off()
    low, high = panel.limits or (None, None)
    nodes, weights = raster
    return axes.imshow(
        (values[nodes] * weights).sum(axis=2),
        origin="lower",
        cmap=panel.colors,
        vmin=low,
        vmax=high,
    )


@lru_cache(maxsize=4)
def _prepare(file: Artifact, _content: str) -> tuple[Mesh, tuple[Array, Array] | None]:
    mesh = Mesh.load(file)
    return mesh, _raster(mesh) if mesh.dimension > 1 else None


def _raster(mesh: Mesh) -> tuple[Array, Array]:
    """For each pixel, the corners of the simplex that holds it and their weights (NaN outside)."""
    dimension, cells = mesh.dimension, mesh.cells
    if cells.shape[1] > dimension + 1:
        cells = cells[
            :, [np.cumsum([0, *walk]) for walk in permutations(2 ** np.arange(dimension))]
        ].reshape(-1, dimension + 1)
    points = mesh.points[:, :dimension]
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    counts = np.maximum(8, np.round(_PIXELS * extent[:2] / extent[:2].max())).astype(int)
    fractions = np.meshgrid(*((np.arange(count) + 0.5) / count for count in counts))
    pixels = low + extent * np.stack(
        [*fractions, np.full_like(fractions[0], 0.5001)][:dimension], axis=-1
    ).reshape(-1, dimension)

    corners = points[cells]
    inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    near = KDTree(corners.mean(axis=1)).query(
        pixels, k=list(range(1, min(_CANDIDATES, len(cells)) + 1))
    )[1]
    holder, weights = np.zeros(len(pixels), int), np.full((len(pixels), dimension + 1), np.nan)
    for candidates in near.T:
        open_ = np.flatnonzero(np.isnan(weights[:, 0]))
        cell = candidates[open_]
        local = np.einsum("pi,pij->pj", pixels[open_] - corners[cell, 0], inverses[cell])
        local = np.column_stack([1 - local.sum(axis=1), local])
        inside = (local > -1e-9).all(axis=1)
        holder[open_[inside]], weights[open_[inside]] = cell[inside], local[inside]
    shape = (counts[1], counts[0], dimension + 1)
    return cells[holder].reshape(shape), weights.reshape(shape)
