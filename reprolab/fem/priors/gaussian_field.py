"""The bi-Laplacian Gaussian field, with covariance A^-1 M A^-1."""

from collections.abc import Callable

import numpy as np
import ufl
from scipy.linalg import eigh, solve_triangular
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import cg, lsqr

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import CellAssembler, MatrixAssembler, with_values
from reprolab.fem.forms.variables import Space, Variables
from reprolab.fem.linear.factors import Factors
from reprolab.fem.linear.petsc import LinearSolver
from reprolab.fem.linear.symbolic import analyze
from reprolab.fem.native.lanes import target, unless_uncompiled
from reprolab.fields.parts import Part
from reprolab.spec.inputs import FieldInput
from reprolab.spec.methods import MOST_SHARED_BYTES
from reprolab.spec.solver import Solver

_MOST_ENTRIES = MOST_SHARED_BYTES / 8 / 4  # the problem's own factor needs room too
_MOST_NODES = {1: 5_000_000, 2: 1_000_000, 3: 150_000}  # beyond which none is that small
_SWEEPS = 3  # towards the leading modes


class GaussianField:
    """w = A^-1 L z with L L' = M and z standard normal; A = gamma K + delta M + robin B.

    The consistent mass matrix has no cheap square factor, so whitening uses the lumped one. The
    nodal values leave out those that periodic sides repeat.
    """

    def __init__(self, spec: FieldInput, part: Part, variables: Variables) -> None:
        domain, nodal = variables.domain, variables.layout.continuous(1)
        space = Space(domain, [nodal])
        w, v = ufl.TrialFunction(space.dolfinx), ufl.TestFunction(space.dolfinx)
        stiffness = ufl.inner(ufl.grad(w), ufl.grad(v)) * domain.dx(degree=4)
        mass = w * v * domain.dx(degree=4)
        K, M, B = (
            MatrixAssembler(form, variables, space, space)()
            for form in (stiffness, mass, w * v * domain.ds())
        )
        gamma, delta, robin = spec.weights(part.dimension)
        self.mass = M
        self.operator = with_values(M, gamma * K.data + delta * M.data + robin * B.data)
        cells, corners = space.cell_entries.shape
        blocks = CellAssembler(mass, variables, corners**2)()
        self.mass_factor = _factor(blocks.reshape(cells, corners, corners), space)
        self._placing = variables.layout.transfer(nodal, part) if part.placing == "cells" else None
        self._repeats: tuple[Array, csr_array] | None = None
        if nodal.sources is not None:
            self._leave_out_repeats(nodal.sources)
        self._solve = _definite_solver(self.operator, nodal, variables.in_lanes)
        self._root_mass = np.sqrt(self.mass.sum(axis=1))
        self._shares = self._root_mass**2 / self.mass.sum() if spec.zero_mean else None
        self.whitened_size = len(self._root_mass)

    def _leave_out_repeats(self, sources: Array) -> None:
        kept, places = np.unique(sources, return_inverse=True)
        self.mass, self.operator = (
            matrix[kept][:, kept].sorted_indices() for matrix in (self.mass, self.operator)
        )
        self.mass_factor = self.mass_factor[kept]
        spread = csr_array((np.ones(len(places)), places, np.arange(len(places) + 1)))
        self._repeats = kept, spread
        self._placing = spread if self._placing is None else self._placing @ spread

    def draw(self, generators: list[np.random.Generator]) -> Array:
        return self.placed(self.draw_nodal(generators))

    def draw_nodal(self, generators: list[np.random.Generator]) -> Array:
        count = self.mass_factor.shape[1]
        loads = [self.mass_factor @ random.standard_normal(count) for random in generators]
        return self._solve(np.reshape(loads, (-1, self.whitened_size)))

    def leading_modes(self, count: int) -> Array:
        """Rows that take nodal values to independent standard normals, the weightiest first.

        The modes are only near those of Karhunen and Loeve, but their coordinates' law is exact.
        """
        random = np.random.default_rng(0)
        modes = start = random.standard_normal((min(count, self.whitened_size), self.whitened_size))
        for _ in range(_SWEEPS):
            modes = np.linalg.qr(self._solve(modes @ self.mass).T)[0].T
        # Uneven weights part the modes that a symmetry ties, which round-off would do otherwise.
        uneven = modes * (1 + 0.01 * random.random(self.whitened_size))
        modes = eigh(modes @ self.operator @ modes.T, uneven @ self.mass @ uneven.T)[1].T @ modes
        modes *= np.sign(modes @ start[0])[:, None]
        lower = np.linalg.cholesky(modes @ self.mass @ modes.T)
        return np.asarray(solve_triangular(lower, modes, lower=True) @ self.operator)

    def given(
        self, coarse: "GaussianField", rows: Array, carry: csr_array, random: np.random.Generator
    ) -> Array:
        """Draws whose noise is that behind a coarser field's nodal `rows`, with more detail.

        `carry` takes values at its mesh's vertices to ours.
        """
        if self._repeats and coarse._repeats:
            carry = carry[self._repeats[0]] @ coarse._repeats[1]
        mass, loads = carry.T @ self.mass @ carry, []
        scaling = diags_array(1 / mass.diagonal())
        for load in rows @ coarse.operator:
            noise = self.mass_factor @ random.standard_normal(self.mass_factor.shape[1])
            lacking = cg(mass, load - carry.T @ noise, rtol=1e-12, M=scaling)[0]
            loads.append(noise + self.mass @ (carry @ lacking))
        return self._solve(np.array(loads))

    def covariance(self, rows: Array) -> Array:
        return self.placed(self.nodal_covariance(self.gathered(rows)))

    def nodal_covariance(self, rows: Array) -> Array:
        return self._solve(self._solve(rows) @ self.mass)

    def whiten(self, rows: Array) -> Array:
        return np.asarray(self._solve(self.gathered(rows)) * self._root_mass)

    def unwhiten(self, rows: Array) -> Array:
        nodal = self.unwhiten_nodal(rows)
        if self._placing is None:
            return nodal
        return np.array([lsqr(self._placing.T, row, iter_lim=500)[0] for row in nodal])

    def unwhiten_nodal(self, rows: Array) -> Array:
        return np.asarray((rows / self._root_mass) @ self.operator)

    def placed(self, rows: Array) -> Array:
        if self._shares is not None:
            rows = rows - (rows * self._shares).sum(axis=1, keepdims=True)
        return rows if self._placing is None else np.ascontiguousarray(rows @ self._placing.T)

    def gathered(self, rows: Array) -> Array:
        """The transpose of `placed`."""
        if self._placing is not None:
            rows = np.asarray(rows @ self._placing)
        return (
            rows if self._shares is None else rows - rows.sum(axis=1, keepdims=True) * self._shares
        )


