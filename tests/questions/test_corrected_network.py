"""Statistics with a reduced corrector, which must be exact however bad that corrector is.

NumPy functions with known statistics stand in for the PDE, the network and the corrector.
"""

from dataclasses import astuple, replace
from types import SimpleNamespace

import numpy as np
import pytest
from coverage_checks import nearly_covers

from reprolab.errors import InputError
from reprolab.inputs.prior import Prior
from reprolab.model.function import function_model
from reprolab.questions.corrected_network import CorrectedNetwork
from reprolab.questions.propagation.problem import PropagationProblem, Switches
from reprolab.questions.propagation.procedure import propagate
from reprolab.questions.propagation.sample_cache import SampleCache
from reprolab.questions.propagation.sampler import Sampler, calibrate
from reprolab.questions.propagation.section import Propagation

UNIT = {"kind": "uniform", "low": 0, "high": 1}
PRIOR = Prior.of_scalars(dict.fromkeys("abc", UNIT))
# y = a + 2 b + 3 (a - 1/2) c has the variances 25/48, 1/3 and 0, and 1/16 from a with c.
MEAN = 1.5
INDICES = np.array([25, 16, 0, 28, 16, 3]) / 44


def exact(m):
    a, b, c = m.T
    return (a + 2 * b + 3 * (a - 0.5) * c)[:, None]


def noise(m, frequency):
    """Return a fixed function of unit variance, too rough for quasi-Monte Carlo to gain on."""
    return 2**0.5 * np.sin(frequency * m @ [[1.0], [1.7], [2.9]])


def predict(m, w=None):
    return exact(m) + 0.05 + 0.1 * noise(m, 1e4)


# Each maps m to the error of the corrector's states, and to whether it accepts them.
CORRECTORS = {
    "good": lambda m: (0.003 + 0.002 * noise(m, 3e4), True),
    "biased": lambda m: (0.5 * exact(m) + 0.01 * m[:, 2:], True),
    "useless": lambda m: (noise(m, 3e4), True),
    "knows its failures": lambda m: (50.0 * (m[:, :1] > 0.95), m[:, 0] <= 0.95),
    "rarely wrong": lambda m: (5.0 * (noise(m, 3e4) > 1.41417), True),  # on 0.25% of the samples
}


class Corrector:
    def __init__(self, flaw, truth=exact, cost=50):
        self.flaw, self.truth, self.cost = flaw, truth, cost

    def improve(self, m, guesses):
        error, accepted = self.flaw(m)
        u = self.truth(m) + error
        return SimpleNamespace(u=u, quantities=u, accepted=np.broadcast_to(accepted, len(m)))


def estimates_with(name, seed=0, **settings):
    model = function_model(
        lambda a, b, c: {"y": exact(np.column_stack([a, b, c]))[:, 0]}, PRIOR, solve_cost=2000
    )
    network = SimpleNamespace(
        predict=predict, has_both_bases=False, output_mean=np.zeros(1), output_scales=np.ones(1)
    )
    corrected = CorrectedNetwork(model, predict, Corrector(CORRECTORS[name])) if name else None
    problem = replace(
        PropagationProblem.from_model(
            model, Propagation(finer_solves=0, cost_ratio=100, **settings)
        ),
        quantities={"y": Switches(may_switch=False, switches_on_state=False)},
        has_network=True,
        has_reduced_corrector=bool(name),
    )
    calibration = calibrate(model, network, seed)
    cache = SampleCache.in_memory(Sampler(model, network, seed, calibration, corrected))
    return propagate(cache, problem, calibration)


@pytest.mark.parametrize("name", CORRECTORS)
def test_a_mean_is_right_whatever_the_corrector(name):
    estimates = estimates_with(name, relative_error=0.003)
    assert nearly_covers(*astuple(estimates.quantities["y"].mean()), MEAN, max_width=0.0061)
    assert estimates.means.middle_kind == (None if name == "useless" else "reduced")
    if name in ("good", "biased", "knows its failures"):
        assert estimates.solves == 128 <= estimates_with(None, relative_error=0.003).solves / 4


@pytest.mark.parametrize("name", ["good", "biased", "useless", "knows its failures"])
def test_sobol_indices_are_right_whatever_the_corrector(name):
    sensitivity = estimates_with(name, relative_error=0.1, sensitivity=0.02).sensitivity
    for index, value in zip(sensitivity.indices["y"], INDICES, strict=True):
        assert abs(index.value - value) <= 2 * index.half_width <= 0.04
    assert bool(sensitivity.corrected_predictions) == (name != "useless")
    assert (sensitivity.solves == 64 * 5) == (name != "useless")  # the first round is enough


def test_the_corrector_is_no_level_if_the_network_meets_the_goals_alone():
    estimates = estimates_with("good", relative_error=0.1, sensitivity=0.3)
    assert estimates.means.middle_kind is None
    assert not estimates.sensitivity.corrected_predictions


@pytest.mark.slow
def test_intervals_cover_although_the_solves_seldom_meet_the_errors_of_the_corrector():
    means, indices = [], []
    for seed in range(16):
        estimates = estimates_with("rarely wrong", seed, relative_error=0.004, sensitivity=0.02)
        mean = estimates.quantities["y"].mean()
        means.append(mean.low <= MEAN <= mean.high)
        assert estimates.means.reached
        assert estimates.sensitivity.reached
        for index, value in zip(estimates.sensitivity.indices["y"], INDICES, strict=True):
            indices.append(abs(index.value - value) <= index.half_width)
    assert sum(means) >= 13  # a correct interval fails this once in 140 times
    assert np.mean(indices) >= 0.88


def test_samples_that_the_network_or_the_corrector_cannot_take_are_solved():
    def refuse_large_b(m):
        if (m[:, 1] > 0.9).any():
            raise InputError("no w gives this m")
        return predict(m)

    model = function_model(lambda a, b, c: {"y": exact(np.column_stack([a, b, c]))[:, 0]}, PRIOR)
    corrector = Corrector(lambda m: (1.0, m[:, 0] < 0.9))
    corrected = CorrectedNetwork(model, refuse_large_b, corrector)
    m = np.array([[0.5, 0.5, 0.5], [0.95, 0.5, 0.5], [0.5, 0.95, 0.5], [np.nan, 0.5, 0.5]])
    u, quantities, is_solved = corrected.approximate(m)
    assert is_solved.tolist() == [False, True, True, False]
    assert u == pytest.approx(exact(m) + np.eye(4, 1), nan_ok=True)
    assert quantities == pytest.approx(u, nan_ok=True)
    assert corrected.solve_cost == pytest.approx(50 + 0.19 * model.solve_cost, rel=0.3)
