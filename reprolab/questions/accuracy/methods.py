"""Lists the methods that give a solution for new inputs, and finds what each must be compared with.

A *control* is a method that needs no network. A method with a network is compared with its
*baselines*, the controls that are at least as accurate or that meet `evaluation.tolerance`. Its
speed-up is over the fastest of them, and its break-even count is the number of queries from which
on it has taken less time than any of them, with the preparation counted on both sides. A control
that takes one Newton step need only be as accurate as one step from the prediction.
"""

from dataclasses import dataclass

from reprolab.base.arrays import Array
from reprolab.questions.accuracy.cost_result import QueryCosts
from reprolab.questions.accuracy.result import ROUND_OFF_PERCENT, NetworkErrors, SampleSetErrors
from reprolab.study.records.runs import Run
from reprolab.study.records.training_summary import OfflineCosts

# From any guess, the reduced steps end near the best fit in their basis, and a few fallbacks decide
# the mean error. So that control counts as accurate enough if its median error is within this
# factor of the reduced corrector's. It is a choice.
_REDUCED_TIE_FACTOR = 2
_ONE_STEP_CONTROLS = ("nearest_corrected", "mean_corrected")

# Each method in words, by the name that it has in tables/methods.csv and, if timed, in metrics.
LABELS = {
    "batched_prediction": "plain prediction",
    "corrected": "corrected prediction",
    "single_step": "single Newton step from the prediction",
    "reduced": "prediction with the reduced corrector",
    "tolerance_corrected": "prediction with Newton steps to the tolerance",
    "tolerance_reduced": "prediction with the reduced corrector, to the tolerance",
    "solve": "full solve",
    "nearest_solve": "solve from the nearest training solution",
    "nearest_guess": "nearest training solution",
    "nearest_corrected": "Newton step from the nearest training solution",
    "mean_corrected": "Newton step from the mean training solution",
    "nearest_reduced": "reduced corrector from the nearest training solution",
    "tolerance_solve": "solve to the tolerance",
    "tolerance_nearest": "solve from the nearest training solution, to the tolerance",
    "tolerance_nearest_reduced": (
        "reduced corrector from the nearest training solution, to the tolerance"
    ),
}


@dataclass(frozen=True)
class Method:
    """One way to get a solution, with its accuracy and its CPU times."""

    name: str
    uses_network: bool
    # The mean on the test samples, in percent. It is None if a tolerance ends the iteration.
    error: float | None
    milliseconds: float  # for each sample of a batch
    preparation_seconds: float

    @property
    def label(self) -> str:
        return LABELS[self.name]

    @property
    def is_to_tolerance(self) -> bool:
        """Whether it stops at `evaluation.tolerance`."""
        return self.name.startswith("tolerance_")


@dataclass(frozen=True)
class Methods:
    """The methods that were measured for one network. An earlier release measured fewer."""

    by_name: dict[str, Method]
    is_reduced_tied: bool  # whether the reduced corrector is about as accurate with no network

    @classmethod
    def of(cls, errors: SampleSetErrors, costs: QueryCosts, offline: OfflineCosts) -> "Methods":
        controls, reduced = errors.controls, errors.reduced
        data = offline.data_s
        network = offline.offline_s - (offline.reduced_s or 0)
        basis = data + (offline.reduced_without_network_s or 0)
        # For each: whether it uses the network, its error, and its preparation.
        properties: dict[str, tuple[bool, float | None, float]] = {
            "batched_prediction": (True, errors.nn_mean, network),
            "corrected": (True, errors.corrected_mean, network),
            "single_step": (True, errors.error_after_one_step, network),
            "reduced": (True, reduced.reduced_mean if reduced else None, offline.offline_s),
            "tolerance_corrected": (True, None, network),
            "tolerance_reduced": (True, None, offline.offline_s),
            "solve": (False, None, 0),
            "nearest_solve": (False, None, data),
            "nearest_guess": (False, controls.nearest_guess_mean, data),
            "nearest_corrected": (False, controls.nearest_corrected_mean, data),
            "mean_corrected": (False, controls.mean_corrected_mean, data),
            "nearest_reduced": (False, reduced.nearest_reduced_mean if reduced else None, basis),
            "tolerance_solve": (False, None, 0),
            "tolerance_nearest": (False, None, data),
            "tolerance_nearest_reduced": (False, None, basis),
        }
        times = with_step_controls(costs.milliseconds)
        return cls(
            {
                name: Method(name, uses_network, error, times[name], preparation)
                for name, (uses_network, error, preparation) in properties.items()
                if name in times
            },
            reduced is not None
            and reduced.nearest_reduced_median <= _REDUCED_TIE_FACTOR * reduced.reduced_median,
        )

    def baselines(self, method: Method) -> list[Method]:
        """Return the controls that could take the place of this method."""

        def is_accurate_enough(control: Method) -> bool:
            if control.error is None or method.error is None:
                return control.error is None
            if (control.name, method.name) == (
                "nearest_reduced",
                "reduced",
            ) and self.is_reduced_tied:
                return True
            error = method.error
            if method.name == "corrected" and control.name in _ONE_STEP_CONTROLS:
                error = self.by_name.get("single_step", method).error or 0
            return control.error <= max(error, ROUND_OFF_PERCENT)

        controls = (each for each in self.by_name.values() if not each.uses_network)
        return list(filter(is_accurate_enough, controls))

    def fastest_baseline(self, method: Method) -> Method:
        return min(self.baselines(method), key=lambda control: control.milliseconds)

    def speed_up(self, method: Method) -> float:
        # A clock may read zero.
        return self.fastest_baseline(method).milliseconds / max(method.milliseconds, 1e-9)

    @property
    def break_even_stages(self) -> dict[str, Method]:
        """The methods that have a break-even count, by the last word of that count's metric.

        "tolerance" is what `surrogate.correct` does when it is given one.
        """
        names = {
            "prediction": "batched_prediction",
            "corrected": "corrected",
            "reduced": "reduced",
            "tolerance": "tolerance_reduced"
            if "reduced" in self.by_name
            else "tolerance_corrected",
        }
        return {stage: self.by_name[name] for stage, name in names.items() if name in self.by_name}


def methods_of(run: Run, network: NetworkErrors) -> Methods:
    """Return the methods of a finished case that has a network."""
    assert run.training is not None
    return Methods.of(network.test, network.costs, run.training.costs)


def with_step_controls[T: (float, Array)](times: dict[str, T]) -> dict[str, T]:
    """Add the times of the methods that take exactly one Newton step."""
    if "nearest_guess" not in times:
        return times
    if "newton_step" in times:  # which includes the search for its guess
        step = times["newton_step"] - times["nearest_guess"]
        times = times | {"single_step": step + times["batched_prediction"]}
    else:
        step = times["corrected"] - times["batched_prediction"]
    return times | {"mean_corrected": step, "nearest_corrected": step + times["nearest_guess"]}
