"""The MCMC samplers on closed-form posteriors: calibrated errors, warnings, and resuming.

The sampler "gradients" is Hamiltonian Monte Carlo. "delayed" is delayed acceptance of a network's
proposals, with occasional exact trajectories that check the network. "auto" tries "delayed" first.
A z-score is the error of a posterior mean, divided by its reported Monte Carlo standard error.

As a script, it prints the z-scores over many seeds:

    python tests/questions/inference/test_chains.py SAMPLER SEEDS [CASE ...]
"""

import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from closed_posteriors import CASES, Case, ClosedFormTarget, true_means

from reprolab.questions.inference.chains import runner
from reprolab.questions.inference.chains.diagnostics import mean_errors
from reprolab.questions.inference.chains.discrepancy import Discrepancy
from reprolab.questions.inference.chains.hamiltonian import HmcTuning
from reprolab.questions.inference.chains.kernels import KernelSettings
from reprolab.questions.inference.chains.segments import Segment
from reprolab.questions.inference.posterior_warnings import posterior_warnings
from reprolab.questions.inference.result import InferenceResult, SamplingStatistics
from reprolab.questions.inference.summary import sampling_metrics

# Its Laplace approximation is exact, so every warm-up ends at the same, largest step size.
LINEAR = Case(2, lambda z: z, lambda z: np.array([z[0] + z[1] - 1, z[1]]) / 0.2, lambda z: 0 * z)


def z_scores(case, chains):
    values, _ = chains.traced_moments
    return (values.mean(axis=(0, 1)) - true_means(case)) / mean_errors(values)


def warnings_of(chains):
    """Return the warnings that a study would give for these chains, as one string."""
    exact = SimpleNamespace(
        ess=chains.diagnostics.min_ess,
        r_hat=chains.diagnostics.max_r_hat,
        converged=chains.converged,
    )
    sampling = SamplingStatistics.from_metrics(sampling_metrics(chains, observations=2))
    return " ".join(posterior_warnings(InferenceResult({}, {}, {}, sampling, exact, laplace=None)))


def counted_costs(chains):
    return {name: cost for name, cost in chains.total_costs.items() if name != "seconds"}


@pytest.mark.slow
def test_standard_errors_are_calibrated_when_the_network_rules_out_a_tail():
    case = CASES["rod, wall"]
    runs = [ClosedFormTarget(case, seed).sample("delayed", budget=8000) for seed in range(5)]
    scores = np.array([z_scores(case, chains) for chains in runs])
    assert np.sqrt(np.mean(scores**2)) < 2
    assert (np.abs(scores.mean(axis=0)) < 2).all()
    assert all(map(warnings_of, runs))
    # A warm-up that enters the tail widens the model of the network's error. Nothing is then ruled
    # out, and most proposals are rejected. Which seeds do so depends on the processor's round-off.
    misled = [chains for chains in runs if chains.draws["chance"].mean() > 0.5]
    assert len(misled) >= 3
    assert all("the network all but rules out" in warnings_of(chains) for chains in misled)


def test_auto_falls_back_to_gradients_when_the_network_misleads():
    target = ClosedFormTarget(CASES["rod, untrained"], seed=0)
    assert not target.sample("auto", budget=10_000).delayed
    assert any(name.startswith("auto-draws") for name in target.cache.names)


def test_exact_trajectories_become_rare_for_a_good_network():
    case = CASES["cubic, good"]
    chains = ClosedFormTarget(case, seed=0).sample("auto")
    assert chains.delayed and not warnings_of(chains)
    had_trajectory = np.isfinite(chains.draws["jump"])
    assert had_trajectory[:, :100].mean() == 0.25
    assert 0 < had_trajectory[:, 100:].mean() < 0.06
    assert np.abs(z_scores(case, chains)).max() < 4


def test_exact_trajectories_that_cannot_move_are_reported():
    class FailingGradients(ClosedFormTarget):
        """Gradients fail once the network's error has been measured, before any chain moves."""

        def gradients(self, latent):
            residuals, states, gradients = super().gradients(latent)
            return residuals, states, gradients * (np.nan if "errors" in self.cache.names else 1)

    chains = FailingGradients(LINEAR, seed=0).sample("delayed", budget=1000, chains=4)
    assert "finite element gradients barely move" in warnings_of(chains)
    assert np.abs(z_scores(LINEAR, chains)).max() < 4


@pytest.mark.parametrize(
    ("sampler", "earlier_runs"),
    [
        ("gradients", [{"budget": 1000}, {"budget": 2500, "effective_samples": 50}]),
        ("auto", [{"sampler": "gradients", "budget": 1000}, {"budget": 1000}]),
    ],
)
def test_draws_and_costs_do_not_depend_on_what_is_cached(sampler, earlier_runs):
    settings = {"sampler": sampler, "chains": 4}
    target = ClosedFormTarget(LINEAR, seed=0)
    for changes in earlier_runs:
        target.sample(**settings | changes)
    for name in target.cache.names[-3::2]:  # as after an interruption
        target.cache.discard(name)
    resumed = target.sample(**settings)
    fresh = ClosedFormTarget(LINEAR, seed=0).sample(**settings)
    assert np.array_equal(resumed.draws["kept"], fresh.draws["kept"])
    assert counted_costs(resumed) == counted_costs(fresh)


def test_asking_for_more_samples_computes_only_the_new_draws():
    target = ClosedFormTarget(LINEAR, seed=0)
    short = target.sample("gradients", chains=4).draws["kept"]
    cached = set(target.cache.names)
    long = target.sample("gradients", 2000, budget=200_000, chains=4).draws["kept"]
    assert np.array_equal(long[:, : short.shape[1]], short)
    new_results = [target.cache.arrays(name) for name in set(target.cache.names) - cached]
    new_draws = sum(arrays["kept"].shape[1] for arrays in new_results if "kept" in arrays)
    assert 0 < new_draws == long.shape[1] - short.shape[1]


def test_a_segment_has_the_file_name_that_earlier_releases_gave_it():
    tuning = HmcTuning(np.zeros(2), np.eye(2), np.eye(2), 0.25, 1.5, 32)
    discrepancy = Discrepancy(np.zeros(3), np.ones((2, 3)), np.eye(3), np.ones(3))
    settings = KernelSettings(tuning, discrepancy, replace(tuning, step_size=0.125), 4)
    segment = Segment("auto-0", settings, np.ones((4, 2)), 100, adapts=False, keeps_latent=True)
    assert segment.cache_name == "auto-0-64c92da66b5e441d"


def print_calibration(sampler, seeds, name):
    case = CASES[name]
    runs = [ClosedFormTarget(case, seed).sample(sampler, budget=40_000) for seed in range(seeds)]
    scores = np.array([z_scores(case, chains) for chains in runs])
    warned = np.array([bool(warnings_of(chains)) for chains in runs])
    costs = [chains.sampling_costs["solves"] / chains.diagnostics.min_ess for chains in runs]
    print(f"{name}: {np.median(costs):.1f} solves per effective sample")
    for title, group in (("without a warning", scores[~warned]), ("with one", scores[warned])):
        if len(group):
            worst_rms = np.sqrt(np.mean(group**2, axis=0)).max()
            largest = np.abs(group).max()
            print(f"  {len(group)} {title}: rms {worst_rms:.2f}, largest {largest:.1f}", flush=True)


if __name__ == "__main__":
    runner.MIN_CHAINS_FOR_LARGE_SEGMENTS = 8  # running all chains as one batch halves the time
    for case_name in sys.argv[3:] or CASES:
        print_calibration(sys.argv[1], int(sys.argv[2]), case_name)
