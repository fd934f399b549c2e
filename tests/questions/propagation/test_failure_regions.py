"""Small probabilities of limit states with several failure regions, in closed form."""

import numpy as np
import pytest

from benchmarks.failure_regions import DEVELOPMENT, run_trial
from benchmarks.limit_states import LimitState, draw_limit_state


class Cubic:
    """The limit state of OpenTURNS issue 1540, whose two side lobes hold 11% of the probability."""

    dimensions, probability, gradients = 2, 3.8654e-4, LimitState.gradients

    def __call__(self, points):
        a, b = (points + 0.25).T
        return (a - b) ** 2 + 8 * (a + b - 4) ** 3 - 20


def test_side_lobes_are_covered():
    trials = [run_trial(Cubic(), seed) for seed in range(16)]
    assert sum(one.is_success for one in trials) >= 15
    assert max(one.half_width for one in trials) < 0.12  # the goal is 10% of the estimate
    assert np.mean([one.value for one in trials]) == pytest.approx(1, abs=0.025)


@pytest.mark.slow
def test_random_limit_states_are_covered():
    trials = [run_trial(draw_limit_state(DEVELOPMENT, number), number) for number in range(20)]
    assert sum(one.is_success for one in trials) >= 18
    assert all(abs(one.value - 1) < 2 * one.half_width < 0.24 for one in trials)


@pytest.mark.parametrize("number", range(4))
def test_the_familys_probabilities_agree_with_sampling_of_a_widened_normal(number):
    limit_state, scale = draw_limit_state(DEVELOPMENT, number), 1.8
    _, sizes, axes = np.linalg.svd(np.vstack([one.axes for one in limit_state.regions]), False)
    axes = axes[sizes > 1e-9]
    points = scale * np.random.default_rng(0).standard_normal((400_000, len(axes)))
    weights = scale ** len(axes) * np.exp(np.square(points).sum(axis=1) * (scale**-2 - 1) / 2)
    terms = weights * (limit_state(points @ axes) > 0) / limit_state.probability
    assert abs(terms.mean() - 1) < 4 * terms.std() / len(terms) ** 0.5 < 0.6
