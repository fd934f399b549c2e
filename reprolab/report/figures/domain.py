"""Draws a 2D or 3D mesh with its boundary conditions and loads, for the top of the report.

A `Plan` is one combination of a study's settings, and its `Layout` holds the mesh. In the spec, the
user's YAML file, a condition's *key* is the name of a boundary or the coordinates of a point. The
key `EVERYWHERE` stands for the whole boundary.
"""

from textwrap import shorten

import numpy as np

from reprolab.drawing.pixels import upward_axis
from reprolab.drawing.sets import Highlight, sets_figure
from reprolab.drawing.style import Figure, draw_segments, escape_math, row_of_axes
from reprolab.fields.layout import Layout
from reprolab.mesh.mesh import cell_facet_keys, distinct_facets, row_keys
from reprolab.report.description import describe_conditions, describe_motions
from reprolab.spec.sections.geometry import DOMAIN, EVERYWHERE
from reprolab.spec.sections.problem import parse_point
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, plan_with_most_samples

# These are choices for legibility.
_MAX_EDGES_DRAWN = 70_000  # more would merge into a grey area
_MAX_LABELS = 10  # the number of colours in matplotlib's default cycle
_MAX_LABEL_CHARACTERS = 70
_MAX_ASPECT_RATIO = 20  # a thinner domain is stretched


def domain(plans: list[Plan]) -> Figure:
    """Draw the mesh of the plan with the most training samples, which all figures show."""
    plan = plan_with_most_samples(plans)
    layout = layout_for(plan)
    phrases = describe_conditions(plan.spec, layout)
    for key, phrase in describe_motions(plan.spec).items():
        if key != DOMAIN:
            phrases.setdefault(key, []).append(phrase)
    labels = {key: f"{key}: {', '.join(texts)}" for key, texts in phrases.items()}  # "left: u = 0"
    if layout.mesh.dimension == 2:
        return _draw_2d(layout, labels)
    marked = []
    for key, label in labels.items():
        if key in layout.mesh.boundary_names:
            marked.append(Highlight(label, key))
        else:
            marked.append(Highlight(label, point=parse_point(key)))
    # Each highlight gets a panel. An empty one shows the mesh alone.
    return sets_figure(layout.mesh, marked or [Highlight("")], upward_axis(layout))


def _draw_2d(layout: Layout, labels: dict[str, str]) -> Figure:
    mesh, points = layout.mesh, layout.coordinates
    edges, is_exterior = distinct_facets(mesh.cell_type, mesh.cells)
    # Edges that periodicity joins to others are not part of the boundary. The keys here identify
    # an edge by its vertices.
    periodic_keys = cell_facet_keys(mesh.cell_type, mesh.cells)[layout.periodicity.facet_indices]
    outline = edges[is_exterior & ~np.isin(row_keys(edges), periodic_keys)]
    boundaries = mesh.boundaries | {EVERYWHERE: outline}

    shown_labels = list(labels.items())[:_MAX_LABELS]
    width, height = np.ptp(points, axis=0)
    plot_inches = float(np.clip(4.2 * height / width, 1.2, 3.4))
    figure, axes = row_of_axes(1, width=5, height=plot_inches + 0.6 + 0.2 * len(shown_labels))
    if len(edges) <= _MAX_EDGES_DRAWN:
        draw_segments(axes, points[edges], color="#c4c9d1", linewidth=0.25)
    draw_segments(axes, points[outline], color="black", linewidth=0.6)
    for index, (key, text) in enumerate(shown_labels):
        color = f"C{index}"
        # The space is there because matplotlib hides a label that starts with an underscore.
        label = " " + escape_math(shorten(text, _MAX_LABEL_CHARACTERS, placeholder="..."))
        if key in boundaries:
            draw_segments(axes, points[boundaries[key]], color=color, linewidth=3, label=label)
            # `edge_sets` holds the vertices of a boundary that lie on none of its facets.
            isolated_nodes = np.unique(mesh.edge_sets.get(key, [])).astype(int)
            axes.plot(*points[isolated_nodes].T, "o", color=color)
        else:
            axes.plot(*(parse_point(key) or ()), "o", color=color, label=label)
    is_to_scale = 1 / _MAX_ASPECT_RATIO < height / width < _MAX_ASPECT_RATIO
    axes.set(aspect="equal" if is_to_scale else "auto", xlabel="x", ylabel="y")
    axes.locator_params(nbins=5)
    figure.legend(loc="outside lower center")
    return figure
