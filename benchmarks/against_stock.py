"""reprolab beside the stock loop. They take turns, so that the machine's load hits both alike."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import reprolab
from benchmarks.measuring import CHECKOUT, SPECS, report, run_study, seconds, watch
from benchmarks.stock import fastest
from reprolab.base.arrays import Array, relative_error

_TARGETS = {"square": (6, 10), "topology": (3, 5)}  # solve, corrected prediction
_PAPER_SOLVES = 5120  # for each example
_ROUNDS, _TURN = 12, 10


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
    stock = fastest(example, problem._model.layout, samples[:8])
    difference = max(relative_error(problem.solve(m), stock(m)) for m in samples[:20])
    report(f"{example}, difference from stock", difference, 1e-6, False, stock.solver)

    calls: dict[str, Callable[[Array], object]] = {
        "stock": stock,
        "solve": problem.solve,
        "corrected prediction": lambda m: problem.correct(m, surrogate(m)),
    }
    for call in calls.values():  # one-off work is not a query's
        call(samples[0])
    totals = dict.fromkeys([*calls, "batched prediction"], 0.0)
    for turn in np.split(samples, _ROUNDS):
        for name, call in calls.items():
            totals[name] += sum(seconds(call, m) for m in turn)
        totals["batched prediction"] += seconds(surrogate, samples) / _ROUNDS
    each = {name: 1000 * total / len(samples) for name, total in totals.items()}
    for name, target in zip(list(each)[1:], (*_TARGETS[example], 500), strict=True):
        detail = f"{each[name]:.3g} ms against {each['stock']:.3g} ms"
        report(f"{example}, stock over {name}", each["stock"] / each[name], target, True, detail)


def paper() -> None:
    if (CHECKOUT / "results" / "square").exists() or (CHECKOUT / "dvc.lock").exists():
        print("  skipped: this part needs a clone in which `dvc repro` has never run")
        return
    before = _stock_seconds()
    whole = watch(["dvc", "repro"], CHECKOUT)
    stock = (before + _stock_seconds()) / 2
    detail = f"{whole.seconds:.0f} s against {stock:.0f} s"
    report("dvc repro over the stock loop's 10,240 solves", whole.seconds / stock, 1, False, detail)
    report("its largest process, GB", whole.largest_process, 3, False)
    report("dvc repro with nothing to do, s", watch(["dvc", "repro"], CHECKOUT).seconds, 5, False)


def _stock_seconds() -> float:
    """Scaled up from 100 solves of each example."""
    total = 0.0
    for example in _TARGETS:
        problem = reprolab.load_problem(SPECS / f"{example}.yaml")
        samples = problem.sample(100)
        stock = fastest(example, problem._model.layout, samples[:8])
        total += _PAPER_SOLVES * float(np.mean([seconds(stock, m) for m in samples]))
    return total
