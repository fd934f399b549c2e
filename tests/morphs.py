"""Test helpers that build the morph of a geometry, without a finite element model."""

import numpy as np
from helpers import layout_of

from reprolab.fields.layout import Layout
from reprolab.mesh import Mesh, build_mesh
from reprolab.mesh.cells import facets
from reprolab.mesh.cells.mapping import CellMaps
from reprolab.mesh.cells.numbering import nodes_on_facets, number_nodes
from reprolab.spec.model import Spec

SCALAR = {"kind": "uniform", "low": -1, "high": 1}
HOLE = {"center": [0.5, 0.5], "radius": 0.2}
PLATE = {"kind": "plate", "holes": [HOLE], "mesh_size": 0.1, "curved": True}


def morph_of(geometry, morph, inputs=None, mesh=None):
    """Return the morph, by default in the scalars a and b. `mesh` replaces the geometry's own."""
    sections = {
        "geometry": geometry | {"morph": morph},
        "problem": {"diffusivity": 1},
        "prior": None,
        "inputs": inputs or {"a": SCALAR, "b": SCALAR},
    }
    if mesh is None:
        return layout_of(**sections).morph
    return Layout(Spec.model_validate(sections), mesh).morph


def mapped_morph(cells, cell_type, mapping, morph, curved=True, inputs=None):
    """Return the morph of a mesh file's like: a unit grid whose points have been mapped."""
    geometry = {"kind": "grid", "cells": cells, "cell_type": cell_type}
    grid = build_mesh(Spec.model_validate({"geometry": geometry, "problem": {}}).geometry)
    points, all_cells = number_nodes(grid, 2 if curved else 1)
    mapped = np.zeros_like(points)
    mapped[:, : len(cells)] = np.transpose(mapping(*points.T[: len(cells)]))
    mesh = Mesh(grid.cell_type, grid.vertex_count, mapped, all_cells, grid.boundaries)
    return morph_of(geometry, morph, inputs, mesh)


def ring(s, t, *height):
    """Map the unit square or cube to a quarter of a pipe, with the radii 1 (left) and 2 (right)."""
    angle = (
        np.pi / 2 * t * (0.8 + 0.2 * t)
    )  # uneven cells, whose facets' mean normals are not radial
    return (1 + s) * np.cos(angle), (1 + s) * np.sin(angle), *height


def moved(morph, m, boundary=None):
    """Return the checked positions of all points, or of those on a boundary."""
    mesh = morph.mesh
    points = mesh.all_points[:, : mesh.dimension] + morph.check(np.array(m, float))
    return points if boundary is None else points[points_on(mesh, boundary)]


def points_on(mesh, boundary):
    indices = facets.facet_indices_by_name(mesh, mesh.boundaries)[boundary]
    return np.unique(nodes_on_facets(mesh.cell_type, 1 + mesh.is_curved, mesh.all_cells, indices))


def volume(morph, m):
    return facets.volumes(CellMaps(morph.moved_mesh(np.array(m, float)))).sum()


def geo_fno_radius():
    """Return the formula of the void's radius in Li et al.'s elasticity set, and its inputs."""
    angle = "atan2(y - 0.5, x - 0.5)"
    terms = (f"(a{k}*cos({k}*{angle}) + b{k}*sin({k}*{angle}))/{k * k + 9}" for k in range(1, 6))
    inputs = {
        f"{c}{k}": {"kind": "normal", "mean": 0, "std": 16} for k in range(1, 6) for c in "ab"
    }
    return f"(0.2 + 0.2/(1 + exp(({' + '.join(terms)})/sqrt(pi))))", inputs
