"""The total flux or force on a boundary, as a `Functional` Q(m, u) of the inputs and the state.

Where the state has a Dirichlet value, Q is the reaction: the weak residual, tested with a function
that is 1 on that boundary. This converges at twice the order of an integral of the gradient. See
Hughes, Engel, Mazzei and Larson, J. Comput. Phys. 163 (2000), on this consistent flux. Where the
state is free, Q is the load that the weak form applies.

A "side" is a facet of the mesh, given by its number. An "entry" is an index into a sample's flat
row of states, and so also into the residual. A "state" is an unknown field, and its "points" are
its Lagrange nodes. A `System` holds the problem's weak form (`form`), the object that built it
(`kind`), its constraints and its function spaces. `EVERYWHERE` names the whole exterior boundary.
"""

from typing import Any

import numpy as np
import ufl

from reprolab.base.arrays import Array
from reprolab.errors import InputError, warn
from reprolab.fem.assembly.assemblers import VectorAssembler
from reprolab.fem.assembly.subsets import EntryAssembler
from reprolab.fem.engine.system import System
from reprolab.fem.forms.domain import Domain
from reprolab.fem.functionals.derivatives import FormDerivatives
from reprolab.fem.functionals.functional import Functional
from reprolab.spec.sections.evaluation import Flux, Force
from reprolab.spec.sections.geometry import EVERYWHERE


def build_reaction(
    spec_field: str, quantity: Flux | Force, system: System, signs: Array
) -> Functional:
    """Build the functional of a flux or a force. `spec_field` is its name in messages.

    A user may write an equation as a(u, v) - L(v) or as its negative, which flips the reaction.
    `signs` holds the factor, +1 or -1, that gives each entry of the residual the first form.
    """
    boundary = _Boundary(spec_field, quantity, system)
    variables = system.variables
    fixed_entries, all_entries = boundary.fixed_entries, boundary.component_entries
    # The reaction acts on the body, whereas a `Force` is the body's force on the boundary.
    sign = signs[all_entries[0]] * (-1 if isinstance(quantity, Force) else 1)

    # Q adds up some entries of each of two assembled vectors.
    sums = (boundary.reaction_terms(), fixed_entries), (boundary.applied_terms(), all_entries)
    forms = [(ufl.Form(terms), entries) for terms, entries in sums if terms and len(entries)]
    assemblers = [
        EntryAssembler(VectorAssembler(form, variables), entries) for form, entries in forms
    ]
    derivatives = [(FormDerivatives(form, variables), entries) for form, entries in forms]

    def weights(entries: Array) -> Array:
        """Return the weights of a sum over these entries, whose gradient `derivatives` give."""
        return np.asarray(sign * np.isin(np.arange(system.space.size), entries))

    def evaluate(m: Array, u: Array) -> Array:
        total = np.zeros(len(m))
        for assembler in assemblers:
            total += assembler(m, u).sum(axis=1)
        return np.asarray(sign * total)

    def state_gradient(m: Array, u: Array) -> Array:
        terms = (form.by_state(m, u, weights(entries)) for form, entries in derivatives)
        return sum(terms, 0 * u)

    def input_gradient(m: Array, u: Array) -> Array:
        terms = (form.by_inputs(m, u, weights(entries)) for form, entries in derivatives)
        return sum(terms, 0 * m)

    # The last argument has the weights with which the reaction sums the residual's entries.
    return Functional(evaluate, state_gradient, input_gradient, weights(fixed_entries))


