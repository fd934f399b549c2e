"""Mesh files of any format, with the same checks for all."""

from reprolab.errors import InputError, naming, warn
from reprolab.mesh import abaqus, gmsh_file
from reprolab.mesh.listing import assemble
from reprolab.mesh.mesh import Mesh
from reprolab.mesh.soundness import examine
from reprolab.spec import limits
from reprolab.spec.geometry import MeshFile

_THROUGH_MESHIO = (".vtu", ".xdmf", ".xmf", ".med")


def build(geometry: MeshFile) -> Mesh:
    path, suffix, doubts = geometry.path, geometry.path.suffix.lower(), list[str]()
    if path.stat().st_size > limits.MESH_BYTES:
        raise InputError(f"{path}: larger than the limit of {limits.MESH_BYTES:,} bytes")
    if suffix in _THROUGH_MESHIO:
        from reprolab.mesh import meshio_files

        with naming(path):
            mesh, numbers = assemble(meshio_files.read(path))
    elif suffix == ".inp":
        with naming(path):
            mesh, numbers = assemble(abaqus.read(path))
    else:
        mesh, numbers, doubts = gmsh_file.read(path)
    with naming(path):
        doubts = examine(mesh, numbers) + doubts
    for doubt in doubts:
        warn(f"{path}: {doubt}.")
    return mesh
