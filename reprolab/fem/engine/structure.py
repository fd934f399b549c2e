"""Analyses what all the Jacobians of a system have in common, and chooses the linear solver.

A system is the discretized equations of one problem. Its Jacobian changes with the inputs m and the
solution u, but its sparsity pattern does not, and usually neither does its symmetry. These give the
size and the cost of a factorization, from which spec/resources/linear_solvers.py chooses the
method. The unknown fields in u are called states. Our C++ solvers work in SIMD *lanes*, the
elements of a vector register, with one sample in each.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.engine.system import System
from reprolab.fem.linear.factors import Factors
from reprolab.fem.linear.petsc import SYMMETRY_TOLERANCE
from reprolab.fem.linear.symbolic import Supernodes, symbolic_factorization
from reprolab.fem.native.lanes import SimdTarget
from reprolab.spec.resources.linear_solvers import (
    JacobianSizes,
    LinearMethod,
    max_factor_entries,
    method_for,
)


@dataclass(frozen=True)
class JacobianStructure:
    """The result of the analysis."""

    system: System
    method: LinearMethod
    sizes: JacobianSizes
    supernodes: Supernodes | None  # the symbolic factorization, unless the factors are too large

    def factors(self, target: SimdTarget) -> Factors:
        """Allocate a Jacobian and its factors in each lane. `target` gives the number of lanes."""
        if self.supernodes is None:
            raise ValueError(f"{self.method.name} has no factors")
        states = self.system.layout.states
        # For each unknown, the index of the state that it belongs to.
        state_of = states.repeat_per_entry(np.arange(len(states)))
        pattern = self.system.jacobian.pattern
        return Factors(target, pattern, self.supernodes, state_of, self.sizes.is_symmetric)


def analyze_structure(system: System, typical_m: Array) -> JacobianStructure | None:
    """Return the structure, or None if the system must be left to PETSc.

    That is so if the user gives PETSc options (`settings.petsc`) or turns our solvers off
    (`settings.lanes`), among other reasons. Raises a LaneCompileError if our C++ solvers or the
    system's assembly kernels cannot be compiled.
    """
    settings = system.settings
    states = system.layout.states
    # `free` masks the unknowns that are solved for. `dolfinx_forms` lists the terms that our own
    # assembly loops cannot handle, and `varying_residual` is the part that depends on m or u.
    free = system.constraints.free
    needs_dolfinx_assembly = system.varying_residual.dolfinx_forms or system.jacobian.dolfinx_forms
    if settings.petsc or not settings.lanes or needs_dolfinx_assembly or not free.any():
        return None
    system.varying_residual.compile_lanes()
    system.jacobian.compile_lanes()

    pattern = system.jacobian.pattern
    dimension = system.layout.mesh.dimension
    sizes = JacobianSizes(dimension, states.size, len(states), pattern.nnz, is_symmetric=True)
    supernodes = None
    # This is the greatest allowed size of the factors, or 0 if no factorization is to be tried.
    if max_factor_entries(sizes, settings):
        jacobian = _generic_jacobian(system, typical_m)
        sizes = replace(sizes, is_symmetric=_is_symmetric(jacobian))
        zero_diagonal = (jacobian.diagonal() == 0) & (len(states) > 1)  # as in a saddle point
        if max_entries := max_factor_entries(sizes, settings):
            supernodes = symbolic_factorization(pattern, free, zero_diagonal, max_entries)
    if supernodes is not None:
        sizes = replace(sizes, factor_entries=supernodes.entries, operations=supernodes.operations)
    method = method_for(sizes, settings, system.layout.is_time_step)
    return (
        None
        if method is LinearMethod.PETSC
        else JacobianStructure(system, method, sizes, supernodes)
    )


def _generic_jacobian(system: System, typical_m: Array) -> csr_array:
    """Return the Jacobian at a small random state, where no term vanishes by accident.

    If this Jacobian is untypical all the same, the accuracy checks of later solves will notice.
    """
    random = np.random.default_rng(0)
    size = system.space.size
    # Inputs that are zero get a small random value too.
    m = np.where(typical_m, typical_m, 0.01 * random.random(len(typical_m)))
    # This is about a cell's length at most, so that a displacement turns no cell inside out.
    length = np.ptp(system.layout.coordinates, axis=0).max() / size
    u = 0.01 * length * random.random(size)
    return system.jacobian(system.variables.unmoved_row(m, u))  # m and u, joined into one vector


def _is_symmetric(matrix: csr_array) -> bool:
    roots = np.sqrt(np.abs(matrix.diagonal()))
    skew = (matrix - matrix.T).tocoo()
    return bool((np.abs(skew.data) <= SYMMETRY_TOLERANCE * roots[skew.row] * roots[skew.col]).all())
