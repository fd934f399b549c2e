"""Finite elements: problems, the prior, the solver and the corrector. DOLFINx lives here.

The rest of reprolab uses only these names.
"""

from reprolab.fem import startup  # noqa: F401  (its import order is the point)
from reprolab.fem.building import build_model
from reprolab.fem.distances import distance_scales, stored_distances
from reprolab.fem.evolving.model import Evolving
from reprolab.fem.model import Model
from reprolab.fem.priors.prior import IndependentValues, Prior, generator
from reprolab.fem.problem import Problem
from reprolab.fem.refining.meshes import refined
from reprolab.fem.refining.peaks import probe
from reprolab.fem.results import Correction
from reprolab.fem.steady import Steady

__all__ = [
    "Correction",
    "Evolving",
    "IndependentValues",
    "Model",
    "Prior",
    "Problem",
    "Steady",
    "build_model",
    "distance_scales",
    "generator",
    "probe",
    "refined",
    "stored_distances",
]
