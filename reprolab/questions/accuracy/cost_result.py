"""The times of a network's queries and of its controls. `methods.py` describes each.

Each field becomes an MLflow metric, with the prefix "cost_". So these names are a stored format.
"""

from dataclasses import dataclass

from reprolab.study.records.results import Result


@dataclass(frozen=True)
class QueryCosts(Result):
    """CPU times per sample, and the numbers of queries that repay the data and the training.

    A break-even is how many queries it takes until a method has used less time than any that needs
    no network and is as accurate. `low` and `high` are the ends of its 95% interval. A field is
    None if it does not apply, or if an earlier release made the timings.
    """

    solve_ms: float
    prediction_ms: float  # for a single sample. The other times are for batches
    batched_prediction_ms: float
    corrected_ms: float
    break_even_prediction: float
    break_even_corrected: float
    break_even_prediction_low: float | None = None
    break_even_prediction_high: float | None = None
    break_even_corrected_low: float | None = None
    break_even_corrected_high: float | None = None
    nearest_guess_ms: float | None = None
    nearest_solve_ms: float | None = None
    newton_step_ms: float | None = None  # only if the corrector went on beyond one step
    # With `network.reduced_corrector`.
    reduced_ms: float | None = None
    nearest_reduced_ms: float | None = None
    break_even_reduced: float | None = None
    break_even_reduced_low: float | None = None
    break_even_reduced_high: float | None = None
    # With `evaluation.tolerance`.
    tolerance_solve_ms: float | None = None
    tolerance_nearest_ms: float | None = None
    tolerance_corrected_ms: float | None = None
    tolerance_reduced_ms: float | None = None
    tolerance_nearest_reduced_ms: float | None = None
    break_even_tolerance: float | None = None
    break_even_tolerance_low: float | None = None
    break_even_tolerance_high: float | None = None

    @property
    def milliseconds(self) -> dict[str, float]:
        """The times that were measured, by the method's name."""
        return {
            name.removesuffix("_ms"): value
            for name, value in self.as_row().items()
            if name.endswith("_ms") and value is not None
        }

    def break_even(self, stage: str) -> tuple[float, float | None, float | None]:
        """Return the count of a stage such as "corrected", and the ends of its interval."""
        name = f"break_even_{stage}"
        return getattr(self, name), getattr(self, f"{name}_low"), getattr(self, f"{name}_high")