class _Boundary:
    """A quantity's boundary, split into where one component of a state is fixed and is free.

    `component_entries` are that component's entries on the whole mesh. `fixed_entries` are those of
    them that lie on this boundary and have a Dirichlet value.
    """

    def __init__(self, spec_field: str, quantity: Flux | Force, system: System) -> None:
        self._spec_field = spec_field
        self._quantity = quantity
        self._system = system
        self._state = state = system.layout.states[quantity.state]
        self._sides = system.domain.sides(quantity.boundary)
        # These are the sides with a Dirichlet value anywhere on the mesh, not only on our boundary.
        self._dirichlet_sides = system.constraints.dirichlet_sides(state, quantity.component)
        self._free_sides = np.setdiff1d(self._sides, self._dirichlet_sides)
        if not np.isin(self._free_sides, system.domain.sides(EVERYWHERE)).all():
            raise InputError(
                f"{spec_field}: '{quantity.boundary}' lies inside the domain, where a "
                f"{quantity.kind} is known only as the reaction to a Dirichlet value"
            )
        self.component_entries = state.entries(np.arange(len(state.points)))[:, quantity.component]
        self.fixed_entries = self._find_fixed_entries()

    def reaction_terms(self) -> list[Any]:
        """Return the UFL integrals whose sum over `fixed_entries` is the reaction."""
        system, domain = self._system, self._system.domain
        terms = [term for term in system.form.integrals() if _sides_of(term, domain) is None]
        all_free_sides = np.setdiff1d(domain.sides(EVERYWHERE), self._dirichlet_sides)
        terms += _boundary_terms_on(all_free_sides, system)
        # Where our boundary meets another Dirichlet boundary, the test function reaches onto that
        # one too. The flux that it picks up there is subtracted, if the equation defines one.
        other_sides = np.setdiff1d(self._dirichlet_sides, self._sides)
        if np.isin(self._entries_on(other_sides), self.fixed_entries).any():
            flux = system.kind.normal_flux()
            if flux is None:
                warn(
                    f"{self._spec_field}: '{self._quantity.boundary}' meets another Dirichlet "
                    "boundary, and includes about half a cell's share of that one's reaction."
                )
            else:
                terms += self._tested(-flux, other_sides)
        return terms

    def applied_terms(self) -> list[Any]:
        """Return the UFL integrals whose sum over `component_entries` is the rest of the flux."""
        terms = [-term for term in _boundary_terms_on(self._free_sides, self._system)]
        # The natural boundary condition of a weak form may cover only part of the physical flux.
        missing_flux = self._system.kind.flux_correction()
        if missing_flux is not None:
            terms += self._tested(missing_flux, self._sides)
        return terms

    def _find_fixed_entries(self) -> Array:
        """Return the boundary's Dirichlet entries, on whole sides and at single points or edges."""
        system = self._system
        # These are the indices of all the entries that have a Dirichlet value.
        prescribed = system.constraints.dirichlet_part(np.arange(system.space.size))
        # The "fringe" is the points on the boundary's lone edges and vertices: those that it lists
        # by themselves, and not as part of a side.
        fringe = system.domain.points_on_lone_edges(self._state, self._quantity.boundary).astype(
            int
        )
        candidates = np.union1d(self._entries_on(self._free_sides), self._entries_at(fringe))
        at_lone_points = np.setdiff1d(
            np.intersect1d(candidates, prescribed), self._entries_on(self._dirichlet_sides)
        )
        on_sides = self._entries_on(np.intersect1d(self._sides, self._dirichlet_sides))
        return np.union1d(on_sides, at_lone_points)

    def _entries_at(self, points: Array) -> Array:
        """Return the component's entries at these points and at their periodic images.

        The images are needed because the residual of all of them is assembled in one entry.
        """
        state = self._state
        images = np.flatnonzero(
            np.isin(state.point_representatives, state.point_representatives[points])
        )
        return state.entries(images)[:, self._quantity.component]

    def _entries_on(self, sides: Array) -> Array:
        return self._entries_at(self._system.domain.points_on(self._state, sides))

    def _tested(self, flux: Any, sides: Array) -> list[Any]:
        """Return the integrals of a normal flux times the test function, over these sides."""
        system, component = self._system, self._quantity.component
        test = system.variables.v[self._state.name]
        product = flux[component] * test[component] if test.ufl_shape else flux * test
        return list(system.with_quadrature(product * system.domain.ds_over(sides)).integrals())


def _sides_of(term: Any, domain: Domain) -> Array | None:
    """Return the sides that a boundary integral covers, or None for any other integral."""
    return domain.entities(term) if term.integral_type() == "exterior_facet" else None


def _boundary_terms_on(sides: Array, system: System) -> list[Any]:
    """Return the weak form's boundary integrals, restricted to these sides."""
    terms = []
    for term in system.form.integrals():
        covered = _sides_of(term, system.domain)
        if covered is None:
            continue
        shared = np.intersect1d(covered, sides)
        if len(shared):
            measure = system.domain.ds_over(shared)(metadata=term.metadata())
            terms += (term.integrand() * measure).integrals()
    return terms
