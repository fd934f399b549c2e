"""Compare every kind of network on example 1 of Jha (2024), at an equal training time.

`specs/square-kinds.yaml` trains each kind on the same 256 samples, with three seeds. Its numbers of
steps are fixed, so that the errors can be repeated. They were chosen to take about 60 CPU seconds
each, including the bases and the Jacobians, and the table prints what they take on this machine.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import reprolab
from benchmarks.measuring import SPECS, run_study
from reprolab.base.arrays import Array
from reprolab.study.loading import load_spec
from reprolab.study.plan import make_plans, trained_cases

_SPEC = "square-kinds"
_TEST_SAMPLES = 256
_TIMED_PREDICTIONS = 31
_COLUMNS = (
    "Training, s",
    "Validation error, %",
    "Test error, %",
    "Corrected test error, %",
    "One prediction, ms",
)


def kinds() -> None:
    """Print each network's figures, and then their means and ranges over the seeds."""
    problem = reprolab.load_problem(SPECS / f"{_SPEC}.yaml")
    m = problem.sample(_TEST_SAMPLES)  # independent of the training and validation samples
    u = problem.solve(m)
    figures_by_kind = defaultdict(list)
    with TemporaryDirectory() as folder:
        run_study(Path(folder), _SPEC, until="train", workers=1)
        results = Path(folder, "results", _SPEC)
        for plan in trained_cases(make_plans(load_spec(SPECS / f"{_SPEC}.yaml"), results)):
            training = plan.network.metadata()
            surrogate = reprolab.load_surrogate(results, plan.number)
            predicted = surrogate(m)
            figures = (
                sum(training[key] for key in ("seconds", "basis_seconds", "jacobian_seconds")),
                100 * training["validation_error"],
                _percent_error(predicted, u),
                _percent_error(problem.correct(m, predicted).u, u),
                _median_milliseconds(surrogate, m[:_TIMED_PREDICTIONS]),
            )
            kind, seed = plan.labels["variant"], plan.spec.network.seed
            figures_by_kind[kind].append(figures)
            print(f"  seed {seed}, {kind}:", *(f"{x:.3g}" for x in figures), flush=True)

    print(f"\n| Network | {' | '.join(_COLUMNS)} |\n{'| --- ' * (1 + len(_COLUMNS))}|")
    for kind, rows in figures_by_kind.items():
        cells = [f"{x.mean():.3g} ({x.min():.3g} to {x.max():.3g})" for x in np.transpose(rows)]
        print(f"| {kind} | {' | '.join(cells)} |")


def _percent_error(values: Array, truth: Array) -> float:
    """Return the mean over the samples of the relative error in the nodal values."""
    errors = np.linalg.norm(values - truth, axis=1) / np.linalg.norm(truth, axis=1)
    return float(100 * errors.mean())


def _median_milliseconds(call: Callable[[Array], object], samples: Array) -> float:
    """Return the median CPU time of a call with one sample."""
    times = []
    for sample in samples:
        start = time.process_time()
        call(sample)
        times.append(time.process_time() - start)
    return float(1e3 * np.median(times))
