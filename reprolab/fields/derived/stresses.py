"""Evaluates a solid's stresses and strains over the whole mesh, for pictures and for ParaView.

They come from the recovered (smoothed) gradient of the displacement, which is continuous within
each material and may jump between materials. A node on an interface therefore has one value for
each material. `m` is the flat vector of one sample's inputs (the parameters that vary between
samples), `u` that of its displacement, and a `Layout` places both on the mesh. If the shape
varies, the values are those of the moved body, and the fields keep the unmoved points.
"""

from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.derived.formulas import CellPoints, Formulas
from reprolab.fields.derived.pointwise import PointEvaluator
from reprolab.fields.derived.recovery import GradientRecovery
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout
from reprolab.mesh.cells.mapping import lagrange_element
from reprolab.spec.sections.evaluation import ComponentQuantity

_TENSOR_COMPONENTS = ("xx", "yy", "zz", "xy", "yz", "xz")  # in ParaView's order
_EXPRESSIONS = [
    "von_mises",
    *(f"stress_{axes}" for axes in _TENSOR_COMPONENTS),
    *(f"strain_{axes}" for axes in _TENSOR_COMPONENTS),
]


def has_stresses(layout: Layout) -> bool:
    """Return whether the problem is a solid, and no input has taken the name of a stress."""
    clashes = {*_EXPRESSIONS, "stress", "strain"} & set(layout.inputs.names)
    return layout.problem.is_solid and not clashes


class Stresses:
    """The stresses of any sample on one mesh, at the nodes of elements of degree 1 or 2."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._degree = min(layout.degree, 2)  # pictures and files show no higher degree than 2
        recovery = GradientRecovery(layout)
        # The default `ComponentQuantity` makes the name u in a formula mean the displacement.
        formulas = Formulas(recovery, _EXPRESSIONS, ComponentQuantity())
        # This is a Lagrange field in which a node on an interface has a copy for each material.
        self._split_nodes = recovery.split_nodes(self._degree)

        # Given batches of m and u, an evaluator returns (expressions, samples, points).
        self._at_nodes = PointEvaluator(formulas, _node_places(layout, self._split_nodes))

        self._at_centres = None
        has_interfaces = len(self._split_nodes.points) > len(
            layout.lagrange_field(self._degree).points
        )
        if has_interfaces:
            all_cells = np.arange(len(layout.mesh.cells))
            centres = np.tile(layout.maps.reference_centre, (len(all_cells), 1))
            self._at_centres = PointEvaluator(formulas, CellPoints(all_cells, centres))

    def von_mises(self, m: Array, u: Array) -> tuple[Field, Array]:
        """Return a field that may jump between materials, and the von Mises stress at its nodes."""
        return replace(self._split_nodes, name="von Mises"), self._at_nodes(m[None], u[None])[0, 0]

    def at_points(self, m: Array, u: Array) -> dict[str, Array]:
        """Return `von_mises`, `stress` and `strain` at the nodes of a continuous field.

        On an interface, the values are those of the material with the greatest von Mises stress.
        """
        values = self._at_nodes(m[None], u[None])[:, 0]
        # For each node of each cell: its number in the continuous field, and in the split one.
        points = self._layout.lagrange_field(self._degree).cells.ravel()
        split_nodes = self._split_nodes.cells.ravel()
        order = np.lexsort((-values[0, split_nodes], points))  # by point, greatest stress first
        greatest = order[np.unique(points[order], return_index=True)[1]]
        return _by_name(values[:, split_nodes[greatest]])

    def in_cells(self, m: Array, u: Array) -> dict[str, Array]:
        """Return `von_mises`, `stress` and `strain` at cell centres, or {} for one material."""
        return _by_name(self._at_centres(m[None], u[None])[:, 0]) if self._at_centres else {}


class VonMises:
    """The von Mises stress of a batch, at the nodes of this degree: by default the states' own."""

    def __init__(self, layout: Layout, degree: int | None = None) -> None:
        recovery = GradientRecovery(layout)
        places = _node_places(layout, recovery.split_nodes(degree or layout.degree))
        formulas = Formulas(recovery, ["von_mises"], ComponentQuantity())
        self._evaluator = PointEvaluator(formulas, places)

    def __call__(self, m: Array, u: Array) -> Array:
        """Return (samples, nodes), in which a node on an interface counts for each material."""
        blocks = self._evaluator.blocks(len(u))
        return np.concatenate([self._evaluator(m[block], u[block])[0] for block in blocks])


def _node_places(layout: Layout, nodes: Field) -> CellPoints:
    """Place each node in the first cell that has it."""
    first_occurrences = np.unique(nodes.cells, return_index=True)[1]
    cells, local_nodes = np.divmod(first_occurrences, nodes.cells.shape[1])
    reference_nodes = np.asarray(lagrange_element(layout.mesh.cell_type, nodes.degree).points)
    return CellPoints(cells, reference_nodes[local_nodes])


def _by_name(values: Array) -> dict[str, Array]:
    """Split (expressions, points) into a scalar (points,) and two tensors (points, 6)."""
    return {"von_mises": values[0], "stress": values[1:7].T.copy(), "strain": values[7:].T.copy()}
