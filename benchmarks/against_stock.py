"""reprolab beside the stock loop. They take turns, so that the machine's load hits both alike."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import reprolab
from benchmarks.measuring import CHECKOUT, SPECS, report, run_study, seconds, watch
from benchmarks.stock import fastest
from reprolab.base.arrays import Array, relative_error

# In the order of `_queries`. Those of single queries are what release 0.1 measured.
_TARGETS = {"square": (40, 70, 500, 9.7, 11.8), "topology": (25, 40, 500, 4, 5.3)}
_PAPER_SOLVES = 5120  # for each example
_ROUNDS, _TURN = 10, 64
_FEW = 6


def queries() -> None:
    for example in _TARGETS:
        with TemporaryDirectory() as folder:
            largest = ("sweep={}", "network.input_rank=100", "network.output_rank=50")
            run_study(Path(folder), example, *largest, until="train")
            _queries(example, Path(folder, "results", example))


def _queries(example: str, results: Path) -> None:
    surrogate = reprolab.load_surrogate(results)
    problem = surrogate.problem
    samples = problem.sample(_ROUNDS * _TURN)
    stock = fastest(example, problem._model, samples[:8])
    difference = max(relative_error(problem.solve(m), stock(m)) for m in samples[:8])
    report(f"{example}, difference from stock", difference, 1e-6, False, stock.solver)

    def corrected(m: Array) -> object:
        return problem.correct(m, surrogate(m))

    calls: dict[str, Callable[[Array], object]] = {
        "stock": lambda turn: [stock(m) for m in turn[:_FEW]],
        "solves in a batch": problem.solve,
        "corrected predictions in a batch": corrected,
        "plain predictions in a batch": surrogate,
        "single solves": lambda turn: [problem.solve(m) for m in turn[:_FEW]],
        "single corrected predictions": lambda turn: [corrected(m) for m in turn[:_FEW]],
    }
    for call in calls.values():  # one-off work is not a query's
        call(samples[:_TURN])
    turns = [
        [seconds(call, turn) for call in calls.values()] for turn in np.split(samples, _ROUNDS)
    ]
    slow, *each = 1000 * np.mean(turns, axis=0) / [_FEW, _TURN, _TURN, _TURN, _FEW, _FEW]
    for name, time, target in zip(list(calls)[1:], each, _TARGETS[example], strict=True):
        detail = f"{time:.3g} ms against {slow:.3g} ms"
        report(f"{example}, stock over {name}", slow / time, target, True, detail)


def paper() -> None:
    if (CHECKOUT / "results" / "square").exists() or (CHECKOUT / "dvc.lock").exists():
        print("  skipped: this part needs a clone in which `dvc repro` has never run")
        return
    before = _stock_seconds()
    whole = watch(["dvc", "repro"], CHECKOUT)
    stock = (before + _stock_seconds()) / 2
    detail = f"{whole.seconds:.0f} s against {stock:.0f} s"
    report(
        "dvc repro over the stock loop's 10,240 solves", whole.seconds / stock, 0.3, False, detail
    )
    report("its largest process, GB", whole.largest_process, 3, False)
    report("dvc repro with nothing to do, s", watch(["dvc", "repro"], CHECKOUT).seconds, 5, False)


def _stock_seconds() -> float:
    """Scaled up from 60 solves of each example."""
    total = 0.0
    for example in _TARGETS:
        problem = reprolab.load_problem(SPECS / f"{example}.yaml")
        samples = problem.sample(60)
        stock = fastest(example, problem._model, samples[:8])
        total += _PAPER_SOLVES * float(np.mean([seconds(stock, m) for m in samples]))
    return total
