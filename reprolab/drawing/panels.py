"""Draw fields as a grid of panels: curves in 1D, images in 2D, and the surface or a slice in 3D.

A *field* is one input (a parameter of the PDE) or one state (an unknown). Its values come from a
*flat row*, the vector of all the inputs or all the states of one sample. `pixels.py` decides which
point of the mesh each pixel shows, and `Pixels.covered` marks the pixels that show any. A `Layout`
holds the mesh and the fields on it. A field's `snapshots` are that field at each saved time, and a
steady field has one. The sizes and limits in this module are choices of appearance.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.drawing.outlines import boundary_loops
from reprolab.drawing.pixels import Deformation, Pixels, pixels_of_cells, pixels_of_mesh
from reprolab.drawing.style import Figure, blank_figure, time_color
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout

PANEL_INCHES = 1.7  # the default width and height of a panel, in inches
_COLUMN_GAP_INCHES = 0.95  # holds a colour bar, or the titles of the rows
_ROW_GAP_INCHES = 0.7  # holds a title of two lines
_MIN_HEIGHT_INCHES = 0.6  # a colour bar needs room for its labels
_PAGE_INCHES = 9.5  # flat panels grow until their row is this wide
_MAX_GROWTH = 1.75
_MAX_CURVES = 6  # saved times that are drawn of a time-dependent field in 1D
_MAX_MARKED_POINTS = 1000  # more would hide the field
# A field whose range is a smaller fraction of its value is drawn as constant, since its round-off
# would otherwise show as a pattern.
_MIN_RELATIVE_RANGE = 1e-9


@dataclass(frozen=True)
class Panel:
    """One picture of a field.

    A vector field is drawn as its magnitude. In 2D and 3D, only the last saved time is drawn.
    """

    title: str
    layout: Layout
    field: Field  # the field to draw
    row: Array  # the flat row that holds its values
    colors: str = "viridis"  # the name of a matplotlib colour map
    limits: tuple[float, float] | None = None  # of the colour scale
    logarithmic: bool = False
    marked_points: Array | None = None  # sensors to mark on a 1D or 2D mesh
    deformation: Deformation | None = None  # a displacement by which to deform the mesh
    behind: bool = False  # whether a 3D body is seen from the opposite corner
    cell_mask: Array | None = None  # in 3D, a mask of the only cells to draw
    # Another shape of the body, and a word for it. Its outline is dashed over a 2D image.
    compared_with: tuple[Layout, str] | None = None


def unmoved_outline(layout: Layout) -> tuple[Layout, str] | None:
    """Return the `Panel.compared_with` that outlines the unmoved body, if a morph moves it."""
    return None if layout.morph is None else (layout, "unmoved")


def without_round_off(panel: Panel, mean: Array) -> Panel:
    """Return the panel of a spread about this flat row, drawn as zero if it is only round-off."""
    entries = panel.field.row_slice
    size = float(np.abs(mean[entries]).max())
    if not np.abs(panel.row[entries]).max() < _MIN_RELATIVE_RANGE * size:
        return panel
    zeros = np.zeros_like(panel.row)
    return replace(
        panel, title=f"{panel.title}: zero", row=zeros, limits=(0, size / 100), logarithmic=False
    )


def magnitudes(values: Array) -> Array:
    """Return the magnitudes of vectors (points, components). Scalars keep their sign."""
    return values if values.ndim == 1 else np.asarray(np.linalg.norm(values, axis=1))


def robust_color_limits(values: Array) -> tuple[float, float]:
    """Return the limits of a colour scale, which leave out a spike such as a singular corner's."""
    low, high = np.quantile(values, [0.01, 0.99])
    has_spike = 0 < 4 * (high - low) < np.ptp(values)
    return (low, high) if has_spike else (values.min(), values.max())


def spaced_snapshots(field: Field, max_count: int) -> dict[float, Field]:
    """Return the field at up to `max_count` saved times, spread from the first to the last."""
    count = min(max_count, len(field.times))
    indices = np.linspace(0, len(field.times) - 1, count).round().astype(int)
    return {field.times[index]: field.snapshots[index] for index in indices}


