"""Benchmarks of design: known topologies and shapes, and the cost of a search under uncertainty.

`risk` uses specs/heaters.yaml, which minimizes a conditional value at risk under a random field. It
compares our search, in which a network proposes the steps, with two baselines: the same search
without a network, and plain sample average approximation. A design x lies in the unit box. Its
*excess* is the relative amount by which its true objective lies above the true minimum.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measuring import SPECS, report, run_study
from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.questions.design.optimizers.methods import WARM_FIRST_STEP, minimize
from reprolab.questions.design.optimizers.points import DesignPoint
from reprolab.questions.design.optimizers.state import OptimizationEnded, OptimizationState
from reprolab.questions.design.optimizers.status import SearchStatus
from reprolab.questions.design.optimum.checkpoints import DesignEvaluator
from reprolab.questions.design.optimum.responses import ScenarioBatch
from reprolab.questions.design.optimum.sample_average import SampleAverage, WeightedScenarios
from reprolab.questions.design.optimum.scenarios import FRESH
from reprolab.questions.design.optimum.search import DesignSearchResult, candidate_results
from reprolab.questions.design.section import Design
from reprolab.spec.model import Spec
from reprolab.study.loading import load_spec

_SEEDS = range(11, 16)  # the spec and the search were developed with seeds 0 to 5
_NO_NETWORK = "network={kind: none}"
_BASELINE_SAMPLE_SIZES = (32, 128, 512, 1024, 2048, 4096, 8192, 16_384)
_REFERENCE_SEED = 99
_REFERENCE_SAMPLES = 65_536
_REFERENCE_TAIL_FRACTION = 0.08  # of the samples, which holds the worst 5% near the optimum
_HESSIAN_STEP = 1e-3  # for finite differences of the gradient


def topologies() -> None:
    """Compare three topology optimizations with their published objectives, where there are any."""
    targets = {"mbb": 1.01 * 233.6, "inverter": -0.9, "cantilever-3d": np.inf}
    seconds = {}
    for name, target in targets.items():
        with TemporaryDirectory() as folder:
            usage = run_study(Path(folder), name, until="report")
            arrays = Artifact(next(Path(folder).glob("results/*/designs/optimum-*"))).arrays()
        detail = f"status {arrays['best.status']}, {arrays['counts'][0]} solves, {usage}"
        report(f"{name}, objective", arrays["best.outputs"][0], target, False, detail)
        seconds[name] = usage.seconds
    report("cantilever-3d, seconds", seconds["cantilever-3d"], 600, False)


def optimal_shapes() -> None:
    """Compare two shape optimizations with their classical optima, in percent."""
    for name, exact, target in (("torsion", -np.pi / 8, 0.1), ("best-hole", 3, 3)):
        with TemporaryDirectory() as folder:
            usage = run_study(Path(folder), name, until="optimize", workers=1)
            arrays = Artifact(next(Path(folder).glob("results/*/designs/optimum-*"))).arrays()
        objective = arrays["best.outputs"][0]
        detail = (
            f"objective {objective:.6g}, status {arrays['best.status']}, {arrays['counts'][0]} "
            f"solves, gains {arrays['shape.gains']}, least size of a cell "
            f"{arrays['shape.size_ratio']:.2g}, {usage}"
        )
        report(f"{name}, error", 100 * abs(objective / exact - 1), target, False, detail)


def risk() -> None:
    """Count the solves that our search and both baselines need for an equally good design."""
    ratios = []
    with TemporaryDirectory() as name:
        folder = Path(name)
        searches = {seed: _search(folder, seed) for seed in _SEEDS}
        first_result, _ = searches[_SEEDS[0]]
        reference = _reference_objective(folder, first_result.state.best.x)
        for seed, (ours, training_solves) in searches.items():
            excess = reference.excess(ours.state.best.x)
            without_network, _ = _search(folder, seed, _NO_NETWORK)
            baseline_solves = _sample_average_solves(folder, seed, reference, excess)
            our_solves = ours.solves + training_solves
            ratios.append([baseline_solves / our_solves, without_network.solves / our_solves])
            print(
                f"  seed {seed}: {ours.solves:,} + {training_solves} solves leave an excess of "
                f"{excess:.1e}, for which sample averages need {baseline_solves:,}. With no "
                f"network, our search takes {without_network.solves:,} and leaves "
                f"{reference.excess(without_network.state.best.x):.1e}",
                flush=True,
            )
    over_baseline, over_no_network = np.median(ratios, axis=0)
    report(
        "times fewer solves than sample averages that are told when to stop",
        over_baseline,
        10,
        True,
    )
    report("times fewer solves than our search with no network", over_no_network, 10, True)


def risk_times() -> None:
    """Print the time and the memory of the whole study, with and without its network."""
    for settings in ((), (_NO_NETWORK,)):
        with TemporaryDirectory() as name:
            print(" ", settings, run_study(Path(name), "heaters", *settings, until="report"))


@dataclass(frozen=True)
class _ReferenceObjective:
    """A quadratic model of the objective on many independent samples, about its own minimum."""

    minimum: DesignPoint
    hessian: Array

    def excess(self, x: Array) -> float:
        step = x - self.minimum.x
        increase = (self.minimum.gradients[0] + self.hessian @ step / 2) @ step
        return float(increase / self.minimum.values[0])


def _prepare(folder: Path, seed: int, *settings: str) -> tuple[DesignEvaluator, Spec]:
    """Mesh the plate and train the network, if there is one."""
    study = load_spec(SPECS / "heaters.yaml", [f"data.seed={seed}", *settings])
    root = folder / f"{seed}-{len(settings)}"
    (plan,) = run_phases(study, root, ("data", "train"), Workers(1)).plans
    return DesignEvaluator(plan, None), plan.spec


def _search(folder: Path, seed: int, *settings: str) -> tuple[DesignSearchResult, int]:
    """Return the search's first result, and the number of training samples."""
    evaluator, spec = _prepare(folder, seed, *settings)
    return next(candidate_results(evaluator, spec.section(Design))), spec.data.samples


