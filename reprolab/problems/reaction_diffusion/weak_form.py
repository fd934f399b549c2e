"""The weak form, in UFL, of the reaction-diffusion equation for a scalar field u:

    capacity du/dt + velocity . grad u - div(diffusivity grad u) + reaction = source,
    diffusivity grad u . n = flux on the boundary.

It is the plain Galerkin form, without upwinding. v is the test function, and n the outward normal.
`self.problem` holds the user's coefficients as formulas in text. `self.variables` turns those into
UFL, and has u and v by the field's name. The function `variables` gives the names in a formula.
"""

from typing import Any

import numpy as np
from ufl import as_matrix, dot, grad, inner

from reprolab.base.arrays import Array
from reprolab.fem.kinds.coefficient_ranges import CoefficientRange
from reprolab.fem.kinds.weak_form import DiffusionTerm, SolutionCheck, WeakForm
from reprolab.problems.reaction_diffusion.diffusivity import matrix_rows, positivity_conditions
from reprolab.problems.reaction_diffusion.peclet import PecletCheck
from reprolab.problems.reaction_diffusion.section import ReactionDiffusion
from reprolab.spec.expressions.parser import parse, variables
from reprolab.spec.sections.geometry import EVERYWHERE


class ReactionDiffusionForm(WeakForm[ReactionDiffusion]):
    def residual(self) -> Any:
        problem, domain = self.problem, self.variables.domain
        u, v = self.variables.u["u"], self.variables.v["u"]
        to_ufl = self.variables.expression
        diffusion = self._diffusive_flux_along(grad(v))
        form = (diffusion + to_ufl(problem.reaction) * v - to_ufl(problem.source) * v) * domain.dx()
        if domain.clock:  # the problem is transient, and `rate(u)` is du/dt
            form += to_ufl(problem.capacity) * domain.rate(u) * v * domain.dx()
        if problem.velocity:
            form += dot(self.variables.vector(problem.velocity), grad(u)) * v * domain.dx()
        for boundary, flux in problem.flux.items():
            form -= to_ufl(flux) * v * domain.ds(boundary)
        return form

    def normal_flux(self) -> Any:
        return self._diffusive_flux_along(self.variables.domain.n)

    def coefficient_ranges(self) -> list[CoefficientRange]:
        """Return the expressions that must be positive for the problem to be well posed."""
        # These are parsed formulas, keyed by what messages call them.
        positive = positivity_conditions(self.problem.diffusivity)
        if self.problem.capacity != "1":
            positive[f"the capacity {self.problem.capacity}"] = parse(self.problem.capacity)
        axis = self._possible_axis_vertices()
        return [CoefficientRange(name, tree, may_vanish_at=axis) for name, tree in positive.items()]

    def diffusion_term(self) -> DiffusionTerm:
        """Return the term that defines the energy norm of the guaranteed error bound."""
        return DiffusionTerm(
            integrand=self._diffusive_flux_along(grad(self.variables.v["u"])),
            text=str(self.problem.diffusivity).replace("'", ""),
            must_be_positive=tuple(positivity_conditions(self.problem.diffusivity).values()),
        )

    def resolution_check(self, central_inputs: Array) -> SolutionCheck | None:
        """Return a check that warns if the cell Peclet number is so large that u oscillates.

        `central_inputs` holds typical values of the parameters that vary between samples.
        """
        if not self.problem.velocity:
            return None
        return PecletCheck(self.problem, self.variables, central_inputs)

    def _diffusive_flux_along(self, direction: Any) -> Any:
        """Return diffusivity grad u . direction."""
        diffusivity, to_ufl = self.problem.diffusivity, self.variables.expression
        gradient = grad(self.variables.u["u"])
        if isinstance(diffusivity, str):
            return to_ufl(diffusivity) * inner(gradient, direction)
        rows = matrix_rows(diffusivity, len(diffusivity))
        return inner(as_matrix([list(map(to_ufl, row)) for row in rows]) * gradient, direction)

    def _possible_axis_vertices(self) -> Array:
        """Return the vertices of the boundary facets that could be an axis of symmetry.

        Users pose axisymmetric problems by weighting the coefficients with the radius, which
        vanishes on the axis. A facet with a Dirichlet value or an unweighted flux is no axis,
        since either would give a solution of infinite energy there.
        """
        domain, layout = self.variables.domain, self.variables.layout
        facets = domain.sides(EVERYWHERE)  # those of the whole boundary
        loaded = [name for name, flux in self.problem.flux.items() if _is_unweighted_flux(flux)]
        for name in (*self.problem.dirichlet, *loaded):
            if name in layout.mesh.boundary_names:
                facets = np.setdiff1d(facets, domain.sides(name))
        return domain.points_on(layout.lagrange_field(1), facets)  # nodes of degree 1 are vertices


def _is_unweighted_flux(flux: str) -> bool:
    """Tell whether a flux is nonzero and independent of position, so has no factor of radius."""
    return parse(flux) != 0.0 and not variables(flux) & set("xyz")
