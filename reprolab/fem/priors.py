"""Builds a study's prior on its mesh, by assembling the matrices of its Gaussian random fields.

A field has the covariance A^-1 M A^-1, with A = gamma K + delta M + robin B. K, M and B are the
stiffness, mass and boundary mass matrices of linear elements. The weights gamma and delta set the
field's variance and its correlation length, which grows like sqrt(gamma / delta). The weight robin
offsets the rise of the variance near the boundary. `inputs/gaussian_field.py` does the sampling,
and needs only these matrices.

The prior is the distribution of the PDE's random inputs, as the spec (the study's settings) gives
it. `Transforms` maps the random variables to those inputs. `Variables` holds the UFL objects on the
mesh, and its `layout` says where each field has its values.
"""

from collections.abc import Callable

import numpy as np
import ufl
from scipy.sparse import csc_array, csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import CellAssembler, MatrixAssembler, with_values
from reprolab.fem.forms.variables import Space, Variables
from reprolab.fem.linear.factors import Factors
from reprolab.fem.linear.petsc import LinearSolver
from reprolab.fem.linear.symbolic import symbolic_factorization
from reprolab.fem.native.lanes import target, try_compiled
from reprolab.fields.field_sets import Field
from reprolab.fields.transforms import Transforms
from reprolab.inputs.gaussian_field import FieldMatrices, GaussianField
from reprolab.inputs.prior import Prior
from reprolab.spec.model import Spec
from reprolab.spec.resources.linear_solvers import MAX_SHARED_BYTES
from reprolab.spec.sections.inputs import FieldInput
from reprolab.spec.sections.solver import Solver

# A's factor, at 8 bytes an entry, may take a quarter of the memory for factors. The PDE's own
# factor needs the rest.
_MAX_FACTOR_ENTRIES = MAX_SHARED_BYTES / 8 / 4
# By dimension: with more nodes the factor never fits, so the symbolic factorization is not tried.
_MAX_FACTORED_NODES = {1: 5_000_000, 2: 1_000_000, 3: 150_000}


def build_prior(spec: Spec, transforms: Transforms, variables: Variables) -> Prior:
    """Return the joint distribution of the spec's inputs on the mesh of `variables`."""
    fields = {
        name: GaussianField(_assemble(field, transforms.inputs[name], variables), field.zero_mean)
        for name, field in transforms.specs.items()
        if isinstance(field, FieldInput)
    }
    return Prior(transforms, spec.correlation, fields, variables.layout)


def _assemble(spec: FieldInput, part: Field, variables: Variables) -> FieldMatrices:
    """Assemble the matrices of one random input, whose place on the mesh `part` describes."""
    variables = variables.unmoved  # a random field belongs to the unmoved body
    domain = variables.domain
    vertices = variables.layout.lagrange_field(1)
    space = Space(domain, [vertices])
    trial, test = ufl.TrialFunction(space.dolfinx), ufl.TestFunction(space.dolfinx)
    stiffness = ufl.inner(ufl.grad(trial), ufl.grad(test)) * domain.dx(degree=4)
    mass = trial * test * domain.dx(degree=4)
    boundary_mass = trial * test * domain.ds()
    K, M, B = (
        MatrixAssembler(form, variables, space, space)()
        for form in (stiffness, mass, boundary_mass)
    )
    gamma, delta, robin = spec.weights(part.dimension)
    cells, corners = space.cell_entries.shape
    cell_masses = CellAssembler(mass, variables, corners**2)().reshape(cells, corners, corners)
    return FieldMatrices(
        mass=M,
        operator=with_values(M, gamma * K.data + delta * M.data + robin * B.data),
        mass_factor=_mass_factor(cell_masses, space),
        # If the input is constant in each cell, this interpolates to the cells' centres.
        to_cells=variables.layout.transfer_matrix(vertices, part)
        if part.location == "cells"
        else None,
        # On a periodic mesh: for each vertex, the lowest-numbered one that is identified with it.
        periodic_sources=vertices.periodic_representatives,
        # `in_lanes` says whether the compiled SIMD solvers may be used.
        factorize=lambda matrix: _factorize(matrix, vertices, variables.in_lanes),
    )


def _factorize(matrix: csr_array, vertices: Field, use_native: bool) -> Callable[[Array], Array]:
    """Return a function that solves with a positive definite matrix, for each row of an array.

    Our compiled sparse Cholesky solver is used if `use_native` allows it and its factor fits in
    memory, and PETSc otherwise.
    """
    is_free = np.ones(matrix.shape[0], bool)  # no unknown has a Dirichlet value
    has_zero_diagonal = np.zeros(matrix.shape[0], bool)
    if use_native and vertices.size <= _MAX_FACTORED_NODES[vertices.dimension]:
        pattern = try_compiled(
            lambda: symbolic_factorization(matrix, is_free, has_zero_diagonal, _MAX_FACTOR_ENTRIES)
        )
        if pattern is not None:  # None if the factor is too large, or the C++ does not compile
            # `Factors` holds one matrix in each lane (element) of a SIMD vector; here, only lane 0.
            # The last argument declares the matrix symmetric.
            field_of_unknown = np.zeros(matrix.shape[0], int)
            factors = Factors(target().single_sample, matrix, pattern, field_of_unknown, True)
            factors.matrix[:, 0] = matrix.data
            factors.factor()
            return factors.inverse_of_lane(0, copy=False)
    solver = LinearSolver(matrix, [vertices], is_free, Solver())
    solver.factor(matrix)
    return lambda rows: np.reshape([solver.solve(row) for row in rows], rows.shape)


def _mass_factor(cell_masses: Array, space: Space) -> csc_array:
    """Return a rectangular L with L L' = M, from the Cholesky factor of each cell's mass matrix.

    Each cell has columns of its own. Its corners are sorted first, so that samples do not depend on
    the order in which a library lists them.
    """
    nodes = space.cell_entries
    corners = nodes.shape[1]
    order = np.argsort(nodes, axis=1)
    cell = np.arange(len(nodes))[:, None, None]
    lower = np.linalg.cholesky(cell_masses[cell, order[:, :, None], order[:, None, :]])
    local_rows, local_columns = np.tril_indices(corners)
    rows = np.sort(nodes, axis=1)[:, local_rows]
    columns = cell[:, 0] * corners + local_columns
    values = lower[:, local_rows, local_columns]
    return csc_array(
        (values.ravel(), (rows.ravel(), columns.ravel())), shape=(space.size, nodes.size)
    )
