"""Draws solutions: each unknown field, snapshots in time, and a solid's deformation and stress.

A *state* is an unknown field. `u` is the flat vector of one sample's states, `m` that of its inputs
(the parameters that vary between samples), and a `Layout` places both on the mesh. A `Panel` is one
picture of one field. A vector field is shown by its magnitude.
"""

from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.drawing.panels import (
    PANEL_INCHES,
    Panel,
    draw_panels,
    magnitudes,
    robust_color_limits,
    spaced_snapshots,
    unmoved_outline,
)
from reprolab.drawing.pixels import Deformation, shows_surface
from reprolab.drawing.style import Figure, escape_math, figure_style, for_notebooks
from reprolab.fields.derived.stresses import Stresses, has_stresses
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout
from reprolab.fields.moved import moved_layout

# Both are chosen so that a figure fits on a screen.
_MAX_SAMPLES = 4
_NUM_SNAPSHOTS = 4


def states_figure(
    layout: Layout, solutions: Array, single: bool, inputs: Array | None = None
) -> Figure:
    """Return a figure with a column for each state, and a row for each of the first samples.

    The solutions have the shape (samples, size of u). If `inputs` are given, a solid gets a column
    for its stress, and each sample is drawn on its own body. `single` means that the user passed
    one sample and not a batch. The rows are then the front and back of a 3D body, and a
    time-dependent problem in 2D or 3D gets snapshots.
    """

    def body_of(sample: int) -> Layout:
        return layout if inputs is None else moved_layout(layout, inputs[sample])

    if single and len(layout.times) > 1 and layout.mesh.dimension > 1:
        with figure_style():
            return for_notebooks(draw_panels(snapshot_rows(body_of(0), solutions[0])))

    stresses = Stresses(layout) if inputs is not None and has_stresses(layout) else None
    rows = []
    for sample, u in enumerate(solutions[:_MAX_SAMPLES]):
        body = body_of(sample)
        row = [
            Panel(escape_math(_title(state)), body, state, u, "inferno") for state in layout.states
        ]
        if stresses and inputs is not None:
            field, values = stresses.von_mises(inputs[sample], u)
            # "inferno" and "turbo" are colour maps, and the last argument limits the colour scale.
            row.append(Panel("von Mises stress", body, field, values, "turbo", (0, values.max())))
        deformation = Deformation(layout.states["u"], u) if _can_draw_deformed(body, u) else None
        unmoved = unmoved_outline(layout)
        rows.append(
            [replace(panel, deformation=deformation, compared_with=unmoved) for panel in row]
        )
        if single and shows_surface(body):  # a 3D body that is drawn from outside, not as a slice
            rows.append([replace(panel, behind=True) for panel in rows[-1]])

    titles = (
        None if single else [f"sample {sample} of {len(solutions)}" for sample in range(len(rows))]
    )
    with figure_style():  # `for_notebooks` lets Jupyter display the figure without pyplot
        return for_notebooks(draw_panels(rows, titles, size=2 * PANEL_INCHES))


def snapshot_rows(layout: Layout, u: Array) -> list[list[Panel]]:
    """Return a row for each state, at some of the saved times and on one colour scale."""
    rows = []
    for state in layout.states:
        frames = spaced_snapshots(state, _NUM_SNAPSHOTS)  # by time, the field at that time alone
        limits = robust_color_limits(
            np.concatenate([magnitudes(frame.extract(u)) for frame in frames.values()])
        )
        titled = {
            escape_math(f"{_title(state)} at t = {time:.6g}"): frame
            for time, frame in frames.items()
        }
        rows.append(
            [Panel(title, layout, frame, u, "inferno", limits) for title, frame in titled.items()]
        )
    return rows


def _can_draw_deformed(layout: Layout, u: Array) -> bool:
    """A body is drawn deformed only if its outline is shown, and not a slice through it."""
    shows_outline = layout.mesh.dimension == 2 or shows_surface(layout)
    return layout.problem.is_solid and shows_outline and bool(np.isfinite(u).all())


def _title(state: Field) -> str:
    return f"|{state.name}|" if state.components > 1 else state.name
