"""Names the files in which the accuracy question stores its results.

The accuracy question is the analysis of a neural network's errors and of discretization errors. A
`Plan` is one case of a study (one combination of its settings, `spec`), and is a `TrainedCase` if
it trains a network. An `Artifact` is a file of arrays. `plan.file(folder, name, *keys)` puts a hash
of the keys into its name, so cases with equal keys share the file. The names and the keys are a
stored format, and must not change. The keys stand for these settings:

    problem_key              the mesh, the equations, the solver and the inputs' distributions
    samples_key              the same, and the seed
    training_key, test_key   the training samples, and the test samples
    source_key               the network, and its reduced corrector if it has one
    norm_key                 the norm in which errors are measured
    quantities_key           the quantities of interest, as pairs of a name and a definition
"""

from reprolab.base.artifact import Artifact
from reprolab.spec.checks.singular_peaks import peak_quantities
from reprolab.spec.sections.inputs import has_random_input
from reprolab.study.plan import SALT, Plan, TrainedCase

FOLDER = "evaluations"
_SALT = SALT["evaluate"], SALT["predict"]  # constants that the first release put into these hashes


def evaluation(plan: TrainedCase) -> Artifact:
    """Return the file of the network's errors on each test sample."""
    settings = plan.portable_spec["evaluation"]  # the portable spec holds the settings as JSON
    return plan.file(FOLDER, "network", _SALT, plan.source_key, plan.test_key, settings)


def controls(plan: TrainedCase) -> dict[str, Artifact]:
    """Return the files of the errors of a Newton step that starts without a network.

    The step starts from "zero", or from the "mean" of the training solutions.
    """
    return {
        "zero": plan.file(FOLDER, "zero", _SALT, plan.test_key, *plan.norm_key),
        "mean": plan.file(FOLDER, "mean", _SALT, plan.test_key, plan.training_key, *plan.norm_key),
    }


def nearest_control(plan: TrainedCase) -> Artifact:
    """Return the file of the errors of a Newton step from the nearest training solution."""
    keys = plan.test_key, plan.training_key, plan.quantities_key, *plan.norm_key
    return plan.file(FOLDER, "nearest", *keys)


def stored_nearest_control(plan: TrainedCase) -> Artifact | None:
    """Return that file if it exists. An evaluation from an earlier release is kept without it."""
    file = nearest_control(plan)
    return file if file.path.exists() else None


def spectrum(plan: TrainedCase) -> Artifact:
    """Return the file of the singular values of the training inputs and solutions."""
    return plan.file(FOLDER, "spectrum", _SALT, plan.training_key)


def is_one_solve(plan: Plan) -> bool:
    """Return whether no input of the PDE varies, so that the case has a single solution."""
    return not plan.spec.distributions


def solution(plan: Plan) -> Artifact | None:
    """Return the file of the case's single solution, or None if its inputs vary."""
    if not is_one_solve(plan):
        return None
    return plan.file(FOLDER, "solution", plan.problem_key, plan.quantities_key)


def stress_solution(plan: Plan) -> Artifact:
    """Return the file of the typical solution from which a solid's stresses are shown."""
    return plan.file(FOLDER, "solid", plan.samples_key, plan.quantities_key)


def peaks(plan: Plan) -> Artifact | None:
    """Return the file of the tests for singularities, or None if no quantity could be singular."""
    names = peak_quantities(plan.spec)  # point values and maxima that refinement may drive up
    quantities = [(name, settings) for name, settings in plan.quantities_key if name in names]
    return plan.file(FOLDER, "peaks", plan.samples_key, quantities) if quantities else None


def discretization_sample_count(plan: Plan) -> int:
    """Return the number of samples on which the discretization error is estimated."""
    requested = plan.spec.evaluation.mesh_error_samples
    if isinstance(plan, TrainedCase):
        return min(requested, plan.spec.data.test_rows)
    return requested if has_random_input(plan.spec.distributions) else min(requested, 1)


def discretization_errors(plan: Plan) -> Artifact | None:
    """Return the file of the discretization errors, or None if the spec turns them off."""
    count = discretization_sample_count(plan)
    if not count:
        return None
    name = "mesh" if isinstance(plan, TrainedCase) else "mesh-alone"  # "alone": with no network
    return plan.file(FOLDER, name, plan.samples_key, count, plan.quantities_key)


def stored_discretization_errors(plan: Plan) -> Artifact | None:
    """Return the file of the discretization errors if it exists. Release 0.1 did not write it."""
    file = discretization_errors(plan)
    return file if file and file.path.exists() else None
