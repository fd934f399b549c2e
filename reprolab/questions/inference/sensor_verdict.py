"""What a study's summary and warnings say of the discretization error at the sensors.

A posterior is biased if the finite element solution's error at the observed points is not small
compared with the noise. `SensorErrors` holds the `error` and the `noise` at the worst sensor, and
the `shift` by which all errors move the posterior, in its standard deviations. With time steps, the
error has the parts `mesh_error` and `time_error`.

An `Answer` is the MLflow run of one case of a study: its `result`, its settings as `params`, and
its textual results as `notes`.
"""

from reprolab.questions.inference.result import InferenceResult, SensorErrors
from reprolab.study.records.runs import Answer

COLUMN_NOTE = "worst_column"  # names what the worst sensor measures, such as `velocity_0`
SKIPPED_NOTE = "no_sensor_errors"  # says why the errors were not estimated
# These two exist only if the shape varies. The second is a warning, or empty.
ATTACHED_NOTE = "attached_sensors"  # says which sensors move with a surface
NEAR_MISS_NOTE = "nearly_attached_sensors"
SHAPE_NOTES = ATTACHED_NOTE, NEAR_MISS_NOTE
# A bias of a third of the noise adds about a tenth to the mean squared residual.
_MAX_ERROR_OVER_NOISE = 1 / 3
# In the posterior's standard deviations. Such a shift lowers a 95% interval's coverage to 92%.
_MAX_SHIFT = 0.5
# If both the error over the noise and the shift are smaller, they may be round-off, and are not
# quoted. The value is a choice.
_MIN_QUOTED = 0.01


def warning(run: Answer[InferenceResult]) -> str | None:
    """Return the warning for an error that is large or unknown, if there is one.

    Synthetic observations come from the same discretization, so they never get it.
    """
    if is_synthetic(run):
        return None
    if cause := run.notes.get(SKIPPED_NOTE):
        return (
            f"the discretization error at the sensors is unknown ({cause}), and the posterior "
            "does not include it. Compare the posteriors on two meshes."
        )
    errors = run.result.discretization
    if errors is None or _is_small(errors):
        return None
    advice = "Refine the mesh, or raise problem.degree."
    if errors.time_error is not None and errors.time_error > (errors.mesh_error or 0):
        # The two parts may cancel, so either one can exceed the error that is quoted.
        advice = "The time step causes more error than the mesh does, so raise time.steps."
    return (
        f"the posterior may be biased, by up to {errors.shift:.2g} of its standard deviations: "
        f"{_comparison_with_noise(run, errors)}. The reported standard deviations do not include "
        f"this bias. {advice}"
    )


def remark(run: Answer[InferenceResult]) -> str:
    """Return what the summary says of the discretization error."""
    errors = run.result.discretization
    if errors is None:
        return "The posterior holds for this mesh, whose discretization error was not estimated."
    if warning(run):
        return "The posterior holds only for this discretization, whose error may bias it."
    if max(errors.error / errors.noise, errors.shift) < _MIN_QUOTED:
        return (
            "The discretization is fine enough for these observations: its error at the sensors "
            f"is under {_MIN_QUOTED:.0%} of the noise."
        )
    comparison = _comparison_with_noise(run, errors)
    shift = f"the posterior by up to {errors.shift:.2g} of its standard deviations"
    if _is_small(errors):
        return (
            f"The discretization is fine enough for these observations: {comparison}. That moves "
            f"{shift}."
        )
    return (
        "Synthetic observations share the model's discretization, but real ones would need a "
        f"finer one: {comparison}. That would move {shift}."
    )


def is_synthetic(run: Answer[InferenceResult]) -> bool:
    """Return whether the observations were simulated, and not read from the user's file."""
    return "inference.observations" not in run.params


def _is_small(errors: SensorErrors) -> bool:
    return errors.error <= _MAX_ERROR_OVER_NOISE * errors.noise and errors.shift <= _MAX_SHIFT


def _comparison_with_noise(run: Answer[InferenceResult], errors: SensorErrors) -> str:
    return (
        f"the discretization error of {run.notes[COLUMN_NOTE]} at the sensors reaches "
        f"{errors.error:.2g} where the noise is {errors.noise:.2g}"
    )
