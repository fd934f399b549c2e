"""A geometry's outline. Only a mesh file has to be read for it."""

import math
from contextlib import suppress
from functools import lru_cache

import numpy as np

from reprolab.base.file_cache import state
from reprolab.base.user_files import dependencies
from reprolab.errors import InputError
from reprolab.mesh import Mesh, build_mesh
from reprolab.spec.geometry import EVERYWHERE, Geometry, Grid, MeshFile
from reprolab.spec.outline import Body, Outline

_GRADED = 0.2  # the smaller half of the cells fills less of the domain than this


def outline(geometry: Geometry) -> Outline:
    if isinstance(geometry, MeshFile):
        return _file_outline(geometry, _states(geometry))
    if isinstance(geometry, Grid):
        split = {"triangle": 2, "tetrahedron": 6}.get(geometry.cell_type or "", 1)
        cells, graded = split * math.prod(geometry.cells), False
    else:
        cells = 2 * geometry.nodes
        graded = min(geometry.hole_sizes, default=math.inf) < geometry.mesh_size / 3
    return Outline(geometry.dimension, geometry.nodes, cells, geometry.boundary_names, graded)


def _states(geometry: MeshFile) -> tuple[tuple[int, ...], ...]:
    files = list(geometry.files.values())
    for path in geometry.files.values():
        with suppress(InputError):  # the reader says more, if the mesh cannot be read either
            files += [path.parent / name for name in dependencies(path)]
    return tuple(map(state, files))


@lru_cache(maxsize=64)
def _file_outline(geometry: MeshFile, _states: object) -> Outline:
    from reprolab.mesh.mapping import CellMaps  # Basix, which checking a grid does not need

    mesh = build_mesh(geometry)
    volumes = np.sort(np.abs(CellMaps(mesh).determinants()))
    return Outline(
        mesh.dimension,
        mesh.nodes,
        len(mesh.cells),
        mesh.boundary_names,
        graded=volumes[: (len(volumes) + 1) // 2].sum() < _GRADED * volumes.sum(),
        bodies=_bodies(mesh) if mesh.pieces.any() else (),
        regions={name: frozenset(cells.tolist()) for name, cells in mesh.regions.items()},
        guessed=mesh.guessed,
    )


def _bodies(mesh: Mesh) -> tuple[Body, ...]:
    touched = {name: set(mesh.pieces[facets].flat) for name, facets in mesh.boundaries.items()}
    return tuple(
        Body(
            tuple(mesh.points[node, : mesh.dimension]),
            frozenset([EVERYWHERE, *(name for name in touched if piece in touched[name])]),
        )
        for piece, node in enumerate(np.unique(mesh.pieces, return_index=True)[1])
    )
