"""Studies whose statistics are known without our solver, and which no method was tuned on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import norm, qmc

from reprolab.base.arrays import Array

NETWORK = {
    "data": {"samples": 256},
    "network": {"kind": "mlp", "input": "w", "width": 32},
    "optimizer": {"steps": 400},
}
TIP = {"evaluation": {"quantities": {"q": {"kind": "point", "at": [1]}}}}
ROD = NETWORK | TIP | {"geometry": {"kind": "grid", "cells": [16]}}
UNREFINED = {"finer_solves": 0}
FIELD = {"kind": "field", "gamma": 0.1, "delta": 2, "robin": 0.3}


@dataclass(frozen=True)
class Known:
    spec: dict[str, Any]
    truths: dict[str, float | Array]  # by the name of the stored interval


def _matrices(cells: int) -> tuple[Array, Array]:
    """Linear elements' stiffness and mass on the unit interval."""
    stiffness, mass = np.zeros((2, cells + 1, cells + 1))
    for cell in range(cells):
        stiffness[cell : cell + 2, cell : cell + 2] += cells * np.array([[1, -1], [-1, 1]])
        mass[cell : cell + 2, cell : cell + 2] += np.array([[2, 1], [1, 2]]) / 6 / cells
    return stiffness, mass


def _covariance(cells: int) -> Array:
    """Of `FIELD`."""
    stiffness, mass = _matrices(cells)
    inverse = np.linalg.inv(0.1 * stiffness + 2 * mass + np.diag([0.3, *[0] * (cells - 1), 0.3]))
    return np.asarray(inverse @ mass @ inverse)


def ishigami() -> Known:
    angle = {"kind": "uniform", "low": "-pi", "high": "pi"}
    flux = {"right": "sin(a)*(1 + 0.1*c^4) + 7*sin(b)^2"}
    of_a, of_b, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    shares = np.array([of_a, of_b, 0, of_a + joint, of_b, joint]) / (of_a + of_b + joint)
    a, c = (np.pi * (2 * qmc.Sobol(2, rng=0).random_base2(20) - 1)).T
    rest = np.clip((8 - np.sin(a) * (1 + 0.1 * c**4)) / 7, 0, 1)
    chance = float(np.mean(1 - np.arcsin(np.sqrt(rest)) * 2 / np.pi))
    asked = {"relative_error": 0.02, "sensitivity": 0.05, "exceedance": {"q": 8}}
    spec = ROD | {
        "inputs": dict.fromkeys("abc", angle),
        "problem": {"diffusivity": 1, "dirichlet": {"left": 0}, "flux": flux},
        "propagation": asked | UNREFINED,
    }
    return Known(spec, {"statistic.q/mean": 3.5, "statistic.q/p>8": chance, "indices.q": shares})


def random_load() -> Known:
    """The tip moves by a Gaussian over a log-normal, in SI units."""
    weights = _matrices(16)[1] @ np.linspace(0, 1, 17)
    mean, std, spread = 0.5, float(np.sqrt(weights @ _covariance(16) @ weights)), 0.15

    def chance(value: float) -> float:
        def given(z: float) -> float:
            return float(norm.pdf(z) * ndtr((mean - value * np.exp(spread * z)) / std))

        return float(quad(given, -12, 12, epsabs=0, points=[-4, 0])[0])

    threshold = float(f"{brentq(lambda value: np.log(chance(value) / 1e-8), 1, 5):.3g}e-5")
    of_load, of_stiffness = (std / mean) ** 2, np.expm1(spread**2)
    own, joint = np.array([of_load, of_stiffness]), of_load * of_stiffness
    asked = {"relative_error": 0.005, "sensitivity": 0.05, "probability_error": 0.1}
    spec = ROD | {
        "inputs": {"f": FIELD, "k": {"kind": "normal", "std": spread, "transform": "1e11*exp(w)"}},
        "problem": {"diffusivity": "k", "source": "1e6*(1 + f)", "dirichlet": {"left": 0}},
        "propagation": asked | UNREFINED | {"exceedance": {"q": threshold}},
    }
    truths = {
        "statistic.q/mean": 1e-5 * mean * np.exp(spread**2 / 2),
        f"statistic.q/p>{threshold:.15g}": chance(1e5 * threshold),
        "indices.q": np.append(own, own + joint) / (own.sum() + joint),
    }
    return Known(spec, truths)


