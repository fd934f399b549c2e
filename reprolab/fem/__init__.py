"""The finite element models, with their solvers and the Newton corrector, built on DOLFINx.

The corrector improves an approximate solution, such as a neural network's, by a Newton step.

The rest of reprolab imports only the names listed here. The analyses in `reprolab.questions`, such
as design and inference, import none of them: they see a model through the protocols of
`reprolab.model`.
"""

# This must come first, because it prepares the process before DOLFINx and PETSc are loaded.
from reprolab.fem import startup  # noqa: F401
from reprolab.fem.building import build_model, build_weak_form
from reprolab.fem.distances import (
    baseline_state,
    distance_scales,
    distances_from_solutions,
    stored_state_mask,
)
from reprolab.fem.losses.corrected import CorrectedError
from reprolab.fem.losses.h1 import H1Error
from reprolab.fem.losses.residual import PreconditionedResidual
from reprolab.fem.model import FemModel
from reprolab.fem.problem import Problem
from reprolab.fem.refinement.hierarchy import RefinableModel, build_refinable_model
from reprolab.fem.refinement.meshes import refine_mesh
from reprolab.fem.refinement.trial_models import few_sample_model
from reprolab.fem.steady import SteadyModel
from reprolab.fem.transient.model import TransientModel

__all__ = [
    "CorrectedError",
    "FemModel",
    "H1Error",
    "PreconditionedResidual",
    "Problem",
    "RefinableModel",
    "SteadyModel",
    "TransientModel",
    "baseline_state",
    "build_model",
    "build_refinable_model",
    "build_weak_form",
    "distance_scales",
    "distances_from_solutions",
    "few_sample_model",
    "refine_mesh",
    "stored_state_mask",
]
