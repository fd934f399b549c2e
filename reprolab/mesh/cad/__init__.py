"""Meshes a STEP, IGES or BREP file (`geometry.kind: cad`) with Gmsh's OpenCASCADE kernel.

A faulty file can crash or hang the kernel, so all work on it runs in a subprocess. Each stage of a
study needs the mesh, so it is kept in the user's cache folder, together with its warnings. `cad`
holds the user's settings, and an `Artifact` is a checksummed file of arrays and JSON metadata.
"""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.base.files import file_hash, fingerprint
from reprolab.base.machine import cache_folder, scratch_folder
from reprolab.base.user_files import content_hash
from reprolab.errors import FieldError, InputError, capture_result_warnings, prefix_errors, warn
from reprolab.mesh.cad import meshing, projection
from reprolab.mesh.cad.quality_warnings import MESHING_ADVICE
from reprolab.mesh.generation.gmsh_process import GmshKilled, run_in_subprocess
from reprolab.mesh.mesh import Mesh
from reprolab.spec.sections.geometry import Cad, face_number


def build(cad: Cad) -> Mesh:
    """Return the mesh of the CAD file, with the boundaries that `cad.faces` names."""
    mesh = mesh_with_faces(cad)
    boundaries = {name: _facets_on_faces(mesh, cad, name) for name in cad.faces}
    # Refinement has nothing to project onto a part whose faces are all flat.
    curved_faces = mesh.geometry_faces if mesh.is_curved else {}
    mesh = replace(mesh, boundaries=boundaries, geometry_faces=curved_faces)
    # `curved` may also be None, which keeps the cells curved.
    return mesh.straightened() if cad.curved is False else mesh


def mesh_with_faces(cad: Cad) -> Mesh:
    """Return the mesh with all its `geometry_faces`, by number, from the cache if it is there."""
    key = fingerprint(
        content_hash(cad.path), cad.path.suffix, cad.unit, cad.mesh_size, _mesher_version()
    )
    cached = Artifact((cache_folder() or scratch_folder()) / f"part-{key}.npz")
    if cached.describe_damage():  # The file is missing or corrupt.
        with capture_result_warnings() as warnings:
            arrays, metadata = _mesh_in_subprocess(cad).to_arrays()
        cached.write(arrays, metadata | {"doubts": warnings})  # the stored key of the warnings
    for message in cached.metadata()["doubts"]:
        warn(f"{cad.path}: {message}")
    return Mesh.load(cached)


def project(cad: Cad, points: Array, rows_by_face: dict[str, Array]) -> Array:
    """Return the (n, 3) points, with some of them moved onto the exact CAD faces.

    `rows_by_face` maps Gmsh's number of a face, as text, to the rows of `points` that belong on it.
    """
    with _reporting_failures(cad):
        return run_in_subprocess(partial(projection.project, cad, points, rows_by_face))


def _facets_on_faces(mesh: Mesh, cad: Cad, name: str) -> Array:
    numbers = [str(number) for number in sorted(set(cad.faces[name]))]
    if unknown := [number for number in numbers if number not in mesh.geometry_faces]:
        is_implied = name in cad.morph and face_number(name) is not None
        raise FieldError(
            ("geometry", "morph" if is_implied else "faces", name),
            f"the part has no face {unknown[0]}. Without this entry, `reprolab check` draws the "
            f"numbers of its {len(mesh.geometry_faces)} faces",
        )
    return np.concatenate([mesh.geometry_faces[number] for number in numbers])


def _mesh_in_subprocess(cad: Cad) -> Mesh:
    """Mesh the file, and let Gmsh untangle (repair) the cells that curving has distorted.

    Gmsh aborts if the repair fails. The file is then meshed again without it.
    """
    with _reporting_failures(cad):
        try:
            return run_in_subprocess(partial(meshing.mesh_cad_file, cad, untangle=True))
        except GmshKilled as error:
            if error.signal != signal.SIGABRT:
                raise
        return run_in_subprocess(partial(meshing.mesh_cad_file, cad, untangle=False))


@cache
def _mesher_version() -> list[str]:
    """Return Gmsh's version and the hashes of the mesh package, so that a change remeshes."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return [version("gmsh"), *map(file_hash, sources)]


@contextmanager
def _reporting_failures(cad: Cad) -> Iterator[None]:
    """Put the file's name in front of errors, and turn a crash or a timeout into an InputError."""
    with prefix_errors(cad.path):
        try:
            yield
        except GmshKilled as error:
            # The subprocess sets itself an alarm as a time limit.
            failure = "takes far too long" if error.signal == signal.SIGALRM else "crashes"
            raise InputError(f"cannot be meshed: Gmsh {failure} on it. {MESHING_ADVICE}") from None
