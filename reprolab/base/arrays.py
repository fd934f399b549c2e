"""Array types, and the one error measure that the whole lab uses."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]


def relative_error(value: Array, truth: Array) -> float:
    """|value - truth| / |truth| in the l2 norm of nodal values, as a fraction."""
    return ratio(float(np.linalg.norm(value - truth)), float(np.linalg.norm(truth)))


def ratio(size: float, scale: float) -> float:
    """size / scale, where nothing out of nothing is 0 and the undefined is infinite."""
    if size == 0:
        return 0.0
    return size / scale if 0 < scale < math.inf and math.isfinite(size) else math.inf


def canonical_signs(vectors: Array) -> Array:
    """Return the sign that gives each row a positive product with a fixed generic vector.

    Round-off decides the signs of LAPACK's eigenvectors, and seeded results must not follow it.
    """
    return np.where(vectors @ np.random.default_rng(1).standard_normal(vectors.shape[1]) < 0, -1, 1)


def within[T](named: Mapping[str, T], prefix: str) -> dict[str, T]:
    """Those whose names have the prefix, without it."""
    return {key.removeprefix(prefix): at for key, at in named.items() if key.startswith(prefix)}
