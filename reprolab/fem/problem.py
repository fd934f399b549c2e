"""The public face of a PDE: sample, solve and correct, one field or a batch."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reprolab.arrays import Array
from reprolab.errors import InputError, naming
from reprolab.fem.model import Model
from reprolab.fem.results import Correction, stack
from reprolab.fields.nodal import Layout


class Problem:
    """A PDE on a mesh, with its prior. Use `reprolab.load_problem` to get one.

    m has shape (nodes,) and u has (nodes,) or (nodes, components); a batch adds a first axis.
    Pass `coordinates` if your fields are in another node order: results come back in ours.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._layout = Layout(
            model.mesh.points, model.mesh.dimension, model.spec.problem.components
        )

    @property
    def coordinates(self) -> Array:
        """(nodes, dim): the order of every array, in and out."""
        return self._layout.coordinates

    def sample(self, count: int, seed: int = 0) -> Array:
        """(count, nodes) draws of m, from a stream on which no study trains or tests."""
        for name, value in (("count", count), ("seed", seed)):
            if not isinstance(value, Integral) or value < 0:
                raise InputError(f"{name} must be a whole number, 0 or more, not {value!r}")
        samples = [self._model.prior.sample(int(seed), "user", index) for index in range(count)]
        return np.reshape(samples, (count, self._model.mesh.nodes))

    def solve(self, m: ArrayLike, *, coordinates: ArrayLike | None = None) -> Array:
        """The finite element solution. A SolveError names a sample that does not converge."""
        rows, single = self._layout.parameters(m, coordinates)
        solutions = np.empty((len(rows), self._model.system.space.size))
        for index, row in enumerate(rows):
            with naming(f"sample {index}"):
                solutions[index] = self._model.solve(row)
        return self._layout.shaped(solutions[0] if single else solutions)

    def correct(
        self,
        m: ArrayLike,
        guess: ArrayLike,
        *,
        tolerance: float | None = None,
        bound: bool = False,
        norm: str | None = None,
        coordinates: ArrayLike | None = None,
    ) -> Correction:
        """One exact Newton step from `guess`, or as many as `tolerance` takes, with estimates.

        `tolerance` is a relative error in `norm`: "nodal", "L2" or "H1", and the spec's
        `evaluation.norm` unless told. One guess may serve a whole batch of m.
        """
        norm = self._model.spec.evaluation.norm if norm is None else norm
        if norm not in ("nodal", "L2", "H1"):
            raise InputError(f"norm is 'nodal', 'L2' or 'H1', not {norm!r}")
        if tolerance is not None and not (isinstance(tolerance, Real) and 1e-14 <= tolerance < 1):
            raise InputError(f"tolerance is a fraction from 1e-14 to below 1, not {tolerance!r}")
        rows, single = self._layout.parameters(m, coordinates)
        guesses, one_guess = self._layout.states(guess, coordinates, "guess")
        if not one_guess and len(guesses) != len(rows):
            raise InputError(f"m holds {len(rows)} field(s) and guess holds {len(guesses)}")
        results: list[Any] = []
        for index, row in enumerate(rows):
            with naming(f"sample {index}"):
                start = guesses[0 if one_guess else index]
                if tolerance is None:
                    self._model.check_guess(row, start)
                result = self._model.correct(row, start, tolerance, bound, norm=norm)
            results.append(replace(result, u=self._layout.shaped(result.u)))
        correction: Correction = results[0] if single and one_guess else stack(results)
        return correction
