"""Fitting the Gaussian that trajectories follow to the warm-up's draws and gradients."""

from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.inference.chains.hamiltonian import Tuning

MOST_STEPS = 256


def first_tuning(mean: Array, precision: Array) -> Tuning:
    """Where no gradient informs anything, a single step is the best move: it is then pCN."""
    most_steps = MOST_STEPS // 8 if len(mean) else 1
    roots = _power(precision, -0.5), _power(precision, 0.5)
    return Tuning(mean, *roots, 0.3, np.pi / 2, most_steps)


def refitted(tuning: Tuning, x: Array, slopes: Array) -> Tuning:
    """The geometric mean of the draws' covariance and their gradients' inverse one.

    For a Gaussian both are its covariance, and their errors cancel, so few draws suffice
    (Seyboldt, Carlson and Carpenter's nutpie does likewise). Both are shrunk to the present one.
    """
    if not len(tuning.mean):
        return tuning
    y, gradients = (x - tuning.mean) @ tuning.inverse_root, (slopes + x) @ tuning.root.T
    count, rank = y.shape
    weight = 5 + rank / 2

    def covariance(rows: Array) -> Array:
        centred = rows - rows.mean(axis=0)
        return np.asarray((centred.T @ centred + weight * np.eye(rank)) / (count + weight))

    spread, stiffness = covariance(y), covariance(gradients)
    half, inverse_half = _power(stiffness, 0.5), _power(stiffness, -0.5)
    fitted = inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half
    shift = (y.mean(axis=0) - gradients.mean(axis=0) @ fitted) * count / (count + weight)
    root = _power(fitted, 0.5) @ tuning.root
    # A direction with long tails is wider than the fit, and takes longer to cross.
    widest = np.max(x.var(axis=0) / np.square(root).sum(axis=0))
    return replace(
        tuning,
        mean=tuning.mean + shift @ tuning.root,
        root=root,
        inverse_root=tuning.inverse_root @ _power(fitted, -0.5),
        duration=np.pi / 2 * float(np.clip(widest, 1, 25)) ** 0.5,
        most_steps=min(2 * tuning.most_steps, MOST_STEPS),
    )


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-16 * values.max(initial=0))
    return np.asarray(axes * values**exponent @ axes.T)
