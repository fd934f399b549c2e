"""Differentiates a UFL form with respect to the coordinates of the mesh's points.

The points move with a velocity V, and every finite element function keeps its nodal values. The
*material derivative* of an integrand then follows from the chain rule and from

    x' = V,    (grad f)' = grad(f') - grad f grad V,    n' = -(I - n n^T) (grad V)^T n,

and the measures change by dx' = div V dx and ds' = (div V - n . grad V n) ds. See Delfour and
Zolesio, Shapes and Geometries (SIAM, 2011). These hold at each quadrature point, so the result is
the exact derivative of the assembled form. It is an ordinary form, which can be differentiated
again.

UFL's own derivative by the coordinate is not used, because it takes the sizes of cells for
constants, and stays unevaluated until the form is compiled.
"""

from functools import singledispatchmethod
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_derivatives import GenericDerivativeRuleset
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from reprolab.errors import ReprolabError

# UFL writes the sizes of a simplex in terms of these and of the Jacobian.
_EDGE_VECTORS = (classes.CellEdgeVectors, classes.FacetEdgeVectors)
_OF_THE_REFERENCE_CELL = (
    classes.CellFacetJacobian,
    classes.ReferenceCellVolume,
    classes.ReferenceFacetVolume,
    classes.ReferenceNormal,
)


class MeshCoordinates(fem.Function):  # type: ignore[misc]
    """Stands for the coordinates of the mesh. No form contains it, but all depend on it."""


def shape_derivative(form: Any, coordinates: MeshCoordinates, direction: Any = None) -> Any:
    """Return the derivative of a form as the points move along `direction`.

    Without a `direction`, the result has one more test or trial function than `form`.
    """
    if form.empty():
        return form
    if direction is None:
        direction = ufl.Argument(coordinates.ufl_function_space(), len(form.arguments()))
    velocity = direction if direction.ufl_shape else ufl.as_vector([direction])
    integrals = []
    for integral in expand_derivatives(form).integrals():
        integrand, kind = integral.integrand(), integral.integral_type()
        change = _MaterialDerivative(velocity, kind == "interior_facet")(integrand)
        change += integrand * _relative_change_of_measure(integral, velocity)
        integrals.append(integral.reconstruct(integrand=change))
    return expand_derivatives(ufl.Form(integrals))


def _relative_change_of_measure(integral: Any, velocity: Any) -> Any:
    kind = integral.integral_type()
    if kind == "cell":
        return ufl.div(velocity)
    if kind not in ("exterior_facet", "interior_facet"):
        raise ReprolabError(f"geometry.morph: the form's {kind} integral has no shape derivative")
    n = ufl.FacetNormal(integral.ufl_domain())
    tangential_divergence = ufl.div(velocity) - ufl.dot(n, ufl.grad(velocity) * n)
    return tangential_divergence("+") if kind == "interior_facet" else tangential_divergence


class _MaterialDerivative(GenericDerivativeRuleset):  # type: ignore[misc]
    """A UFL visitor with the rules for terminals and gradients. UFL has those for all else.

    With `needs_side`, the expression is on an interior facet, and not yet restricted to one side.
    """

    def __init__(self, velocity: Any, needs_side: bool = False) -> None:
        super().__init__(())
        self._velocity = velocity
        self._gradient = ufl.grad(velocity)
        self._on_a_side = _MaterialDerivative(velocity) if needs_side else None

    @singledispatchmethod
    def process(self, node: Any) -> Any:
        return super().process(node)

    @process.register(classes.FormArgument)
    def _function(self, node: Any) -> Any:
        return self.independent_terminal(node)

    @process.register(classes.Grad)
    def _grad(self, node: Any) -> Any:
        change = self(node.ufl_operands[0])  # zero, unless this is a second derivative
        convected = -ufl.dot(node, self._gradient)
        return convected if isinstance(change, classes.Zero) else convected + ufl.grad(change)

    @process.register(classes.Restricted)
    def _restricted(self, node: Any) -> Any:
        change = (self._on_a_side or self)(node.ufl_operands[0])
        return change if isinstance(change, classes.Zero) else change(node.side())

    @process.register(classes.GeometricQuantity)
    def _geometry(self, node: Any) -> Any:
        if self._on_a_side:  # Only what both sides agree on may stand unrestricted.
            return self._on_a_side(node)("+")
        if isinstance(node, classes.SpatialCoordinate):
            return self._velocity
        if isinstance(node, classes.FacetNormal):
            turn = self._gradient.T * node
            return ufl.dot(node, turn) * node - turn
        if isinstance(node, classes.Jacobian):
            return self._gradient * node
        if isinstance(node, classes.JacobianDeterminant):
            return ufl.div(self._velocity) * node
        if isinstance(node, _OF_THE_REFERENCE_CELL):
            return self.independent_terminal(node)
        is_affine = ufl.domain.extract_unique_domain(node).is_piecewise_linear_simplex_domain()
        if is_affine and isinstance(node, _EDGE_VECTORS):
            return node * self._gradient.T  # a row for each edge
        if is_affine or isinstance(node, classes.JacobianInverse):
            lowered = apply_geometry_lowering(node, (classes.Jacobian,))
            if lowered != node:
                return self(expand_derivatives(lowered))
        # An InputError would count as the failure of one sample, and its cause could be lost.
        raise ReprolabError(
            f"geometry.morph: the form has {type(node).__name__}, whose shape derivative is not "
            "available on these cells. For the size of a cell, use "
            "abs(ufl.JacobianDeterminant(domain.dolfinx)) ** (1 / dimension)"
        )
