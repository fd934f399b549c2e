"""The mesh, with what is prescribed on its boundaries."""

from textwrap import shorten
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.drawing.style import Figure, literal, plots
from reprolab.mesh.mesh import distinct_sides, row_keys, side_keys
from reprolab.report.description import conditions
from reprolab.spec.geometry import EVERYWHERE
from reprolab.spec.problem import point_of
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, largest

_MOST_EDGES = 70_000


def domain(plans: list[Plan]) -> Figure:
    """For two dimensions."""
    plan = largest(plans)
    layout = layout_for(plan)
    mesh, points = layout.mesh, layout.coordinates
    edges, outer = distinct_sides(mesh.cell_type, mesh.cells)
    seams = side_keys(mesh.cell_type, mesh.cells)[layout.seams.sides]
    boundaries = mesh.boundaries | {EVERYWHERE: edges[outer & ~np.isin(row_keys(edges), seams)]}
    width, height = np.ptp(points, axis=0)
    labelled = list(conditions(plan.spec, layout).items())[:10]
    inches = float(np.clip(4.2 * height / width, 1.2, 3.4)) + 0.6 + 0.2 * len(labelled)
    figure, axes = plots(1, width=5, height=inches)
    if len(edges) <= _MOST_EDGES:
        _segments(axes, points[edges], color="#c4c9d1", linewidth=0.25)
    _segments(axes, points[boundaries[EVERYWHERE]], color="black", linewidth=0.6)
    for index, (key, texts) in enumerate(labelled):
        label = " " + literal(shorten(f"{key}: {', '.join(texts)}", 70, placeholder="..."))
        if key in boundaries:
            _segments(axes, points[boundaries[key]], color=f"C{index}", linewidth=3, label=label)
        else:
            axes.plot(*(point_of(key) or ()), "o", color=f"C{index}", label=label)
    axes.set(aspect="equal" if 0.05 < height / width < 20 else "auto", xlabel="x", ylabel="y")
    figure.legend(loc="outside lower center")
    return figure


def _segments(axes: Any, ends: Array, **style: Any) -> None:
    """As one line with gaps, which is quick to draw."""
    with_gaps = np.pad(ends, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    axes.plot(*with_gaps.reshape(-1, 2).T, **style)
