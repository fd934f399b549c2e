"""The mesh, with what is prescribed on its boundaries."""

from textwrap import shorten

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from reprolab.mesh.mesh import distinct_sides
from reprolab.report.description import conditions
from reprolab.report.figures.painter import layout_of
from reprolab.report.figures.style import literal
from reprolab.spec.geometry import EVERYWHERE
from reprolab.spec.problem import point_of
from reprolab.study.plan import Plan, largest
from reprolab.study.record import RunRecord

_MOST_EDGES = 70_000


def domain(plans: list[Plan], _: list[RunRecord]) -> Figure:
    """For two dimensions."""
    plan = largest(plans)
    layout = layout_of(plan)
    mesh, points = layout.mesh, layout.coordinates
    edges, outer = distinct_sides(mesh.cell_type, mesh.cells)
    boundaries = mesh.boundaries | {EVERYWHERE: edges[outer]}
    width, height = np.ptp(points, axis=0)
    figure = Figure((5, float(np.clip(4.2 * height / width, 1.2, 3.4)) + 0.9), layout="constrained")
    axes = figure.subplots()
    if len(edges) <= _MOST_EDGES:
        axes.add_collection(LineCollection([*points[edges]], colors="#c4c9d1", linewidths=0.25))
    axes.add_collection(
        LineCollection([*points[boundaries[EVERYWHERE]]], colors="black", linewidths=0.6)
    )
    for index, (key, texts) in enumerate(list(conditions(plan.spec, layout).items())[:10]):
        label = " " + literal(shorten(f"{key}: {', '.join(texts)}", 36, placeholder="..."))
        if key in boundaries:
            lines = [*points[boundaries[key]]]
            axes.add_collection(
                LineCollection(lines, colors=f"C{index}", linewidths=3, label=label)
            )
        else:
            axes.plot(*(point_of(key) or ()), "o", color=f"C{index}", label=label)
    axes.autoscale()
    axes.set(aspect="equal" if 0.05 < height / width < 20 else "auto", xlabel="x", ylabel="y")
    figure.legend(loc="outside lower center", ncols=2)
    return figure
