"""Inputs and states as panels: curves in 1D, images in 2D, the middle slice in 3D."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.drawing.style import Figure, applied, blank, for_notebooks, literal, shade
from reprolab.fields.layout import Layout, carried
from reprolab.fields.parts import Part

_PIXELS = 180
_PANEL = 1.7  # inches
_MOST_SAMPLES = 4
_MOST_CURVES, _SNAPSHOTS = 6, 4
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Panel:
    title: str
    layout: Layout
    part: Part
    row: Array  # flat; a vector shows its length, and an image a trajectory's last time
    colors: str = "viridis"
    limits: tuple[float, float] | None = None
    logarithmic: bool = False
    marks: Array | None = None  # points to show, in 2D


def lengths(values: Array) -> Array:
    return values if values.ndim == 1 else np.asarray(np.linalg.norm(values, axis=1))


def limits_of(values: Array) -> tuple[float, float]:
    """The range, unless a few values would wash out the rest, as at a singular corner."""
    low, high = np.quantile(values, [0.01, 0.99])
    spiked = 0 < 4 * (high - low) < np.ptp(values)
    return (low, high) if spiked else (values.min(), values.max())


def states_figure(layout: Layout, rows: Array, single: bool) -> Figure:
    """A panel for each state, and a row for each of the first samples."""
    if single and len(layout.times) > 1 and layout.mesh.dimension > 1:
        with applied():
            return for_notebooks(panels(snapshots(layout, rows[0])))
    shown = [
        [Panel(literal(_title(state)), layout, state, u, "inferno") for state in layout.states]
        for u in rows[:_MOST_SAMPLES]
    ]
    titles = [f"sample {row} of {len(rows)}" for row in range(len(shown))]
    with applied():
        return for_notebooks(panels(shown, None if single else titles, size=2 * _PANEL))


def snapshots(layout: Layout, u: Array) -> list[list[Panel]]:
    """A row for each state, at some of the saved times."""
    rows = []
    for state in layout.states:
        shown = _some(state, _SNAPSHOTS)
        limits = limits_of(np.concatenate([lengths(frame.of(u)) for frame in shown.values()]))
        titled = {
            literal(f"{_title(state)} at t = {time:.6g}"): frame for time, frame in shown.items()
        }
        rows.append(
            [Panel(name, layout, frame, u, "inferno", limits) for name, frame in titled.items()]
        )
    return rows


def _some(part: Part, most: int) -> dict[float, Part]:
    chosen = np.linspace(0, len(part.times) - 1, min(most, len(part.times))).round().astype(int)
    return {part.times[at]: part.frames[at] for at in chosen}


def _title(state: Part) -> str:
    return f"|{state.name}|" if state.components > 1 else state.name


def panels(
    rows: list[list[Panel]], row_titles: list[str] | None = None, size: float = _PANEL
) -> Figure:
    """Laid out by arithmetic: a layout engine would take longer than all the drawing."""
    step_x, step_y, margin = size + 0.95, size + 0.7, 0.95
    width, height = margin + step_x * max(map(len, rows)), step_y * len(rows) + 0.1
    figure = blank(width, height, layout=None)
    for i, row in enumerate(rows):
        bottom = height - step_y * (i + 1) + 0.25
        if row_titles:
            figure.text(
                0.28 / width,
                (bottom + size / 2) / height,
                row_titles[i],
                rotation=90,
                fontsize=8,
                ha="center",
                va="center",
            )
        for j, panel in enumerate(row):
            axes = figure.add_axes(
                ((margin + step_x * j) / width, bottom / height, size / width, size / height)
            )
            axes.set_title(panel.title + _place(panel))
            if (image := _paint(axes, panel)) is not None:
                left = margin + step_x * j + 1.04 * size  # as tall for a thin strip too
                bar = figure.add_axes(
                    (left / width, bottom / height, 0.05 * size / width, size / height)
                )
                clipped = image.get_array().max() > image.norm.vmax + np.ptp(image.get_clim())
                extend = "both" if clipped else "neither"
                figure.colorbar(
                    image, cax=bar, extend=extend, format=_tick_format(*image.get_clim())
                )
                if not panel.logarithmic:
                    bar.locator_params(nbins=4)
                bar.tick_params(labelsize=7)
    return figure


def _place(panel: Panel) -> str:
    heights, dimension, times = (
        panel.layout.coordinates[:, -1],
        panel.layout.mesh.dimension,
        panel.part.times,
    )
    places = [f"z = {(heights.min() + heights.max()) / 2:.3g}"] if dimension == 3 else []
    places += [f"t = {times[-1]:.6g}"] if times and (dimension > 1 or len(times) == 1) else []
    return f"\nat {', '.join(places)}" if places else ""


def _tick_format(low: float, high: float) -> str:
    """With the digits that tell the ticks apart, as for temperatures in kelvin."""
    shared = np.log10(max(abs(low), abs(high)) / (high - low)) if high > low else 0
    return f"%.{3 + int(np.clip(shared, 0, 9))}g"


def _paint(axes: Any, panel: Panel) -> Any:
    pixels, _, _ = _pixels(panel.layout)
    inside, weights = _weights(panel.layout, panel.part)

    def values_of(frame: Part) -> Array:
        found = np.full(pixels.shape[:-1], np.nan)
        found[inside] = lengths(carried(weights, frame, panel.row[None])[0])
        return found

    values = values_of(panel.part.frames[-1])
    if values.ndim == 1:
        if len(curves := _some(panel.part, _MOST_CURVES)) < 2:
            axes.plot(pixels[:, 0], values)
        else:
            for rank, (time, frame) in enumerate(curves.items()):
                color = shade(rank / (len(curves) - 1))
                axes.plot(
                    pixels[:, 0], values_of(frame), color=color, linewidth=1, label=f"{time:.5g}"
                )
            axes.legend(
                title="t",
                loc="center left",
                bbox_to_anchor=(1, 0.5),
                fontsize=6,
                title_fontsize=7,
                handlelength=0.8,
                borderaxespad=0.1,
            )
        axes.tick_params(labelsize=7)
        axes.locator_params(axis="x", nbins=3)
        return None
    axes.set_axis_off()
    low, high = panel.limits or limits_of(values[inside])
    if panel.logarithmic and not panel.limits:
        low, high = values[inside].min(), values[inside].max()
    if 0 < high - low < _ROUND_OFF * abs(high):  # or it would be drawn as a pattern
        low, high = high - 0.01 * abs(high), high + 0.01 * abs(high)
    corners = panel.layout.coordinates[:, :2]
    if panel.marks is not None and panel.layout.mesh.dimension == 2 and len(panel.marks) <= 1000:
        axes.plot(*panel.marks.T, ".", color="white", markersize=2)
    return axes.imshow(
        values,
        origin="lower",
        extent=np.ravel([corners.min(axis=0), corners.max(axis=0)], order="F"),
        aspect=len(values) / len(values.T) * np.divide(*np.ptp(corners, axis=0)),
        cmap=panel.colors,
        norm="log" if panel.logarithmic else None,
        vmin=low,
        vmax=high,
    )


@lru_cache(maxsize=16)
def _weights(layout: Layout, part: Part) -> tuple[Array, Any]:
    pixels, cells, local = _pixels(layout)
    inside = cells >= 0
    weights = layout.interpolation(part, cells[inside], local[inside])
    return inside.reshape(pixels.shape[:-1]), weights


@lru_cache(maxsize=2)
def _pixels(layout: Layout) -> tuple[Array, Array, Array]:
    """Their positions, and each one's cell and place in it."""
    dimension, points = layout.mesh.dimension, layout.coordinates
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    counts = np.maximum(8, np.round(_PIXELS * extent[:2] / extent[:2].max())).astype(int)
    counts = counts * 4 if dimension == 1 else counts
    fractions = np.meshgrid(*((np.arange(count) + 0.5) / count for count in counts))
    pixels = low + extent * np.stack([*fractions, 0 * fractions[0] + 0.5001][:dimension], axis=-1)
    return pixels, *layout.maps.locate(pixels.reshape(-1, dimension))
