"""The discrete equations R(m, u) = 0 of a problem, compiled once for any inputs m.

The inputs m (coefficients, loads and so on) and the state u (the unknown fields) are flat vectors,
whose `Layout` says which entries belong to which field. This module turns the `problem` section of
a spec, the YAML file that describes a study, into UFL forms and assemblers for the residual R and
its Jacobian dR/du. For a transient problem these are the equations of one time step.

The *loads* are the terms of R that do not depend on u. They are multiplied by a load factor, which
the solver can raise from 0 to 1 in steps.
"""

from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, prefix_errors, warn
from reprolab.fem.assembly.assemblers import MatrixAssembler, VectorAssembler
from reprolab.fem.constraints.constraints import Constraints
from reprolab.fem.constraints.prescribed import prescribe_whole_states
from reprolab.fem.forms.calculus import coefficients_of, derivative, split_integrals
from reprolab.fem.forms.quadrature import warn_if_cells_cross_a_jump, with_quadrature
from reprolab.fem.forms.variables import Variables
from reprolab.fem.kinds.coefficient_ranges import VertexCheck
from reprolab.fem.kinds.weak_form import weak_form_of
from reprolab.fields.derived.recovery import GradientRecovery
from reprolab.fields.layout import Layout
from reprolab.spec.sections.problem import ProblemSection
from reprolab.spec.sections.solver import Solver


