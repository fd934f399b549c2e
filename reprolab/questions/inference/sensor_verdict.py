"""What the verdict says of the discretization error at the sensors."""

from reprolab.questions.inference.result import Inferred, SensorErrors
from reprolab.study.runs import Answer

COLUMN_NOTE = "worst_column"  # names the observed column whose error is largest beside its noise
SKIPPED_NOTE = "no_sensor_errors"  # says why the errors were not estimated
# A bias of a third of the noise adds a tenth to the mean squared residual.
_MAX_ERROR_OVER_NOISE = 1 / 3
# In standard deviations. Such a shift lowers the coverage of a 95% interval to 92%.
_MAX_SHIFT = 0.5
_NEGLIGIBLE = 0.01  # of either measure; smaller values are mostly round-off and are not quoted


def warning(run: Answer[Inferred]) -> str | None:
    """Synthetic observations come from the same mesh, so they get no warning."""
    if _is_synthetic(run):
        return None
    if cause := run.notes.get(SKIPPED_NOTE):
        return (
            f"the discretization error at the sensors is unknown ({cause}), and the posterior "
            "leaves it out. Compare the posteriors of two meshes."
        )
    if (errors := run.result.discretization) is None or _is_small(errors):
        return None
    cure = "Refine the mesh, or raise problem.degree."
    if errors.time_error is not None and errors.time_error > (errors.mesh_error or 0):
        cure = f"The time step's error is {errors.time_error:.2g} there: raise time.steps."
    return (
        f"the posterior may be biased: {_comparison(run, errors)}. The standard deviations that "
        f"are reported leave that out. {cure}"
    )


def remark(run: Answer[Inferred]) -> str | None:
    """Return the verdict's sentence for an error that needs no warning."""
    if (errors := run.result.discretization) is None or warning(run):
        return None
    if _is_small(errors):
        return f"The discretization suits these observations: {_comparison(run, errors)}."
    return (
        "Synthetic observations share the model's discretization, but real ones would need a "
        f"finer one: {_comparison(run, errors)}."
    )


def _is_synthetic(run: Answer[Inferred]) -> bool:
    return "inference.observations" not in run.params


def _is_small(errors: SensorErrors) -> bool:
    return errors.error <= _MAX_ERROR_OVER_NOISE * errors.noise and errors.shift <= _MAX_SHIFT


def _comparison(run: Answer[Inferred], errors: SensorErrors) -> str:
    if max(errors.error / errors.noise, errors.shift) < _NEGLIGIBLE:
        return f"the discretization error at the sensors is under {_NEGLIGIBLE:.0%} of the noise"
    return (
        f"the discretization error at the sensors reaches {errors.error:.2g} where the noise is "
        f"{errors.noise:.2g}, both in the unit of {run.notes[COLUMN_NOTE]}, and it moves the "
        f"posterior by up to {errors.shift:.2g} standard deviations"
    )
