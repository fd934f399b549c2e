"""Decides which sensors are *attached* to a surface that the morph moves, and so move with it.

A sensor is attached if it lies on such a surface of the unmoved body. Distances are measured from
the true surface where that is known, as for a plate's holes and a CAD part, and not from the mesh's
chords. An attached sensor reads the nearest point of the mesh's own boundary. *Local coordinates*
are those in the reference cell, and a *facet* is a side of a cell.
"""

from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import format_point
from reprolab.mesh import with_true_shape
from reprolab.mesh.cells import facets as facet_tools
from reprolab.mesh.cells.mapping import CellMaps
from reprolab.mesh.mesh import FACETS
from reprolab.model.finite_element import FiniteElementModel
from reprolab.questions.inference.observations import Observations
from reprolab.spec.sections.geometry import DOMAIN

# These are choices. The tolerance is a fraction of the body's largest extent, which allows for
# coordinates with four digits. In a thin body, a fraction of the cell's thickness limits it.
_TOLERANCE = 1e-3
_MAX_TOLERANCE_IN_CELLS = 0.25
_NEAR_MISS_FACTOR = 10  # on the tolerance
# A surface moves if, in a few samples, its motion along the normal exceeds the round-off of the
# largest displacement.
_PROBE_SAMPLES = 4
_NEGLIGIBLE_MOTION = 1e-8
_MAX_SENSORS_NAMED = 4  # in a message


@dataclass(frozen=True)
class Attachments:
    """The nearest point of a moving surface, for each sensor that has one close by."""

    cells: Array
    local: Array
    distances: Array  # in multiples of the tolerance; infinite if there is no such point

    @property
    def is_attached(self) -> Array:
        return self.distances <= 1


def find_attachments(model: FiniteElementModel, points: Array) -> Attachments:
    """Return the attachments of sensors at these (sensors, dimension) positions."""
    mesh = model.layout.mesh
    if not mesh.is_curved and mesh.curved_geometry is None:
        mesh = with_true_shape(mesh, model.spec.geometry)
    maps = CellMaps(mesh.with_curved_cells())
    found = Attachments(
        np.zeros(len(points), int), np.zeros(points.shape), np.full(len(points), np.inf)
    )
    # From here on, there is a row for each pair of a sensor and a facet near it.
    sensors, cells, local, _ = maps.nearby_cells(points)
    facet_count = len(FACETS[mesh.cell_type])
    facets = cells[:, None] * facet_count + np.arange(facet_count)
    pairs, local_facets = np.nonzero(np.isin(facets, _facets_that_may_move(model)))
    if not len(pairs):
        return found
    sensors, cells, facets = sensors[pairs], cells[pairs], facets[pairs, local_facets]
    local = facet_tools.nearest_on_facets(maps, facets, points[sensors])
    distances = np.linalg.norm(maps.positions(cells, local) - points[sensors], axis=1)
    thicknesses = np.abs(np.linalg.det(maps.jacobians(cells, local))) / np.linalg.norm(
        facet_tools.area_vectors(maps, facets, local), axis=1
    )
    extent = np.ptp(mesh.points, axis=0).max()
    distances /= np.minimum(_TOLERANCE * extent, _MAX_TOLERANCE_IN_CELLS * thicknesses)
    distances[~_moves_along_normal(model, facets, local)] = np.inf
    order = np.argsort(distances, kind="stable")
    sensors, first = np.unique(sensors[order], return_index=True)
    nearest = order[first]
    found.cells[sensors], found.local[sensors] = cells[nearest], local[nearest]
    found.distances[sensors] = distances[nearest]
    return found


def describe_attachments(observations: Observations, model: FiniteElementModel) -> tuple[str, str]:
    """Return a sentence on which sensors move, and a warning of near misses or else ""."""
    points = np.unique(observations.points[:, : model.layout.mesh.dimension], axis=0)
    found = find_attachments(model, points)
    sentence = "Every sensor stays at its coordinates while the body changes shape."
    if found.is_attached.any():
        others = "" if found.is_attached.all() else " The others stay at their coordinates."
        attached = _listed(points[found.is_attached])
        sentence = f"A sensor on a moving surface moves with it, as at {attached}.{others}"
    missed = points[~found.is_attached & (found.distances <= _NEAR_MISS_FACTOR)]
    if not len(missed):
        return sentence, ""
    return sentence, (
        f"a sensor is close to a moving surface, but not on it, at {_listed(missed)}. It stays at "
        "its coordinates while the surface moves. If it is fixed to that surface, give its "
        "position on the unmoved surface more precisely."
    )


def _listed(points: Array) -> str:
    text = ", ".join(map(format_point, points[:_MAX_SENSORS_NAMED]))
    rest = len(points) - _MAX_SENSORS_NAMED
    return f"{text} and {rest} more" if rest > 0 else text


def _facets_that_may_move(model: FiniteElementModel) -> Array:
    """Return the outer facets that the morph names. Others keep their shape, even if they slide."""
    mesh, motions = model.layout.mesh, model.spec.geometry.morph
    exterior = facet_tools.exterior_facet_indices(mesh)
    if DOMAIN in motions:
        return exterior
    named = facet_tools.facet_indices_by_name(mesh, {key: mesh.boundaries[key] for key in motions})
    return np.intersect1d(exterior, np.concatenate(list(named.values())))


def _moves_along_normal(model: FiniteElementModel, facets: Array, local: Array) -> Array:
    maps, morph = model.layout.maps, model.layout.morph
    assert morph is not None
    cells, _ = facet_tools.split_facet_indices(maps.mesh, facets)
    probes = morph.displacements(model.prior.sample(0, "user", range(_PROBE_SAMPLES)))
    weights = np.asarray(maps.element.tabulate(0, local))[0]
    motions = (weights * probes[:, morph.mesh.all_cells[cells]]).sum(axis=2)
    along_normals = (motions * facet_tools.unit_normals(maps, facets, local)).sum(axis=2)
    threshold = _NEGLIGIBLE_MOTION * np.nanmax(np.abs(probes))
    return np.asarray((np.abs(along_normals) > threshold).any(axis=0))
