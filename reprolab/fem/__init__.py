"""Finite elements: problems, the prior, the solver and the corrector. DOLFINx lives here.

The rest of reprolab uses only these names.
"""

from reprolab.fem import startup  # noqa: F401  (its import order is the point)
from reprolab.fem.building import build_model, try_form
from reprolab.fem.distances import baseline, distance_scales, stored_distances, stored_states
from reprolab.fem.evolving.model import Evolving
from reprolab.fem.model import Model
from reprolab.fem.priors.latent import Latent
from reprolab.fem.priors.prior import IndependentValues, Prior, central_variables, generator
from reprolab.fem.problem import Problem
from reprolab.fem.refining.coarser import Coarser, coarser_spec
from reprolab.fem.refining.finer import changes_on_finer
from reprolab.fem.refining.meshes import refined
from reprolab.fem.refining.peaks import probe
from reprolab.fem.refining.trials import solve_cost, trial_model, work_of
from reprolab.fem.results import Correction
from reprolab.fem.steady import Steady

__all__ = [
    "Coarser",
    "Correction",
    "Evolving",
    "IndependentValues",
    "Latent",
    "Model",
    "Prior",
    "Problem",
    "Steady",
    "baseline",
    "build_model",
    "central_variables",
    "changes_on_finer",
    "coarser_spec",
    "distance_scales",
    "generator",
    "probe",
    "refined",
    "solve_cost",
    "stored_distances",
    "stored_states",
    "trial_model",
    "try_form",
    "work_of",
]
