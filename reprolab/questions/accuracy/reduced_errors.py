"""Measures the reduced corrector on test samples, from the network's prediction and without it.

The *reduced corrector* improves a guess by steps in a small basis, which evaluate only residuals.
A sample for which that is not enough *falls back* to a Newton step, and then to a solve. All errors
and times here include those fallbacks, as users get them. The control takes the same steps, and
more if it needs them, from the nearest training solution.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import ignore_warnings
from reprolab.model.finite_element import FiniteElementModel
from reprolab.model.reduced import ReducedCorrector
from reprolab.model.results import Correction
from reprolab.questions.accuracy.measuring import correct_where_possible
from reprolab.questions.accuracy.timing import BatchTimer
from reprolab.spec.sections.evaluation import Evaluation

METHODS = ("reduced", "newton", "solve")  # a sample's method is stored as its position here

type Guesses = Callable[[Array], Array]


class ReducedEvaluation:
    """Applies the reduced corrector to batches of test samples, and times it with `timer`."""

    def __init__(
        self,
        model: FiniteElementModel,
        corrector: ReducedCorrector,
        settings: Evaluation,
        predictor: Guesses,
        nearest: Guesses,
        timer: BatchTimer,
    ) -> None:
        self._model = model
        self._corrector = corrector
        self._settings = settings
        self._predictor = predictor
        self._nearest = nearest
        self._timer = timer
        self._is_warm = False

    def measure(self, stream: str, m: Array, u: Array) -> dict[str, list[Any]]:
        """Return a value for each sample, by names such as "reduced.errors"."""
        self._nearest(m)  # reads the solutions, which must not be timed
        if not self._is_warm:  # nor must compilation
            first = m[: self._model.batch_width]
            correct_where_possible(partial(self._correct, False, None), first)
            self._is_warm = True

        variants: dict[str, tuple[bool, float | None]] = {
            "reduced": (False, None),
            "nearest_reduced": (True, None),
        }
        if (tolerance := self._settings.tolerance) is not None:
            variants["tolerance_reduced"] = False, tolerance
            if stream == "test":  # only its time is reported
                variants["tolerance_nearest_reduced"] = True, tolerance

        columns: dict[str, list[Any]] = {}
        for name, (is_control, tolerance) in variants.items():
            correct = partial(correct_where_possible, partial(self._correct, is_control, tolerance))
            with ignore_warnings() if is_control else nullcontext():
                corrections = self._timer.run(name, correct, m) if stream == "test" else correct(m)
            for correction, solution in zip(corrections, u, strict=True):
                for measure, value in self._measure_sample(correction, solution).items():
                    columns.setdefault(f"{name}.{measure}", []).append(value)
        return columns

    def _correct(self, is_control: bool, tolerance: float | None, m: Array) -> list[Correction]:
        guesses = self._nearest(m) if is_control else self._predictor(m)
        return self._corrector.correct(
            m, guesses, tolerance, self._settings.norm, extra_steps=is_control
        )

    def _measure_sample(self, correction: Correction | None, u: Array) -> dict[str, Any]:
        """Return one sample's errors by state and its quantities, all infinite if it failed."""
        if correction is None:
            unknown = [np.inf] * len(self._model.states)
            return {
                "errors": unknown,
                "errors_of_variation": unknown,
                "estimate": np.inf,
                "method": METHODS.index("solve"),
                "quantities": [np.inf] * len(self._settings.quantities),
            }
        norm = self._model.norm(self._settings.norm)
        return {
            "errors": norm.errors(correction.u, u),
            "errors_of_variation": norm.errors_of_variation(correction.u, u),
            "estimate": correction.error,
            "method": METHODS.index(correction.method),
            "quantities": [each.corrected for each in correction.quantities.values()],
        }
