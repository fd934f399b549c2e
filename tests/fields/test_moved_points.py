"""Point values, maxima and stresses on a morphed body, against a mesh that was really moved."""

import numpy as np
import pytest

from reprolab.fields.derived.formulas import CellPoints, Formulas
from reprolab.fields.derived.pointwise import PointEvaluator
from reprolab.fields.derived.recovery import GradientRecovery
from reprolab.fields.derived.stresses import Stresses
from reprolab.fields.layout import Layout
from reprolab.mesh import build_mesh
from reprolab.mesh.cells.facets import exterior_facet_indices
from reprolab.mesh.cells.numbering import with_second_order_cells
from reprolab.spec.model import Spec
from reprolab.spec.sections.evaluation import ComponentQuantity

BENDING = ["0.2*a*x*(1 + y^2) + 0.02*f", "0.1*sin(a*x + b)*(1 + y)", "0.1*b*x*y*z"]
CELLS = [
    ("interval", 2, False),
    ("triangle", 1, False),
    ("triangle", 2, True),
    ("quadrilateral", 2, False),
    ("tetrahedron", 2, False),
    ("hexahedron", 1, True),
]


def morphed(cell_type, degree, curved, young="2 + a*x"):
    """Return a morphed layout, random m and u, and the layout on each sample's moved mesh."""
    dimension = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell_type, 3)
    geometry = {"kind": "grid", "cells": [4, 3, 2][:dimension], "cell_type": cell_type}
    problem = {"kind": "elasticity", "young": young}
    if dimension == 1:
        problem = {"kind": "reaction_diffusion"}
    sections = {
        "version": 1,
        "inputs": {
            "a": {"kind": "uniform", "low": 0, "high": 1},
            "f": {"kind": "field", "length": 0.3, "std": 1},
            "b": {"kind": "uniform", "low": 0, "high": 1},
        },
        "problem": problem | {"degree": degree, "dirichlet": {"left": 0}},
    }
    fixed = Spec.model_validate(sections | {"geometry": geometry})
    morph = {"domain": BENDING[:dimension] if dimension > 1 else ["0.3*a*x^2 + 0.02*f"]}
    spec = Spec.model_validate(sections | {"geometry": geometry | {"morph": morph}})
    mesh = build_mesh(spec.geometry)
    layout = Layout(spec, with_second_order_cells(mesh) if curved else mesh)
    random = np.random.default_rng(0)
    m = random.uniform(size=(3, layout.inputs.size))
    u = random.normal(size=(3, layout.states.size))
    return layout, m, u, [Layout(fixed, layout.morph.moved_mesh(row)) for row in m]


def evaluator(layout, text, where):
    formulas = Formulas(GradientRecovery(layout), [text], ComponentQuantity())
    if where == "point":
        places = CellPoints(np.array([2]), np.full((1, layout.mesh.dimension), 0.2))
    else:
        sides = exterior_facet_indices(layout.mesh) if where == "boundary" else None
        places = formulas.at_nodes(sides=sides)
    return PointEvaluator(formulas, places)


def formula_for(cell_type, where):
    text = (
        "u_x*f + u*x" if cell_type == "interval" else "von_mises + u_1*y*f + where(x < 0.7, b, 0)"
    )
    if where == "boundary":
        text += " + 9*n_x" if cell_type == "interval" else " + 9*n_x*stress_xy + n_y"
    return text


@pytest.mark.parametrize("where", ["point", "boundary", "body"])
@pytest.mark.parametrize(("cell_type", "degree", "curved"), CELLS)
def test_values_and_their_derivatives(cell_type, degree, curved, where):
    layout, m, u, moved = morphed(cell_type, degree, curved)
    text = formula_for(cell_type, where)
    morphing = evaluator(layout, text, where)
    truth = [evaluator(each, text, where).maximum(m, u)[row] for row, each in enumerate(moved)]
    assert morphing.maximum(m, u) == pytest.approx(truth, rel=1e-11)
    unmoved = evaluator(moved[0], text, where).maximum(m, u)[1]
    assert unmoved != pytest.approx(truth[1], rel=1e-4)

    random = np.random.default_rng(1)
    dm, du = 1e-6 * random.normal(size=m.shape), 1e-6 * random.normal(size=u.shape)
    by_m = (morphing.maximum(m + dm, u) - morphing.maximum(m - dm, u)) / 2
    by_u = (morphing.maximum(m, u + du) - morphing.maximum(m, u - du)) / 2
    assert (morphing.maximum_input_gradient(m, u) * dm).sum(axis=1) == pytest.approx(by_m, 1e-6)
    assert (morphing.maximum_state_gradient(m, u) * du).sum(axis=1) == pytest.approx(by_u, 1e-6)
    assert morphing.maximum_input_gradient(m[1], u[1]) == pytest.approx(
        morphing.maximum_input_gradient(m, u)[1]
    )


def test_materials_are_those_of_the_moved_cells():
    layout, m, u, moved = morphed("triangle", 2, False, young="where(x < 0.66, 1, 10)")
    assert len({tuple(each.cell_centres[:, 0] < 0.66) for each in moved}) > 1
    maxima = evaluator(layout, "von_mises", "body").maximum(m, u)
    for row, each in enumerate(moved):
        assert maxima[row] == pytest.approx(evaluator(each, "von_mises", "body").maximum(m, u)[row])
        for name, truth in Stresses(each).at_points(m[row], u[row]).items():
            assert Stresses(layout).at_points(m[row], u[row])[name] == pytest.approx(truth)


def test_the_derivative_of_a_vanishing_stress_is_finite():
    layout, m, u, _ = morphed("triangle", 1, False)
    assert not evaluator(layout, "von_mises", "body").maximum_input_gradient(m, 0 * u).any()