def draw_panels(
    rows: list[list[Panel]], row_titles: list[str] | None = None, size: float = PANEL_INCHES
) -> Figure:
    """Draw rows of square panels with sides of `size` inches, or flat ones for a wide domain."""
    pixel_rows = [[_pixels_of_panel(panel, size) for panel in row] for row in rows]
    panel_width, panel_height = _panel_inches(pixel_rows, size)
    # The axes are placed directly, because a layout engine would take longer than the drawing.
    column_pitch = panel_width + _COLUMN_GAP_INCHES
    row_pitch = panel_height + _ROW_GAP_INCHES
    width = _COLUMN_GAP_INCHES + column_pitch * max(map(len, rows))
    height = row_pitch * len(rows) + 0.1
    figure = blank_figure(width, height, layout=None)

    def add_axes(left: float, bottom: float, axes_width: float) -> Any:
        return figure.add_axes(
            (left / width, bottom / height, axes_width / width, panel_height / height)
        )

    for row_index, row in enumerate(rows):
        bottom = height - row_pitch * (row_index + 1) + 0.25
        if row_titles:
            figure.text(
                0.28 / width,
                (bottom + panel_height / 2) / height,
                row_titles[row_index],
                rotation=90,
                fontsize=8,
                ha="center",
                va="center",
            )
        for column_index, panel in enumerate(row):
            left = _COLUMN_GAP_INCHES + column_pitch * column_index
            axes = add_axes(left, bottom, panel_width)
            pixels = pixel_rows[row_index][column_index]
            axes.set_title(panel.title + _subtitle(panel, pixels))
            if panel.layout.mesh.dimension == 1:
                _draw_curves(axes, panel, pixels)
            else:
                # Axes of its own keep the bar legible beside a thin strip.
                bar_axes = add_axes(left + panel_width + 0.07, bottom, 0.09)
                _draw_color_bar(bar_axes, _draw_image(axes, panel, pixels), panel.logarithmic)
    return figure


def _pixels_of_panel(panel: Panel, size: float) -> Pixels:
    if panel.cell_mask is None:
        return pixels_of_mesh(panel.layout, size, panel.deformation, panel.behind)
    return pixels_of_cells(panel.layout, size, panel.cell_mask)


def _panel_inches(pixel_rows: list[list[Pixels]], size: float) -> tuple[float, float]:
    """Return the width and height that fit the images, with the square's area if there is room."""
    shapes = [pixels.covered.shape for row in pixel_rows for pixels in row]
    aspect = min(1, max(shape[0] / shape[-1] for shape in shapes))  # which is 1 for curves
    room = (_PAGE_INCHES - _COLUMN_GAP_INCHES) / max(map(len, pixel_rows)) - _COLUMN_GAP_INCHES
    width = max(size, min(room, size * min(aspect**-0.5, _MAX_GROWTH)))
    return width, max(aspect * width, _MIN_HEIGHT_INCHES)


def _has_marks(panel: Panel) -> bool:
    points = panel.marked_points
    is_flat = panel.layout.mesh.dimension < 3
    return is_flat and points is not None and len(points) <= _MAX_MARKED_POINTS


def _compared_shape(panel: Panel) -> tuple[Layout, str] | None:
    is_flat_image = panel.layout.mesh.dimension == 2 and panel.deformation is None
    return panel.compared_with if is_flat_image else None


def _subtitle(panel: Panel, pixels: Pixels) -> str:
    """Return the title's second line: which says how the field is shown, and where and when."""
    if panel.deformation:
        factor = panel.deformation.factor
        return "\ndeformed to scale" if factor == 1 else f"\ndeformation magnified {factor:g} times"
    dimension = panel.layout.mesh.dimension
    details = []
    if dimension == 3 and pixels.view is None:  # a slice, and not a camera's view of the surface
        z = panel.layout.coordinates[:, 2]
        details.append(f"z = {(z.min() + z.max()) / 2:.3g}")
    times = panel.field.times
    if times and (dimension > 1 or len(times) == 1):  # several curves have a legend instead
        details.append(f"t = {times[-1]:.6g}")
    phrases = [f"at {', '.join(details)}"] if details else []
    if panel.field.components > 1 and "|" not in panel.title:  # as in |u|
        phrases.insert(0, "magnitude")
    if _has_marks(panel):
        phrases.append("(dots: sensors)")
    if compared := _compared_shape(panel):
        phrases.append(f"(dashed: {compared[1]})")
    return f"\n{' '.join(phrases)}" if phrases else ""


