"""The bi-Laplacian Gaussian prior, with covariance A^-1 M A^-1."""

import math

import numpy as np
import ufl
from scipy.sparse import csc_array

from reprolab.arrays import Array
from reprolab.errors import InputError
from reprolab.fem.assembly import CellLoop, Fields, MatrixAssembler
from reprolab.fem.domain import Space
from reprolab.fem.linear import LinearSolver
from reprolab.spec.expressions import evaluate_at
from reprolab.spec.problem import Prior, Solver

STREAMS = ("train", "test", "shifted", "user")


class GaussianPrior:
    """w = A^-1 L z with L L' = M and z standard normal; A = gamma K + delta M + robin B."""

    def __init__(self, spec: Prior, space: Space) -> None:
        self.spec, self._points = spec, space.domain.mesh.points
        domain, nothing = space.domain, Fields()
        w, v = ufl.TrialFunction(space.dolfinx), ufl.TestFunction(space.dolfinx)
        stiffness = ufl.inner(ufl.grad(w), ufl.grad(v)) * domain.dx(degree=4)
        mass = w * v * domain.dx(degree=4)
        robin = math.sqrt(spec.gamma * spec.delta) / 1.42 if spec.robin is None else spec.robin
        K, M, B = (
            MatrixAssembler(form, space, space, nothing)()
            for form in (stiffness, mass, w * v * domain.ds())
        )
        self.mass, self.operator = M, M.copy()
        self.operator.data = spec.gamma * K.data + spec.delta * M.data + robin * B.data
        self._solver = LinearSolver(self.operator, space, np.zeros(0, int), Solver())
        self._solver.factor(self.operator)

        cells, corners = space.cell_entries.shape
        blocks = np.zeros(cells * corners**2)
        CellLoop(mass, domain, nothing, np.arange(len(blocks)).reshape(cells, -1)).add_to(blocks)
        self.mass_factor = _factor(blocks.reshape(cells, corners, corners), space)

    def gaussian(self, seed: int, stream: str, index: int) -> Array:
        """Sample `index` of a stream, which depends on these three arguments alone."""
        sequence = np.random.SeedSequence(seed, spawn_key=(STREAMS.index(stream), index))
        noise = np.random.default_rng(sequence).standard_normal(self.mass_factor.shape[1])
        return self.solve(self.mass_factor @ noise)

    def sample(self, seed: int, stream: str, index: int) -> Array:
        m = evaluate_at(self.spec.transform, self._points, w=self.gaussian(seed, stream, index))
        if not np.isfinite(m).all():
            raise InputError(
                f"prior.transform: {self.spec.transform} is not finite on {stream} sample {index}"
            )
        return np.asarray(m)

    def solve(self, right: Array) -> Array:
        """A^-1 right."""
        return self._solver.solve(right)


def _factor(blocks: Array, space: Space) -> csc_array:
    """L from each cell's mass matrix, with cells and corners in our order, not DOLFINx's."""
    by_number = np.argsort(space.domain.cell_numbers)
    blocks, nodes = blocks[by_number], space.cell_entries[by_number]
    order = np.argsort(nodes, axis=1)
    cell = np.arange(len(nodes))[:, None, None]
    lower = np.linalg.cholesky(blocks[cell, order[:, :, None], order[:, None, :]])
    rows, columns = np.tril_indices(nodes.shape[1])
    where = np.sort(nodes, axis=1)[:, rows], cell[:, 0] * nodes.shape[1] + columns
    entries = lower[:, rows, columns].ravel(), (where[0].ravel(), where[1].ravel())
    return csc_array(entries, shape=(space.size, nodes.size))