def two_ends() -> Known:
    """The greater of two correlated Gaussians, which fails at either end of the rod."""
    stiffness, mass = _matrices(16)
    ends = np.linalg.solve(0.02 * stiffness + mass, mass)[[0, -1]]
    (variance, shared), _ = ends @ _covariance(16) @ ends.T
    std, rho = variance**0.5, shared / variance
    threshold = float(f"{3 + 4.89 * std:.4g}")
    far = (threshold - 3) / std

    def both(z: float) -> float:
        return float(norm.pdf(z) * ndtr((rho * z - far) / (1 - rho**2) ** 0.5))

    asked = {"relative_error": 0.002, "probability_error": 0.1, "exceedance": {"q": threshold}}
    spec = ROD | {
        "inputs": {"f": FIELD},
        "problem": {"diffusivity": 0.02, "reaction": "u", "source": "3 + f"},
        "evaluation": {"quantities": {"q": {"kind": "max", "boundary": "everywhere"}}},
        "propagation": asked | UNREFINED,
    }
    truths = {
        "statistic.q/mean": 3 + std * np.sqrt((1 - rho) / np.pi),
        f"statistic.q/p>{threshold:.15g}": 2 * ndtr(-far) - quad(both, far, 15, epsabs=0)[0],
    }
    return Known(spec, truths)


def membrane() -> Known:
    odd = np.arange(1, 2000, 2.0)[:, None]
    volume = 64 / np.pi**6 * np.sum(1 / (odd * odd.T) ** 2 / (odd**2 + odd.T**2))
    spec = NETWORK | {
        "geometry": {"kind": "grid", "cells": [6, 6], "cell_type": "triangle"},
        "inputs": {"k": {"kind": "normal", "std": 0.3, "transform": "exp(w)"}},
        "problem": {"diffusivity": "k", "source": 1, "dirichlet": {"everywhere": 0}},
        "evaluation": {"quantities": {"q": {"integrand": "u"}}},
        "propagation": {},
    }
    return Known(spec, {"total.q/mean": volume * np.exp(0.045)})


def rough_rod() -> Known:
    """Four cells lose much of the field's variance."""
    variances = 1.5**2 * np.diag(_covariance(1024))
    spec = ROD | {
        "geometry": {"kind": "grid", "cells": [4]},
        "inputs": {"k": FIELD | {"transform": "exp(1.5*w)"}},
        "problem": {"diffusivity": "k", "dirichlet": {"left": 0}, "flux": {"right": 1}},
        "propagation": {"relative_error": 0.02},
    }
    return Known(spec, {"total.q/mean": np.trapezoid(np.exp(variances / 2), dx=1 / 1024)})


def hidden_joint() -> Known:
    """The materials meet inside a cell."""
    spec = ROD | {
        "geometry": {"kind": "grid", "cells": [10]},
        "inputs": {"k": {"kind": "uniform", "low": 0.1, "high": 0.3}},
        "problem": {
            "diffusivity": "where(x < 0.637, k, 1)",
            "dirichlet": {"left": 0},
            "flux": {"right": 1},
        },
        "propagation": {"relative_error": 0.003},
    }
    return Known(spec, {"total.q/mean": 0.637 * np.log(3) / 0.2 + 0.363})


def cooling() -> Known:
    rates = np.pi**2 / 4 * np.array([0.5, 1.5])
    spec = ROD | {
        "geometry": {"kind": "grid", "cells": [6]},
        "inputs": {"k": {"kind": "uniform", "low": 0.5, "high": 1.5}},
        "problem": {"diffusivity": "k", "dirichlet": {"left": 0}},
        "time": {"end": 1, "steps": 12, "initial": "sin(pi*x/2)"},
        "propagation": {"relative_error": 0.005},
    }
    return Known(spec, {"total.q/mean": float(-np.diff(np.exp(-rates))[0] / np.ptp(rates))})


ON_THE_MESH = ishigami, random_load, two_ends
FOR_THE_PDE = membrane, rough_rod, hidden_joint, cooling


def covered(known: Known, stored: dict[str, Array]) -> Iterator[tuple[str, Array]]:
    """Yield whether each interval is finite and contains its true value."""
    for name, truth in known.truths.items():
        low, high = stored[name][..., -2], stored[name][..., -1]
        yield name, np.asarray((low <= truth) & (truth <= high) & np.isfinite(high - low))
