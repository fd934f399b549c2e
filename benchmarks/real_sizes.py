"""3D solids and flows of 40,000 to a million unknowns, beside the best stock loop."""

import resource
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import reprolab
from benchmarks.measuring import SPECS, model_of, report, run_study, seconds
from benchmarks.problems import CAVITY, LINEAR_BEAM, RUBBER_BEAM, Spec, changed
from benchmarks.stock import StockLoop, fastest
from reprolab.base.arrays import Array, relative_error
from reprolab.fem import Model
from reprolab.fem.linear.multigrid import quick_coarse_products

_BATCH, _ROUNDS = 16, 2
_TOLERANCE = 1e-4


def solids() -> None:
    _against_stock("linear beam", LINEAR_BEAM, 5)
    _against_stock("linear beam", changed(LINEAR_BEAM, "inputs.E.std", 1), 1.5, ", std 1")
    _against_stock("neo-Hookean beam", RUBBER_BEAM, 8)


def flow() -> None:
    _against_stock("cavity", CAVITY, 4)


def _against_stock(example: str, spec: Spec, target: float, variant: str = "") -> None:
    model = model_of(spec)
    samples = model.prior.sample(0, "user", range(_ROUNDS * _BATCH))
    stock = fastest(example, model, samples[: 1 if example == "cavity" else 2])
    model.solve(samples[:_BATCH])  # its first batch takes its memory, which is one-off work
    turns = [
        [
            seconds(stock, turn[2]),
            seconds(model.solve, turn) / _BATCH,
            seconds(model.solve, turn[2:3]),
        ]
        for turn in np.split(samples, _ROUNDS)
    ]
    slow, batch, single = np.mean(turns, axis=0)
    detail = f"{batch:.3g} s, and {single:.3g} s alone, against {slow:.3g} s by {stock.solver}"
    name = f"{example}{variant}, {model.layout.states.size:,} unknowns, stock over ours"
    report(name, slow / batch, target, True, detail)
    if example == "linear beam":
        _beside_tuned(model, samples[1:3], batch)


def _beside_tuned(model: Model, samples: Array, ours: float) -> None:
    """The stock loop keeps PETSc's defaults. This one has the best option that we found."""
    with quick_coarse_products():
        slow = _second_solve(model, samples, [])
    print(f"    with our coarse products, stock takes {slow:.3g} s: {slow / ours:.3g} times ours")


def _second_solve(model: Model, samples: Array, solved: list[Array]) -> float:
    stock = StockLoop("linear beam", model, "CG and GAMG, one step")
    stock(samples[0])
    return seconds(lambda m: solved.append(stock(m)), samples[1])


def million() -> None:
    """Run it by itself: the peak of memory is that of the whole process."""
    model = model_of(changed(LINEAR_BEAM, "geometry.cells", [172, 43, 43]))
    samples = model.prior.sample(0, "user", range(2))
    first = seconds(model.solve, samples[:1])
    solved: list[Array] = []
    ours = seconds(lambda m: solved.extend(model.solve(m)), samples[1:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    report(f"{model.layout.states.size:,} unknowns, GB", peak, 8, False)
    slow = _second_solve(model, samples, solved)
    report("difference from stock", relative_error(*solved), 1e-8, False)
    detail = f"{ours:.3g} s against {slow:.3g} s; our first solve took {first:.3g} s"
    report("stock over ours", slow / ours, 1, True, detail)
    _beside_tuned(model, samples, ours)


def tolerance() -> None:
    """The shipped beam's whole study, and then what its network saves on the way to a tolerance."""
    with TemporaryDirectory() as folder:
        usage = run_study(Path(folder), "beam", until="report")
        report("the beam's study, s", usage.seconds, 600, False, f"{usage.all_processes:.1f} GB")
        surrogate = reprolab.load_surrogate(Path(folder, "results", "beam"))
    model, mean = (
        surrogate._predictor.model,
        surrogate(surrogate.problem.sample(256, 1)).mean(axis=0),
    )
    loose = model_of({"extends": str(SPECS / "beam.yaml"), "solver": {"tolerance": _TOLERANCE}})

    def corrected(guess: Callable[[Array], Array], m: Array) -> Array:
        return np.array([done.u for done in model.correct_to(m, guess(m), _TOLERANCE)])

    calls: dict[str, Callable[[Array], Array]] = {
        "solve": loose.solve,
        "prediction": partial(corrected, surrogate._predictor),
        "mean": partial(corrected, lambda m: np.tile(mean.ravel(), (len(m), 1))),
    }
    samples = model.prior.sample(0, "user", range(_ROUNDS * _BATCH))
    truth = model.solve(samples[:_BATCH])
    worst = {
        name: max(map(relative_error, call(samples[:_BATCH]), truth))
        for name, call in calls.items()
    }
    turns = [
        [seconds(call, turn) for call in calls.values()] for turn in np.split(samples, _ROUNDS)
    ]
    times = dict(zip(calls, np.mean(turns, axis=0) / _BATCH, strict=True))
    for name, time in times.items():
        print(f"    {name}: {time:.3g} s each, and a true error of at most {worst[name]:.1e}")
    control = f"from the mean: {times['solve'] / times['mean']:.3g}"
    report(
        "solve over corrected prediction", times["solve"] / times["prediction"], 3, True, control
    )
