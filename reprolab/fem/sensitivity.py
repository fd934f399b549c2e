"""Derivatives of the solution with respect to the parameter, by adjoint solves."""

import numpy as np

from reprolab.arrays import Array
from reprolab.errors import SolveError
from reprolab.fem.assembly import MatrixAssembler
from reprolab.fem.forms import derivative
from reprolab.fem.linear import LinearFailure
from reprolab.fem.system import System
from reprolab.spec.transform import invert, slope


class Sensitivity:
    """P du/dm = -(J^-T P')' dR/dm, times dm/dw if a transform is given."""

    def __init__(self, system: System, transform: str | None) -> None:
        self._system, self._transform = system, transform
        self._partial = MatrixAssembler(
            derivative(system.form, system.m), system.space, system.parameter_space, system.fields
        )

    def __call__(self, m: Array, u: Array, outputs: Array) -> Array:
        """The Jacobian of `outputs @ u` at the solution u of m: (len(outputs), nodes)."""
        system, points = self._system, self._system.domain.mesh.points
        system.set_parameter(m)
        rights = outputs.astype(float)
        rights[:, system.fixed] = 0  # Dirichlet values do not move with m
        try:
            system.linearize(u)
            adjoints = np.array([system.linear.solve(right, transpose=True) for right in rights])
        except LinearFailure as failure:
            raise SolveError(f"the solution has no derivative: {failure}") from None
        jacobian = -(adjoints @ self._partial())
        if self._transform is not None:
            jacobian *= slope(self._transform, invert(self._transform, m[None], points), points)
        return np.asarray(jacobian)
