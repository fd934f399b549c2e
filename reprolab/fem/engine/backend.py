"""What does the arithmetic for one sample: assembling, factoring and substituting."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.engine.system import System
from reprolab.fem.linear.petsc import LinearSolver


class Engine(Protocol):
    """It holds one factorization, in which the rows and columns of held entries are left out."""

    def residual(self, m: Array, u: Array, load: float) -> Array:
        """The terms that hold m or u."""

    def jacobian(self, m: Array, u: Array, load: float) -> csr_array: ...

    def factor(self, m: Array, u: Array, load: float) -> None:
        """Or raise a LinearFailure."""

    @property
    def factored(self) -> csr_array:
        """The Jacobian that was last given to `factor`, whole."""

    def solve(self, right: Array, accuracy: float) -> Array: ...

    def sizes(self, a: Array, b: Array) -> tuple[Array, Array]:
        """|factored| a and |factored| b."""

    def transposed(self) -> tuple[Callable[[Array], Array], bool]:
        """A solver for rows of right-hand sides, and whether it outlasts the next `factor`."""


class PetscEngine:
    def __init__(self, system: System) -> None:
        self._system, self.factored = system, system.jacobian.pattern
        self._linear = LinearSolver(
            self.factored, system.space.parts, system.constraints.held, system.settings
        )

    def residual(self, m: Array, u: Array, load: float) -> Array:
        return self._system.varying(np.concatenate([m, u]), load)

    def jacobian(self, m: Array, u: Array, load: float) -> csr_array:
        return self._system.jacobian(np.concatenate([m, u]), load)

    def factor(self, m: Array, u: Array, load: float) -> None:
        self.factored = self.jacobian(m, u, load)
        self._linear.factor(self.factored)

    def solve(self, right: Array, accuracy: float) -> Array:
        return self._linear.solve(right, accuracy=accuracy)

    def sizes(self, a: Array, b: Array) -> tuple[Array, Array]:
        sizes = abs(self.factored)
        return sizes @ a, sizes @ b

    def transposed(self) -> tuple[Callable[[Array], Array], bool]:
        return lambda rows: np.array([self._linear.solve(row, True) for row in rows]), False
