"""Users' arrays as plain numbers, and their rows matched to our points by coordinates."""

import sys
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, warn


def numbers(name: str, given: Any) -> Array:
    if hasattr(given, "detach"):  # a torch tensor, perhaps on a GPU or with a gradient
        if given.requires_grad and sys.modules["torch"].is_grad_enabled():
            warn(
                f"{name} needs a gradient, but this call returns NumPy arrays, through which none "
                "flows. Use as_torch(), or pass it detached."
            )
        given = given.detach().cpu().double().numpy()
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array.astype(np.float64, copy=False)


def as_points(name: str, given: Any, dimension: int) -> Array:
    points = numbers(name, given)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not dimension <= points.shape[1] <= 3:
        raise InputError(f"{name} have shape {points.shape}; expected (points, {dimension})")
    if not np.isfinite(points).all():
        raise InputError(f"{name} are not finite in row {np.argwhere(~np.isfinite(points))[0, 0]}")
    return points[:, :dimension]


def order_of(coordinates: Any, nodes: Array) -> Array:
    """For each node, the row of `coordinates` that lies on it."""
    from scipy.spatial import KDTree

    distance, order = KDTree(as_points("coordinates", coordinates, nodes.shape[1])).query(nodes, 2)
    # Rounded coordinates match; anything near halfway to a neighbour does not.
    reach = 0.05 * KDTree(nodes).query(nodes, k=2)[0][:, 1]
    for wrong, fault in (
        (distance[:, 0] > reach, "no point"),
        (distance[:, 1] <= reach, "two points"),
    ):
        if wrong.any():
            node = int(np.argmax(wrong))
            raise InputError(
                f"the coordinates have {fault} at node {node}, {nodes[node].tolist()} "
                f"({wrong.sum()} of {len(nodes)} nodes); fields must be given once at each node"
            )
    return np.asarray(order[:, 0])