class System:
    """The forms, assemblers and constraints of one problem. Solving never changes it."""

    def __init__(self, equation: ProblemSection, settings: Solver, layout: Layout) -> None:
        self.equation = equation
        self.settings = settings
        self.layout = layout
        # These are the UFL functions of m and u. Assemblers read their values from one vector,
        # which `variables.row(m, u)` builds. `lanes` selects our own solvers in place of PETSc.
        self.variables = variables = Variables(layout, settings.lanes)
        self.domain = variables.domain
        self.space = variables.space
        self.kind = weak_form_of(equation, variables)  # builds the forms of this kind of PDE
        # Each of these tests, at the vertices, that a coefficient stays within its valid range.
        self._checks = [VertexCheck(bounds, variables) for bounds in self.kind.coefficient_ranges()]

        self.form = self._with_load_factor(self.with_quadrature(self.kind.residual()))
        if layout.morph and equation.has_opaque_form:  # the model checks the spec's own formulas
            warn_if_cells_cross_a_jump(self.form, "problem")
        self.constraints = Constraints(equation, variables, self.form)

        # The terms that depend on m or u are assembled each time, and on a moving mesh all do. The
        # others are a function of the load factor alone, whose last few values are cached.
        varying_terms, constant_terms = split_integrals(self.form, self._depends_on_inputs_or_state)
        self.varying_residual = VectorAssembler(varying_terms, variables)
        zero_row = variables.unmoved_row(np.zeros(layout.inputs.size))
        assemble_constant_terms = partial(VectorAssembler(constant_terms, variables), zero_row)
        self.constant_residual = lru_cache(maxsize=4)(assemble_constant_terms)
        if not np.isfinite(self.constant_residual(1.0)).all():
            raise InputError("problem: a source or flux is not finite somewhere on the mesh")

        self.jacobian_form = derivative(self.form, variables.state)
        self.jacobian = MatrixAssembler(self.jacobian_form, variables)
        self.is_linear = variables.state not in self.jacobian_form.coefficients()
        # This evaluates derived fields, such as stresses, at points. It smooths gradients only
        # across cells with equal material labels.
        self.recovery = GradientRecovery(layout, partial(self.kind.material_labels, self.form))
        self._initial = prescribe_whole_states("solver.initial", settings.initial, variables)

    @cached_property
    def split_residual(self) -> tuple[VectorAssembler | None, VectorAssembler]:
        """The *shape loads*, if there are any, and the rest of `varying_residual`.

        Shape loads are sources that vary only because the mesh moves. They have an expensive
        quadrature rule, so an iteration gains by assembling them once for each sample.
        """

        def is_shape_load(term: Any) -> bool:
            return term.integral_type() == "cell" and not coefficients_of(term)

        loads, others = split_integrals(self.form, is_shape_load)
        if loads.empty() or not self.variables.moving_mesh:
            return None, self.varying_residual
        return VectorAssembler(loads, self.variables), VectorAssembler(others, self.variables)

    def with_quadrature(self, form: Any) -> Any:
        """Return the form with the quadrature degree of each integral set, as for the residual."""
        return with_quadrature(
            form, self.settings.quadrature_degree, self.layout.degree, set(self.variables.spaces)
        )

    def check(self, m: Array, u: Array | None = None) -> None:
        """Raise an InputError if a coefficient is out of its range, as a negative stiffness is.

        Without u this checks the coefficients that do not depend on it, and with u those that do.
        Either way, a sample whose morph inverts a cell is refused first.
        """
        if self.variables.moving_mesh:
            self.variables.moving_mesh.check(m)
        for check in self._checks:
            if check.needs_state == (u is not None):
                check(m, u)

    def check_each(self, m: Array) -> None:
        """Do the same for a batch of inputs, and name the first sample that fails."""
        try:
            self.check(m)  # one pass is much faster than a loop
        except InputError:
            for row, inputs in enumerate(m):
                with prefix_errors(f"sample {row}"):
                    self.check(inputs)
            raise

    @cached_property
    def is_definite(self) -> bool:
        """Whether every Jacobian is certain to be symmetric and positive definite."""
        return self.equation.is_positive_definite

    @property
    def is_checked_in_time(self) -> bool:
        """Whether a checked coefficient depends on u or on time, and so changes between steps."""
        return any(check.needs_state or check.needs_time for check in self._checks)

    def initial_guess(self, m: Array) -> Array:
        """Return the initial guess that the spec's `solver.initial` gives at these inputs."""
        u = np.zeros(self.space.size)
        u[self._initial.entries] = self._initial.values(m)
        return self.constraints.periodic.copy_to_repeated(u)  # makes u periodic

    def loads(self, m: Array) -> Array:
        """Return the load vector, which is minus the terms of the residual that do not depend on u.

        If an integral may mix loads with u, as h (u - g) does, it is minus the residual at u = 0.
        """
        if self._may_mix_loads_with_state:
            row = self.variables.row(m)
            at_zero = self.varying_residual(row)
            if np.isfinite(at_zero).all() or np.isnan(row).any():  # as for an inverted cell
                return np.asarray(-(at_zero + self.constant_residual(1.0)))
            warn(
                "problem: the form is not finite at u = 0, so compliance counts only the loads "
                "that share no bracket with u."
            )
        assemble = self._varying_loads
        if not (assemble.loops or assemble.dolfinx_forms):  # The form is empty.
            return np.asarray(-self.constant_residual(1.0))
        return np.asarray(-(assemble(self.variables.row(m)) + self.constant_residual(1.0)))

    @property
    def load_terms(self) -> Any:
        """The form whose value at u = 0 is minus the load vector."""
        if self._may_mix_loads_with_state:
            return self.form
        _, loads = split_integrals(self.form, self._depends_on_state)
        return loads

    @property
    def _may_mix_loads_with_state(self) -> bool:
        """Whether one integral may hold both a load and u.

        That cannot be ruled out for an opaque form: one that is given as code, such as a user's
        Python function, and not as formulas.
        """
        return self.equation.has_opaque_form or self.equation.loads_depend_on_state

    @cached_property
    def _varying_loads(self) -> VectorAssembler:
        """The assembler of the terms that depend on m but not on u."""
        _, loads = split_integrals(self.form, self._depends_on_state)
        varying_loads, _ = split_integrals(loads, self._depends_on_inputs_or_state)
        return VectorAssembler(varying_loads, self.variables)

    def _with_load_factor(self, form: Any) -> Any:
        """Multiply the loads by the load factor `domain.load`, unless the form already uses it."""
        if self.domain.load in form.constants():
            return form
        state_terms, loads = split_integrals(form, self._depends_on_state)
        return state_terms if loads.empty() else state_terms + self.domain.load * loads

    def _depends_on_inputs_or_state(self, term: Any) -> bool:
        variables = self.variables
        return bool(variables.moving_mesh or coefficients_of(term) & variables.spaces.keys())

    def _depends_on_state(self, term: Any) -> bool:
        return self.variables.state in coefficients_of(term)
