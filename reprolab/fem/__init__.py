"""Finite elements: problems, the prior, the solver and the corrector. DOLFINx lives here.

The rest of reprolab uses only these names.
"""

from reprolab.fem import startup  # noqa: F401  (its import order is the point)
from reprolab.fem.latent import Latent
from reprolab.fem.measures.design import DesignMeasures
from reprolab.fem.measures.mesh_error import fits_in_memory
from reprolab.fem.model import MeshError, Model
from reprolab.fem.observed import JACOBIAN_ROWS, Observed
from reprolab.fem.priors.prior import IndependentValues, Prior, generator
from reprolab.fem.problem import Problem
from reprolab.fem.results import Correction

__all__ = [
    "JACOBIAN_ROWS",
    "Correction",
    "DesignMeasures",
    "IndependentValues",
    "Latent",
    "MeshError",
    "Model",
    "Observed",
    "Prior",
    "Problem",
    "fits_in_memory",
    "generator",
]
