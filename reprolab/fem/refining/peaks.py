"""Whether a peak is finite: the cells around it are halved again and again, and it is watched."""

from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.text import place
from reprolab.errors import InputError, SolveError, quietly
from reprolab.fem.measures.points import TOUCHING
from reprolab.fem.model import Model
from reprolab.fem.refining.splitting import reshaped, split
from reprolab.fem.refining.trials import trial_model
from reprolab.fields.derived.pointwise import Pointwise
from reprolab.fields.layout import Layout, carried
from reprolab.mesh import Mesh, build_mesh
from reprolab.mesh.descent import in_simplices
from reprolab.mesh.mapping import CellMaps, search_tree
from reprolab.spec.evaluation import PointValue
from reprolab.spec.geometry import Plate
from reprolab.spec.model import Spec
from reprolab.spec.peaks import peaks_of

_LOOKS, _HALVINGS = 3, 2  # it is solved for so often, each time after so many halvings
# A finite value's changes fall to a quarter or less from look to look, and a logarithm's stay.
_PERSISTING, _LEAST_GROWTH = 0.6, 0.025
_SPOTS, _APART, _LOWEST = 4, 0.15, 0.4  # watched at once: of the mesh's size, and of the peak


@dataclass(frozen=True)
class Peak:
    growth: float  # with each halving, as a fraction; 0 for a finite peak
    place: Array
    untested: str = ""  # why, if so

    def doubt(self, name: str) -> str:
        """Empty for a peak that is known to be finite."""
        if self.growth:
            return (
                f"{name} is a singularity, not a number to trust: at {place(self.place)} it grows "
                f"by {self.growth:.0%} each time that the cells are halved, and does not settle. A "
                "sharp inner corner, a clamp's edge, a point load or a change of material does "
                "that. Round the corner, or take the quantity over a region that leaves it out."
            )
        unknown = f"{name} may be a singularity: it could not be tested on finer cells"
        return f"{unknown} ({self.untested})." if self.untested else ""


def probe(model: Model, m: Array) -> dict[str, Peak]:
    """Each quantity that could be singular, for one sample's inputs. They share the solves."""
    if not (names := peaks_of(model.spec)):
        return {}
    try:
        with quietly():
            return _probe(model, names, m)
    except (InputError, SolveError) as error:
        return dict.fromkeys(names, Peak(0.0, np.zeros(model.mesh.dimension), str(error)))


def _probe(model: Model, names: list[str], m: Array) -> dict[str, Peak]:
    spec, u, values = model.spec, model.solve(m[None])[0], []
    asked = spec.evaluation.quantities.items()
    points = {
        name: np.array([one.at])
        for name, one in asked
        if name in names and isinstance(one, PointValue)
    }
    moving = [name for name in names if name not in points]
    spots = points | {name: _spots(model, name, m, u) for name in moving}
    mesh, parents = in_simplices(_with_true_shape(spec, model.mesh))
    for _ in range(_LOOKS):
        for _ in range(_HALVINGS):
            marked = [_around(mesh, own, name in points) for name, own in spots.items()]
            mesh, own = split(mesh, np.unique(np.concatenate(marked)))
            mesh, parents = reshaped(mesh, spec.geometry), parents[own]
        finer = trial_model(spec, Layout(spec, mesh), names)
        inputs = _carried(model.layout, m, finer.layout, parents)
        solved, found = finer.solve_and_measure(inputs[None])
        values.append(found[0])
        spots |= {name: _spots(finer, name, inputs, solved[0]) for name in moving}
    peaks, round_off = {}, 1e-9 * np.ptp(mesh.points, axis=0).max()
    for name, history in zip(names, np.transpose(values), strict=True):
        floor = _nearby(model, name, m, u, points[name]) if name in points else 0
        where = np.where(np.abs(spots[name][0]) < round_off, 0, spots[name][0])
        peaks[name] = Peak(_growth(history) if abs(history[-1]) >= floor else 0.0, where)
    return peaks


def _growth(values: Array) -> float:
    (earlier, last), end = np.diff(values), values[-1]
    grows = last * end > _LEAST_GROWTH * end**2 and abs(last) > _PERSISTING * abs(earlier)
    return float(abs(end / values[-2]) ** (1 / _HALVINGS) - 1) if grows else 0.0


def _with_true_shape(spec: Spec, mesh: Mesh) -> Mesh:
    """A plate's holes are circles, though a polygon's corners would be singular."""
    plate = spec.geometry
    if not isinstance(plate, Plate) or plate.refine or not plate.holes:
        return mesh
    return build_mesh(plate.model_copy(update={"refine": 1}))


def _pointwise(model: Model, name: str) -> Pointwise:
    found = model.quantities[name].pointwise
    if found is None:
        raise ValueError(f"{name} is no peak")
    return found


def _spots(model: Model, name: str, m: Array, u: Array) -> Array:
    """The highest vertex, and a few others that are high and far apart."""
    pointwise, maps = _pointwise(model, name), model.layout.maps
    values, places = pointwise(*model.frames(m, u))[0].max(axis=0), pointwise.places
    is_vertex = (np.abs(places.local - places.local.round()) < 1e-9).all(axis=1)
    points, values = maps.positions(places.cells, places.local)[is_vertex], values[is_vertex]
    reach, found = _APART * np.ptp(model.mesh.points, axis=0).max(), list[Array]()
    is_open = values >= values.max() - (1 - _LOWEST) * np.ptp(values)
    while is_open.any() and len(found) < _SPOTS:
        found.append(points[is_open][values[is_open].argmax()])
        is_open &= np.linalg.norm(points - found[-1], axis=1) > reach
    return np.array(found) if found else points[:1]


def _around(mesh: Mesh, spots: Array, is_a_point: bool) -> Array:
    """The cells at the vertices that are nearest, and those that hold a point."""
    vertices = search_tree(mesh.points[:, : mesh.dimension]).query(spots)[1]
    cells = np.flatnonzero(np.isin(mesh.cells, vertices).any(axis=1))
    if not is_a_point:
        return cells
    _, holders, _, outside = CellMaps(mesh).near(spots)
    return np.union1d(cells, holders[outside <= TOUCHING])


def _nearby(model: Model, name: str, m: Array, u: Array, point: Array) -> float:
    """The greatest magnitude around a point. A value near 0 may seem to grow, but stays below."""
    formulas = _pointwise(model, name).formulas
    around = Pointwise(formulas, formulas.at_nodes(_around(model.mesh, point, is_a_point=True)))
    return float(np.abs(around(*model.frames(m, u))).max())


def _carried(coarse: Layout, m: Array, fine: Layout, parents: Array) -> Array:
    """The same inputs on the finer mesh."""
    holders = np.empty(fine.mesh.nodes, int)
    holders[fine.mesh.cells] = parents[:, None]
    parts = []
    for part in coarse.inputs:
        if part.placing == "points":
            local = coarse.maps.pull_back(fine.coordinates, holders)[0].clip(0, 1)
            parts.append(carried(coarse.interpolation(part, holders, local), part, m[None])[0])
        else:
            parts.append(m[part.span][parents] if part.placing == "cells" else m[part.span])
    return np.concatenate(parts)