def _reference_objective(folder: Path, near_optimum: Array) -> _ReferenceObjective:
    evaluator, _ = _prepare(folder, _REFERENCE_SEED, _NO_NETWORK)
    variables = evaluator.responses.variables
    all_samples = ScenarioBatch(FRESH, np.arange(_REFERENCE_SAMPLES))
    order = evaluator.values(variables.raw_values(near_optimum), all_samples)[:, 0].argsort()
    # Samples far below the tail stay there as the design moves, so the median stands for them all.
    in_tail = int(_REFERENCE_TAIL_FRACTION * _REFERENCE_SAMPLES)
    numbers = np.append(order[_REFERENCE_SAMPLES // 2], np.sort(order[-in_tail:]))
    weights = np.append(1 - in_tail / _REFERENCE_SAMPLES, np.full(in_tail, 1 / _REFERENCE_SAMPLES))
    objective = SampleAverage(evaluator, WeightedScenarios(ScenarioBatch(FRESH, numbers), weights))

    state = OptimizationState(objective, variables.box, tolerance=1e-4, budget=60)
    minimize(state, near_optimum, WARM_FIRST_STEP)
    best = state.best
    steps = np.diag(np.where(best.x > 0.5, -_HESSIAN_STEP, _HESSIAN_STEP))  # into the box
    hessian = np.array(
        [(objective(best.x + step).gradients[0] - best.gradients[0]) / step.sum() for step in steps]
    )
    return _ReferenceObjective(best, (hessian + hessian.T) / 2)


def _sample_average_solves(
    folder: Path, seed: int, reference: _ReferenceObjective, target_excess: float
) -> int:
    """Return the solves that plain sample averages need for a design with this excess.

    The count favours the baseline. It is stopped at its first design that is good enough, and only
    the last sample size is counted, although that starts from the previous size's optimum.
    """
    evaluator, _ = _prepare(folder, seed, _NO_NETWORK)
    variables = evaluator.responses.variables
    x = variables.start
    has_reached_target = False

    def stop_at_target(objective: SampleAverage, x: Array) -> DesignPoint:
        nonlocal has_reached_target
        has_reached_target = reference.excess(x) <= target_excess
        if has_reached_target:
            raise OptimizationEnded(SearchStatus.CONVERGED)
        return objective(x)

    for count in _BASELINE_SAMPLE_SIZES:
        function = partial(stop_at_target, SampleAverage(evaluator, WeightedScenarios.first(count)))
        state = OptimizationState(function, variables.box, tolerance=1e-3, budget=40)
        minimize(state, x, WARM_FIRST_STEP)
        if has_reached_target:
            break
        x = state.best.x
    return count * len(state.history)