def _tick_format(low: float, high: float) -> str:
    """Return a format with enough digits to tell the ticks apart, as from 293.1 to 293.4 K."""
    common_digits = np.log10(max(abs(low), abs(high)) / (high - low)) if high > low else 0
    return f"%.{3 + int(np.clip(common_digits, 0, 9))}g"


def _pixel_values(pixels: Pixels, snapshot: Field, row: Array) -> Array:
    """Return a field's value at one time in every pixel, with NaN outside the mesh."""
    values = np.full(pixels.covered.shape, np.nan)
    values[pixels.covered] = magnitudes(pixels.evaluate(snapshot, row))
    return values


def _draw_curves(axes: Any, panel: Panel, pixels: Pixels) -> None:
    x = pixels.positions[:, 0]
    snapshots = spaced_snapshots(panel.field, _MAX_CURVES)
    if len(snapshots) < 2:
        axes.plot(x, _pixel_values(pixels, panel.field.snapshots[-1], panel.row))
    else:
        for index, (time, snapshot) in enumerate(snapshots.items()):
            values = _pixel_values(pixels, snapshot, panel.row)
            color = time_color(index / (len(snapshots) - 1))
            axes.plot(x, values, color=color, linewidth=1, label=f"{time:.5g}")
        axes.legend(
            title="t",
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            fontsize=6,
            title_fontsize=7,
            handlelength=0.8,
            borderaxespad=0.1,
        )
    if panel.marked_points is not None and _has_marks(panel):
        sensors = panel.marked_points[:, 0]
        axes.plot(sensors, np.interp(sensors, x, axes.lines[-1].get_ydata()), "k.", markersize=4)
    axes.tick_params(labelsize=7)
    axes.locator_params(axis="x", nbins=3)
    axes.set_xlabel("x", fontsize=7)
    axes.xaxis.set_label_coords(1.06, 0)  # at the end of the axis, as there is no room below it


def _color_limits(panel: Panel, values: Array) -> tuple[float, float]:
    if panel.limits:
        low, high = panel.limits
    elif panel.logarithmic:
        low, high = values.min(), values.max()
    else:
        low, high = robust_color_limits(values)
    if 0 < high - low < _MIN_RELATIVE_RANGE * abs(high):
        return high - 0.01 * abs(high), high + 0.01 * abs(high)
    return low, high


def _draw_image(axes: Any, panel: Panel, pixels: Pixels) -> Any:
    """Draw a 2D or 3D field, and return matplotlib's image."""
    values = _pixel_values(pixels, panel.field.snapshots[-1], panel.row)
    low, high = _color_limits(panel, values[pixels.covered])
    norm = "log" if panel.logarithmic else None
    style = {"origin": "lower", "cmap": panel.colors, "norm": norm, "vmin": low, "vmax": high}
    axes.set_axis_off()
    if pixels.view:  # a camera's view of a 3D body
        if panel.colors == "inferno":  # its black end would hide the shading
            style["cmap"] = "plasma"
        image = axes.imshow(values, **style)
        pixels.view.draw_shading(axes)
        return image
    if panel.marked_points is not None and _has_marks(panel):
        axes.plot(*panel.marked_points.T, "w.", markersize=4, mec="black", mew=0.3)
    x, y = panel.layout.coordinates[:, :2].T
    row_count, column_count = values.shape
    image = axes.imshow(
        values,
        extent=(x.min(), x.max(), y.min(), y.max()),
        aspect=row_count / column_count * (np.ptp(x) / np.ptp(y)),  # which makes pixels square
        **style,
    )
    if compared := _compared_shape(panel):
        _draw_dashed_outline(axes, compared[0], panel.layout)
    return image


def _draw_dashed_outline(axes: Any, other: Layout, drawn: Layout) -> None:
    """Outline the `other` shape, in a colour that shows on the field and on the page."""
    axes.plot(*boundary_loops(other).T, "--", color="#9ca3af", linewidth=0.9, clip_on=False)
    x, y = np.vstack([other.coordinates, drawn.coordinates]).T
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def _draw_color_bar(axes: Any, image: Any, is_logarithmic: bool) -> None:
    low, high = image.get_clim()
    exceeds_scale_by_far = image.get_array().max() > high + abs(high - low)
    extend = "both" if exceeds_scale_by_far else "neither"
    axes.figure.colorbar(image, cax=axes, extend=extend, format=_tick_format(low, high))
    if not is_logarithmic:
        axes.locator_params(nbins=4)
    axes.tick_params(labelsize=7)
