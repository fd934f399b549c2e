"""What Sobol indices and a posterior cost with no network, a network, and its reduced corrector.

Each public function is a part of `python -m benchmarks`. All methods have the same goal, and their
times are for one core and include all training. Solves on finer meshes are left out, because every
method needs the same ones. A part's `settings` override its spec, as for a trial on a small mesh.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.measuring import SPECS, report
from reprolab.base.arrays import Array
from reprolab.errors import ignore_warnings
from reprolab.model.interface import HasState
from reprolab.model.results import PartialSolutions
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.questions.inference import result as inference
from reprolab.questions.inference.section import Inference
from reprolab.questions.propagation import files
from reprolab.questions.propagation.procedure import propagate_model
from reprolab.questions.propagation.result import read_result
from reprolab.questions.propagation.section import Propagation
from reprolab.study.loading import load_spec
from reprolab.study.models import model_for, predictor_for
from reprolab.study.plan import Plan, TrainedCase
from reprolab.study.records.training_summary import offline_costs

_METHODS = {
    "reduced corrector": (),
    "plain network": ("network.reduced_corrector=false",),
    "no network": ("network={kind: none}",),
}
_INDICES = "propagation={sensitivity: 0.01, finer_solves: 0}"
_PLAIN_BUDGET = "propagation.max_solves=1500"  # if it ends the run, the time is a lower bound
_POSTERIOR = "inference={synthetic: {grid: [6, 6]}, relative_noise: 0.001, compare: false}"
# The chains stop at the least budget that a spec allows, and their cost is scaled to the goal.
_SHORT_CHAINS = "inference.chains=4", "inference.max_solves=1000"


def cavity_questions(*settings: str) -> None:
    """Estimate Sobol indices to ±0.01, and infer the inputs from the velocity at 36 points."""
    with TemporaryDirectory() as folder:
        run = partial(_run, "cavity-reduced", Path(folder), settings)
        _indices(run, ["reduced corrector", "plain network"])
        _posterior(run)


def beam_indices(*settings: str) -> None:
    """Estimate the beam's Sobol indices to ±0.01. The plain network would take too long."""
    with TemporaryDirectory() as folder:
        _indices(partial(_run, "beam-reduced", Path(folder), settings), ["reduced corrector"])


def _indices(run: Callable[..., Plan], methods: list[str]) -> None:
    """Run these methods, and bound the cost with no network from below.

    That method runs on the network's predictions in place of solves, which tells how many solves
    its indices need. Each is charged the time of a training solve, and the means are not charged.
    """
    seconds = {}
    for method in methods:
        budget = [_PLAIN_BUDGET] if method == "plain network" else []
        plan = run("propagate", _INDICES, *_METHODS[method], *budget)
        result = read_result(files.statistics(plan), plan.spec)
        assert result.sensitivity is not None
        assert result.sensitivity.reached or method == "plain network"
        seconds[method] = _training_seconds(plan) + result.seconds
        print(
            f"  {method}: {seconds[method]:.0f} s, of which {result.seconds:.1f} s after training; "
            f"{result.solves + (result.probes or 0):,} solves and "
            f"{result.corrected_predictions or 0:,.0f} corrected predictions; "
            f"its forecast: {result.without_network}"
            f"{'' if result.sensitivity.reached else '; short of the goal'}"
        )
    plan = run("train", _INDICES)
    assert isinstance(plan, TrainedCase)
    stand_in: Any = _PredictingModel(model_for(plan), predictor_for(plan))
    settings = plan.spec.section(Propagation)
    estimate = propagate_model(stand_in, settings, plan.spec.data.seed).sensitivity
    assert estimate is not None
    solve_seconds = np.median(plan.training.metadata_by_sample("seconds", plan.spec.data.samples))
    baseline = float(estimate.solves * solve_seconds)
    print(
        f"  no network: {baseline:.0f} s for {estimate.solves:,} solves of "
        f"{1000 * solve_seconds:.0f} ms{'' if estimate.reached else ', short of the goal'}"
    )
    report("time with no network over ours", baseline / seconds["reduced corrector"], 10, True)


def _posterior(run: Callable[..., Plan]) -> None:
    """Run short chains, and scale the time of their draws to the default effective sample size.

    The search for the modes and the warm-up are charged once. The goal for R-hat is left out.
    """
    seconds = {}
    for method, settings in _METHODS.items():
        plan = run("infer", _POSTERIOR, *_SHORT_CHAINS, *settings)
        result = inference.read_result(plan)
        exact, sampling, measured = result.exact, result.sampling, result.seconds["exact"]
        more_draws = plan.spec.section(Inference).effective_samples / exact.ess - 1
        solves = exact.solves + more_draws * sampling.sampling_solves
        seconds[method] = _training_seconds(plan) + measured * solves / exact.solves
        means = ", ".join(f"{each.mean:.4g} ± {each.mcse:.1g}" for each in result.inputs.values())
        print(
            f"  {method}: {seconds[method]:.0f} s and {solves:,.0f} solves, scaled from "
            f"{measured:.1f} s and {exact.solves:,} solves for {exact.ess:,.0f} effective samples; "
            f"R-hat {exact.r_hat:.3f}, {sampling.acceptance:.0%} accepted, "
            f"{sampling.screened_proposals or 0} screened per draw\n    means: {means}"
        )
    speedup = seconds["no network"] / seconds["reduced corrector"]
    report("time with no network over ours", speedup, 10, True)


def _run(spec: str, root: Path, common: tuple[str, ...], phase: str, *settings: str) -> Plan:
    """Answer one question in this process. Cases that share `root` share their network."""
    with ignore_warnings():
        study = load_spec(SPECS / f"{spec}.yaml", [*common, *settings])
        (plan,) = run_phases(study, root, ("data", "train", phase), Workers(1)).plans
    return plan


def _training_seconds(plan: Plan) -> float:
    return offline_costs(plan).offline_s if isinstance(plan, TrainedCase) else 0


class _PredictingModel:
    """A model whose solutions are a network's predictions."""

    def __init__(self, model: HasState, predict: Callable[[Array], Array]) -> None:
        self._model = model
        self._predict = predict

    def solve_where_possible(self, m: Array, with_quantities: bool = False) -> PartialSolutions:
        u = self._predict(m)
        return PartialSolutions(u, self._model.quantities_from_state(m, u), {})

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)
