"""Write result fields, such as a mean or an optimal design, to files for NumPy and ParaView.

A study's own files are named by hashes, and hold each sample as one flat row of values. These
exports have names that a user can find, and an array for each field. A `plan` is one case of a
study with its files.
"""

from pathlib import Path

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.fields.field_sets import Field
from reprolab.fields.moved import moved_coordinates
from reprolab.fields.paraview import write_for_paraview
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan


def paraview_path(plan: Plan, stem: Path) -> Path:
    """Return the path of the ParaView file: XDMF for a transient problem, and VTU otherwise."""
    return stem.with_suffix(".xdmf" if plan.spec.time else ".vtu")


def export_fields(
    plan: Plan,
    stem: Path,
    fields: dict[str, tuple[Field, Array]],
    solution: tuple[Array, Array] | None = None,
    more_arrays: dict[str, Array] | None = None,
    shape: Array | None = None,
) -> set[Path]:
    """Write an .npz file and a ParaView file, and return the paths of all files written.

    Parameters
    ----------
    stem
        The path of both files, without a suffix.
    fields
        For each exported name, the description of an input (a parameter of the PDE) or a state (an
        unknown), and a flat row of all inputs or all states from which its values are taken.
        Scalars go to the .npz file only.
    solution
        The flat rows of one sample's inputs and solution. With them, ParaView also gets stresses.
    more_arrays
        Further arrays for the .npz file, such as coordinates.
    shape
        With a morph, the flat row of the inputs on whose body the fields are shown. The default is
        that of `solution`.
    """
    layout = layout_for(plan)
    shape = solution[0] if shape is None and solution else shape
    npz_path = stem.with_suffix(".npz")
    arrays = {name: field.extract(row) for name, (field, row) in fields.items()}
    if shape is not None:
        by_name = {field.name: field for field, _ in fields.values()}
        arrays |= moved_coordinates(layout, by_name, shape)
    Artifact(npz_path).write(arrays | (more_arrays or {}), {})  # with no metadata
    on_mesh = {
        name: (field, row) for name, (field, row) in fields.items() if field.location != "scalar"
    }
    path = paraview_path(plan, stem)
    solutions = None if solution is None else {"": solution}  # "": no suffix on stress names
    shapes = None if shape is None else {"": shape}
    return {npz_path, *write_for_paraview(path, path.suffix, layout, on_mesh, solutions, shapes)}
