"""Quantities of interest that are an expression's value at a point, or its maximum over the nodes.

Both become a `PointEvaluator`, which evaluates `Formulas` (the expression, compiled) at some
`CellPoints` (cells, with reference coordinates in them). `spec_field` is the quantity's path in the
user's spec (a YAML file), for messages. A quantity's `of` is its expression, and `at` is its point.
`system` is the discretized problem, and `system.recovery` gives the solution's gradient at the
nodes, averaged within each material (a connected set of cells on which no coefficient jumps).
"""

import numpy as np

from reprolab.base.text import format_point
from reprolab.errors import InputError, prefix_errors, warn
from reprolab.fem.engine.system import System
from reprolab.fields.derived.formulas import CellPoints, Formulas
from reprolab.fields.derived.interior_maxima import MaximumSearch
from reprolab.fields.derived.pointwise import PointEvaluator
from reprolab.spec.sections.evaluation import Maximum, PointValue, Supremum

# A point that lies outside a cell by less than this fraction of the cell counts as inside. It is a
# choice: far above round-off, and far below any distance that a user means.
CELL_TOLERANCE = 1e-6


def build_pointwise(
    spec_field: str, quantity: PointValue | Maximum, system: System
) -> PointEvaluator:
    """Return the quantity's expression, at its point or at the nodes where its maximum is taken."""
    formulas = Formulas(system.recovery, [quantity.of], quantity)
    _warn_of_misleading_names(spec_field, quantity, formulas)
    if isinstance(quantity, PointValue):
        with prefix_errors(f"{spec_field}.at"):
            return PointEvaluator(formulas, _locate_point(spec_field, quantity, formulas))
    cells = None if quantity.region is None else system.layout.mesh.regions[quantity.region]
    facets = None if quantity.boundary is None else system.domain.sides(quantity.boundary)
    if isinstance(quantity, Supremum):  # which also looks between the nodes
        return MaximumSearch(formulas, cells, facets)
    return PointEvaluator(formulas, formulas.at_nodes(cells, facets))


def _warn_of_misleading_names(
    spec_field: str, quantity: PointValue | Maximum, formulas: Formulas
) -> None:
    """Warn if the expression uses u or u_y for an unknown that is a vector.

    Here they mean component 0 and its derivative along y. In other programs they mean the vector's
    length and its y component.
    """
    if quantity.component or (isinstance(quantity, PointValue) and quantity.of == "u"):
        return
    for name in sorted(formulas.state_variables.keys() & {"u", "u_x", "u_y", "u_z"}):
        # A state is an unknown field. Each variable's entry starts with the name of its state.
        state = formulas.recovery.layout.states[formulas.state_variables[name][0]]
        if state.components > 1:
            meaning = f"the derivative along {name[-1]} of " if name != "u" else ""
            warn(
                f"{spec_field}.of: {name} is {meaning}component 0. The components are "
                f"{state.name}_0, {state.name}_1 and so on; if it is meant, write "
                f"{state.name}_0{name[1:]}."
            )


def _locate_point(spec_field: str, quantity: PointValue, formulas: Formulas) -> CellPoints:
    """Choose one cell that contains the point, and warn if another would give another value."""
    layout = formulas.recovery.layout
    point = np.array([quantity.at])
    located = CellPoints(*layout.locate(point))
    # Each labeling gives every cell a number: its zone of a piecewise constant input, or its
    # material. The expression may jump between cells with different numbers.
    labelings = [part.cells[:, 0] for part in formulas.inputs if not part.degree]
    if formulas.has_gradients:
        labelings.append(formulas.recovery.with_centres(layout.cell_centres).materials)
    if not labelings and quantity.region is None:
        return located

    # For each cell near the point: the point's reference coordinates, and its distance outside.
    _, cells, local, distance_outside = layout.maps.nearby_cells(point)
    is_candidate = (distance_outside <= CELL_TOLERANCE) | np.isin(cells, located.cells)
    if quantity.region is not None:
        is_candidate &= np.isin(cells, layout.mesh.regions[quantity.region])
        if not is_candidate.any():
            raise InputError(f"{format_point(quantity.at)} is outside the region {quantity.region}")
    by_cell_number = np.flatnonzero(is_candidate)[np.argsort(cells[is_candidate])]
    candidates = CellPoints(cells, local)[by_cell_number]
    if any(np.ptp(labels[candidates.cells]) for labels in labelings):
        centre = layout.cell_centres[candidates.cells[0], : layout.mesh.dimension]
        warn(
            f"{spec_field}: {format_point(quantity.at)} lies between materials, where "
            f"{quantity.of} has several values. It is that on the side of "
            f"{format_point(centre)}. To choose, give a region."
        )
    return candidates[np.array([0])]
