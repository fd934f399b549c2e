"""Delayed acceptance with a middle stage, whose chains must be right however bad that stage is."""

import numpy as np
import pytest
from closed_posteriors import ClosedFormTarget, cubic, softplus, true_means

from reprolab.questions.inference.chains import procedure
from reprolab.questions.inference.chains.diagnostics import mean_errors
from reprolab.questions.inference.chains.discrepancy import Discrepancy
from reprolab.questions.inference.chains.kernels import Screening

ROUGH = cubic(lambda z: 2.5 * np.sin(5 * z[1] + 3 * z[0]))  # a network with errors above the noise


class ScreenedTarget(ClosedFormTarget):
    def __init__(self, case, error, cost=0.02):
        super().__init__(case, seed=0)
        self.error, self.screen_cost = error, cost

    def screen(self, latent):
        return (self.case.residuals(latent.T) + self.error(latent.T)).T

    def sample(self, has_screen=True):
        criteria = procedure.StoppingCriteria(400, 1.02, 100_000)
        return procedure.sample_posterior(
            self._reset, self.cache, criteria, chains=16, sampler="delayed", has_screen=has_screen
        )


def assert_means_are_right(chains, case):
    values = chains.draws["kept"]
    errors = mean_errors(values)
    assert chains.converged
    assert (errors < 0.04).all()
    assert (np.abs(values.mean(axis=(0, 1)) - true_means(case)) < 4 * errors).all()


def test_a_good_screen_makes_nearly_every_solve_count():
    target = ScreenedTarget(ROUGH, lambda z: 0.5 + 0.02 * np.sin(9 * z[0]))
    chains = target.sample()
    assert_means_are_right(chains, ROUGH)
    assert chains.screened_proposals > 1
    assert chains.draws["chance"].mean() > 0.85 > 1.3 * target.sample(False).draws["chance"].mean()


def test_a_bad_screen_does_not_bias_the_posterior(monkeypatch):
    """The screen would shift a mean by 0.18, and is forced on the sampler."""
    no_error = Discrepancy.fit(np.zeros((0, 2)), np.zeros((1, 0)), np.zeros((1, 2)))

    def force_screening(runner, settings, acceptance, sampler):
        return procedure.replace(settings, screening=Screening(2, no_error)), acceptance

    monkeypatch.setattr(procedure, "add_screening", force_screening)
    case = cubic(lambda z: 0.2 * np.cos(3 * z[1]))
    chains = ScreenedTarget(case, lambda z: 0.8 * softplus(z[1])).sample()
    assert chains.screened_proposals == 2
    assert_means_are_right(chains, case)


@pytest.mark.parametrize(
    ("error", "cost"), [(lambda z: 0.0, 2), (lambda z: 20 * np.sin(40 * z[0]), 0.02)]
)
def test_an_expensive_or_useless_screen_is_not_used(error, cost):
    target = ScreenedTarget(ROUGH, error, cost)
    runner = procedure.ChainRunner(target._reset, target.cache)
    approximation = procedure.warm_up.fit_laplace_approximation(runner, chains=4)
    settings, acceptance = procedure.warm_up.warm_up_delayed_acceptance(
        runner, approximation, "delayed"
    )
    settings, _ = procedure.add_screening(runner, settings, acceptance, "delayed")
    assert settings.screening is None
