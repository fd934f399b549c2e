"""Coordinates in which a perceptron is trained for the H1 norm (`network.output_norm: H1`).

The output basis is orthonormal in the nodal norm, in which its rough vectors hardly count, although
they carry much of a gradient or a stress. Let G = L L' be its Gram matrix in the H1 norm. In the
coordinates y L, the Euclidean norm is the H1 norm. So training in them measures the errors of both
the values and the Jacobians in that norm, at no cost per step. Afterwards the inverse of L is
multiplied into the last layer, which leaves an ordinary network for the coordinates y.
"""

from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem import FemModel, H1Error
from reprolab.operators.encoder import OUTPUT_RMS_LENGTH, AffineEncoder
from reprolab.operators.loss import EncodedSamples


def in_h1_coordinates(
    model: FemModel, encoder: AffineEncoder, samples: EncodedSamples, m: Array, u: Array
) -> tuple[AffineEncoder, EncodedSamples, Array]:
    """Return a decoder and the samples for these coordinates, and the matrix from them to y.

    `encoder` is that of the solutions, and `m` and `u` are the rows of the `samples`.
    """
    assert encoder.basis is not None  # a perceptron always has one
    units = np.ones(u.shape[1]) if encoder.units_array is None else encoder.units_array
    norm = H1Error(model, units)
    decoding = np.asarray(encoder.decoding_matrix())
    factor = np.linalg.cholesky(norm.squared_norms(decoding)[1] @ decoding.T)
    y = samples.y @ factor
    length = np.sqrt(np.square(y[: samples.training_count]).sum(axis=1).mean())
    scale = length / OUTPUT_RMS_LENGTH or encoder.scale
    factor /= scale
    squared_sizes = norm.squared_sizes(m, u, encoder.scale * samples.solution_sizes)
    squared_remainders, _ = norm.squared_norms(u - encoder.mean_array - samples.y @ decoding)
    samples = replace(
        samples,
        y=y / scale,
        solution_sizes=np.sqrt(squared_sizes) / scale,
        projection_errors=np.sqrt(np.abs(squared_remainders)) / scale,
        jacobians=None if samples.jacobians is None else factor.T @ samples.jacobians,
    )
    to_basis = np.linalg.inv(factor)
    basis = to_basis @ encoder.basis.numpy()
    return AffineEncoder(encoder.mean_array, basis, encoder.scale, units), samples, to_basis
