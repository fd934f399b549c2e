"""Warn when the temperature u passes a peak of the heat capacity within one time step.

A latent heat is often modelled as a narrow peak in the capacity c(u). The time scheme sees c only
at the ends of its steps, so it can skip the peak and lose that heat. Halved steps may skip it too,
in which case the estimated discretization error shows nothing.

The constants are choices that trade the check's sensitivity against its time.
"""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import warn
from reprolab.fem.forms.variables import Variables
from reprolab.spec.expressions.parser import evaluate_at, operations, parse, variables
from reprolab.spec.sections.problem import ProblemSection

_MAX_HEAT_ERROR = 0.03  # relative to the heat that the checked vertices take up
_CHECKED_VERTICES = 4  # those at which u changes most
_SUBINTERVALS_PER_STEP = 256
_POLYNOMIAL_OPERATIONS = {"+", "-", "*", "neg", "**"}  # these make no narrow peak


class CapacityCheck:
    """Compares the integral of c(u) du by one trapezoid per time step with a finely sampled one.

    `problem` holds the user's settings of the PDE. `step` holds the mesh, and its `layout` says
    where each input of a time step lies in the flat vector `m`.

    Attributes
    ----------
    is_needed
        Whether the capacity depends on u in a way that could have a narrow peak.
    """

    def __init__(self, problem: ProblemSection, step: Variables) -> None:
        self._expression = problem.rate_coefficient  # the formula of c, which multiplies du/dt
        self._layout = step.layout
        self._moving_mesh = step.moving_mesh
        is_polynomial = set(operations(parse(self._expression))) <= _POLYNOMIAL_OPERATIONS
        self.is_needed = "u" in variables(self._expression) and not is_polynomial

    def __call__(self, m: Array, u: Array) -> None:
        """Check one sample, given a step's inputs `m` and consecutive states `u` (steps, size)."""
        mesh = self._layout.mesh
        # The values at the mesh's vertices come first in u, whatever the elements' degree.
        vertices = np.argsort(np.ptp(u[:, : mesh.vertex_count], axis=0))[-_CHECKED_VERTICES:]
        # An input is a parameter of the PDE, whose values begin at `part.start` in `m`. One of
        # degree 0 is constant in each cell, and is read in one of the cells at the vertex.
        # `part.cells` gives the index of that cell's value.
        cells = [int((mesh.cells == vertex).any(axis=1).argmax()) for vertex in vertices]
        inputs = {
            part.name: m[part.start + (vertices if part.degree else part.cells[cells, 0])]
            for part in self._layout.inputs
            if part.name in variables(self._expression)
        }
        at_vertices = u[:, vertices]
        changes = np.diff(at_vertices, axis=0)
        fractions = np.linspace(0, 1, _SUBINTERVALS_PER_STEP + 1)[:, None, None]
        within_steps = at_vertices[:-1] + fractions * changes  # (fractions, steps, vertices)
        points = self._moving_mesh.points(m) if self._moving_mesh else mesh.points
        capacities = evaluate_at(self._expression, points[vertices], u=within_steps, **inputs)
        heat_from_ends = (capacities[[0, -1]].mean(axis=0) * np.abs(changes)).sum()
        true_heat = (capacities.mean(axis=0) * np.abs(changes)).sum()
        if abs(heat_from_ends - true_heat) > _MAX_HEAT_ERROR * true_heat:
            warn(
                "problem.capacity: u passes a peak of it too quickly for the steps, so the heat "
                "is wrong, and the estimated discretization error may not show it. Raise "
                "time.steps, or write a form with domain.rate of the enthalpy, which is conserved "
                "in steps of any size."
            )
