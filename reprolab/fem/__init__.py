"""Finite elements: problems, the prior, the solver and the corrector. DOLFINx lives here.

The rest of reprolab uses only these names.
"""

from reprolab.fem import startup  # noqa: F401  (its import order is the point)
from reprolab.fem.distances import distance_scales, stored_distances
from reprolab.fem.model import Model
from reprolab.fem.priors.prior import IndependentValues, Prior, generator
from reprolab.fem.problem import Problem
from reprolab.fem.results import Correction

__all__ = [
    "Correction",
    "IndependentValues",
    "Model",
    "Prior",
    "Problem",
    "distance_scales",
    "generator",
    "stored_distances",
]
