"""Measure a solution's discretization error on the moved body, between values at equal positions.

A model and its *enriched* model, of the next higher degree, have the same cells. But each moves its
own mesh, so a point of a cell lands at x in one and at x + s in the other. The solution's error at
x is then, to first order in s,

    e - grad(u) . s,

where e is the difference of the two solutions at the same point of the cell, and u is the enriched
one. The second term is the geometry's error on a boundary. Inside the body, it cancels the part of
e that only reflects where the nodes went.
"""

import basix
import numpy as np

from reprolab.base.arrays import Array, safe_ratio
from reprolab.fields.layout import Layout
from reprolab.mesh.cells.mapping import CellMaps, lagrange_element


def moved_error_factors(
    layout: Layout, enriched: Layout, m: Array, corrections: Array, exact: Array
) -> Array:
    """Return the (samples, states) factors from relative L2 errors on the unmoved body to these.

    `corrections` holds e and `exact` holds u, as rows of the enriched states. Saved times, if there
    are any, count equally.
    """
    factors = np.ones((len(m), len(enriched.states)))
    if not (layout.morph and enriched.morph):
        return factors
    points, weights = basix.make_quadrature(enriched.maps.reference_cell, 2 * enriched.degree)
    for row, inputs in enumerate(m):
        coarse, fine = (CellMaps(x.moved_mesh(inputs)) for x in (layout.morph, enriched.morph))
        # The integrals of e^2 and u^2 on the unmoved body, and of the error^2 and u^2 on the moved.
        squares = np.zeros((len(enriched.states), 4))
        for point, weight in zip(np.asarray(points)[:, None], np.asarray(weights), strict=True):
            cells = slice(None)
            jacobians = fine.jacobians(cells, point)
            shifts = fine.positions(cells, point) - coarse.positions(cells, point)
            local_shifts = np.linalg.solve(jacobians, shifts[..., None])[..., 0]
            unmoved = weight * np.abs(np.linalg.det(enriched.maps.jacobians(cells, point)))
            moved = weight * np.abs(np.linalg.det(jacobians))
            for index, state in enumerate(enriched.states):
                element = lagrange_element(enriched.mesh.cell_type, state.degree)
                table = np.asarray(element.tabulate(1, point))[:, 0, :, 0]
                # The axes are the saved time, the cell, its node and the component.
                nodal_e, nodal_u = (
                    values[row, state.row_slice]
                    .reshape(-1, len(state.points), state.components)
                    .take(state.cells, axis=1)
                    for values in (corrections, exact)
                )
                e, u = table[0] @ nodal_e, table[0] @ nodal_u
                error = e - np.einsum("cn,tcnk->tck", local_shifts @ table[1:], nodal_u)
                terms = (e, unmoved), (u, unmoved), (error, moved), (u, moved)
                squares[index] += [(f**2).sum(axis=(0, 2)) @ volumes for f, volumes in terms]
        for index, (e_size, u_size, moved_error, moved_u) in enumerate(np.sqrt(squares)):
            if e_size and u_size:
                factors[row, index] = safe_ratio(moved_error, e_size) * safe_ratio(u_size, moved_u)
    return factors
