"""Trace the edges and the boundary of a 2D mesh as lines, which follow curved cells."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.layout import Layout
from reprolab.mesh.cells import facets

_PIECES_PER_CURVED_EDGE = 4  # a choice of appearance


def edge_lines(layout: Layout, edges: Array) -> Array:
    """Return points (edges, points, 2) along edges, which are given as facet indices."""
    maps = layout.maps
    fractions = np.linspace(0, 1, 1 + (_PIECES_PER_CURVED_EDGE if layout.mesh.is_curved else 1))
    locations = [facets.facet_point_to_cell(maps, edges, point) for point in fractions[:, None]]
    return np.stack([maps.positions(*location) for location in locations], axis=1)


def outline(layout: Layout) -> Array:
    """Return the lines (edges, points, 2) along the edges of the boundary."""
    return edge_lines(layout, facets.exterior_facet_indices(layout.mesh))


def boundary_loops(layout: Layout) -> Array:
    """Return the boundary as one path (points, 2), with NaN between its closed loops.

    Unlike separate edges, a path can be dashed.
    """
    edges = facets.exterior_facet_indices(layout.mesh)
    lines = edge_lines(layout, edges)
    ends = facets.vertices_of_facets(layout.mesh, edges).tolist()
    edges_at: dict[int, set[int]] = {}  # by vertex, those that the path has yet to follow
    for edge, vertices in enumerate(ends):
        for vertex in vertices:
            edges_at.setdefault(vertex, set()).add(edge)
    path = []
    for start in edges_at:
        vertex = start
        while edges_at[vertex]:
            edge = edges_at[vertex].pop()
            is_forward = ends[edge][0] == vertex
            path.append(lines[edge] if is_forward else lines[edge, ::-1])
            vertex = ends[edge][is_forward]
            edges_at[vertex].remove(edge)
            if not edges_at[vertex]:
                path.append(np.full((1, 2), np.nan))
    return np.concatenate(path)