def _definite_solver(matrix: csr_array, part: Part, lanes: bool) -> Callable[[Array], Array]:
    """For one symmetric positive definite matrix, and many rows of right-hand sides."""
    free, zeros = np.ones(matrix.shape[0], bool), np.zeros(matrix.shape[0], bool)
    if lanes and part.size <= _MOST_NODES[part.dimension]:
        nodes = unless_uncompiled(lambda: analyze(matrix, free, zeros, _MOST_ENTRIES))
        if nodes is not None:
            factors = Factors(target().alone, matrix, nodes, zeros, True)
            factors.matrix[:, 0] = matrix.data
            factors.factor()
            return factors.of_lane(0, copy=False)
    solver = LinearSolver(matrix, [part], free, Solver())
    solver.factor(matrix)
    return lambda rows: np.reshape([solver.solve(row) for row in rows], rows.shape)


def _factor(blocks: Array, space: Space) -> csc_array:
    """L from each cell's mass matrix, with each cell's corners in rising order."""
    nodes = space.cell_entries
    order = np.argsort(nodes, axis=1)
    cell = np.arange(len(nodes))[:, None, None]
    lower = np.linalg.cholesky(blocks[cell, order[:, :, None], order[:, None, :]])
    rows, columns = np.tril_indices(nodes.shape[1])
    where = np.sort(nodes, axis=1)[:, rows], cell[:, 0] * nodes.shape[1] + columns
    entries = lower[:, rows, columns].ravel(), (where[0].ravel(), where[1].ravel())
    return csc_array(entries, shape=(space.size, nodes.size))
