"""Linear maps that are applied to one vector at a time, so that no result depends on its batch."""

import math
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg, splu

from reprolab.base.arrays import Array
from reprolab.errors import SolveError

type LinearMap = LinearOperator | sparse.sparray | Array

# A dense product is faster than a sparse solve up to about this many columns, as measured in 2D.
_MAX_DENSE_COLUMNS = 400
# A dense matrix may take 32 MB, or any size if it has no more columns than a solver has vectors.
_MAX_DENSE_ENTRIES = 4_000_000
_FEW_COLUMNS = 16
_CG_TOLERANCE = 1e-13  # near round-off, so that the result is linear in the right-hand side


def apply(matrix: LinearMap, rows: Array) -> Array:
    """Multiply each vector along the last axis of `rows` by the matrix."""
    if rows.ndim == 1:
        return np.asarray(matrix @ np.ascontiguousarray(rows))
    vectors = np.ascontiguousarray(rows).reshape(math.prod(rows.shape[:-1]), rows.shape[-1])
    products = np.empty((len(vectors), matrix.shape[0]))
    for product, vector in zip(products, vectors, strict=True):
        product[:] = matrix @ vector
    return products.reshape(*rows.shape[:-1], matrix.shape[0])


def precomputed(operator: LinearOperator) -> LinearMap:
    """Return the operator's dense matrix if that is the faster form, and else the operator."""
    rows, columns = operator.shape
    is_small = columns <= _MAX_DENSE_COLUMNS and rows * columns <= _MAX_DENSE_ENTRIES
    return apply(operator, np.eye(columns)).T if is_small or columns <= _FEW_COLUMNS else operator


def minimizer(
    energy: sparse.sparray, free: sparse.sparray, is_iterative: bool = False
) -> LinearOperator:
    """Return the map from d to the d + free @ s that has the least energy.

    `energy` is the symmetric matrix of a quadratic form that is definite on the columns of `free`.
    """
    identity = aslinearoperator(sparse.eye_array(energy.shape[0]))
    if not free.shape[1]:
        return identity
    coupling = sparse.csr_array(free.T @ energy)
    matrix = sparse.csc_array(coupling @ free)
    if is_iterative:
        solve = partial(_conjugate_gradients, matrix.T)
    else:
        options = {"SymmetricMode": True}
        solve = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    inverse = LinearOperator(matrix.shape, solve, rmatvec=solve, dtype=float)
    return identity - aslinearoperator(free) @ inverse @ aslinearoperator(coupling)


def block_diagonal(blocks: Array) -> sparse.csr_array:
    """Return the sparse matrix with these blocks (blocks, size, size) on its diagonal."""
    count, size, _ = blocks.shape
    entries = blocks, np.arange(count), np.arange(count + 1)
    return sparse.csr_array(sparse.bsr_array(entries, shape=(count * size, count * size)))


def selection(rows: Array, count: int, dimension: int = 1) -> sparse.csr_array:
    """Return the matrix that picks these rows of a flattened (count, dimension) array."""
    columns = (dimension * rows[:, None] + np.arange(dimension)).ravel()
    entries = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
    return sparse.csr_array(entries, shape=(len(columns), count * dimension))


def _conjugate_gradients(matrix: sparse.sparray, right_side: Array) -> Array:
    if not np.isfinite(right_side).all():
        return np.full(len(right_side), np.nan)
    jacobi = sparse.diags_array(1 / matrix.diagonal())
    solution, has_failed = cg(matrix, right_side, rtol=_CG_TOLERANCE, M=jacobi)
    if has_failed:
        raise SolveError("geometry.morph: the motion of the inner points did not converge")
    return np.asarray(solution)
