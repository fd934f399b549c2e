"""Measures the reduced corrector on the two specs that are shipped for it, on fresh samples.

Times are CPU milliseconds for each sample of a batch, and include the network or the search for the
nearest training solution, and every fallback. A state's error is the mean relative error of its
worst field, and a quantity's is the root mean square error over the root mean square value. Errors
are distances to the finite element solution. The corrector's constants were chosen on the stream
"user" with seed 77.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import reprolab
from benchmarks.measuring import SPECS, children_cpu_seconds, report, run_study
from reprolab.base.arrays import Array
from reprolab.errors import ignore_warnings
from reprolab.fem.results import stack_samples
from reprolab.fem.steady import SteadyModel
from reprolab.model.results import Correction
from reprolab.questions.accuracy.nearest import NearestSolution
from reprolab.study.loading import load_spec
from reprolab.study.models import model_for, predictor_for
from reprolab.study.plan import make_plans, trained_cases

SEED = 2027
TOLERANCE = 1e-4
WIDENING = 1.4  # of the random variables' distances from their centre, outside the training range


@dataclass(frozen=True)
class Counts:
    """How many samples time the reduced corrector, are solved for its errors, and time the rest."""

    timed: int
    solved: int
    controls: int
    batch: int  # the most samples in one call


def reduced_flow() -> None:
    _run("cavity-reduced", Counts(timed=512, solved=512, controls=64, batch=64))


def reduced_solid() -> None:
    _run("beam-reduced", Counts(timed=256, solved=64, controls=8, batch=256))


def _run(name: str, counts: Counts) -> None:
    with TemporaryDirectory() as folder:
        start = children_cpu_seconds()
        usage = run_study(Path(folder), name, until="report")
        detail = f"{children_cpu_seconds() - start:.0f} CPU s, {usage.all_processes_gb:.1f} GB"
        report("minutes on two workers", usage.seconds / 60, 10, False, detail)
        _measure(Path(folder, "results", name), counts)


def _measure(results: Path, counts: Counts) -> None:
    (plan,) = trained_cases(make_plans(load_spec(SPECS / f"{results.name}.yaml"), results))
    model, predictor, nearest = model_for(plan), predictor_for(plan), NearestSolution(plan)
    reduced = predictor.reduced_corrector_for(model)
    assert isinstance(model, SteadyModel)
    assert reduced is not None
    surrogate = reprolab.load_surrogate(results)
    m = model.prior.sample(SEED, "user", range(counts.timed))
    u, quantities = model.solve_with_quantities(m[: counts.solved])
    print(f"  {model.num_unknowns:,} unknowns{'':50}{'ms':>9}{'state':>9}{'worst':>9}", end="")
    print("".join(f"{name:>12}" for name in model.quantities))

    def measure(
        label: str, method: Callable[[Array], Array | Correction], count: int
    ) -> tuple[float, Array]:
        """Print a method's row, and return its time and the errors of its quantities."""
        nearest(m)  # reads the solutions from disk
        method(m[:8])  # compiles what it needs
        batches = np.split(m[:count], range(counts.batch, count, counts.batch))
        times: list[float] = []
        while len(times) < 5 and sum(times) < 10:
            seconds, results = 0.0, []
            for batch in batches:
                start = time.process_time()
                result = method(batch)
                seconds += time.process_time() - start
                results.append(_unpack(model, batch, result))
                del result  # as a loop over batches would, so that its memory is used again
            times.append(seconds)
        rows = slice(min(count, counts.solved))
        states, values, fell_back = map(np.concatenate, zip(*results, strict=True))
        states, values = states[rows], values[rows]
        label += f" ({fell_back.mean():.1%} fall back)" if len(fell_back) else ""
        state_errors = _state_errors(model, states, u[rows])
        errors = np.linalg.norm(values - quantities[rows], axis=0)
        errors /= np.linalg.norm(quantities[rows], axis=0)
        milliseconds = 1000 * float(np.median(times)) / count
        figures = f"{milliseconds:9.3g}{state_errors.mean():9.1e}{state_errors.max():9.1e}"
        print(f"    {label:63}{figures}" + "".join(f"{error:12.1e}" for error in errors))
        return milliseconds, errors

    def correct(m: Array, tolerance: float | None = None) -> Correction:
        return surrogate.correct(model.inputs.from_rows(m), tolerance=tolerance)

    def from_nearest(m: Array, tolerance: float | None = None) -> Array:
        return model.solve_from(m, nearest(m), tolerance)

    def reduced_from_nearest(m: Array) -> Correction:
        stacked: Correction = stack_samples(reduced.correct(m, nearest(m), extra_steps=True))
        return stacked

    many, few = counts.timed, counts.controls
    _, plain_errors = measure("plain prediction", predictor, many)
    measure("one Newton step", lambda m: model.newton_step(m, predictor(m)), few)
    corrected, errors = measure("reduced corrector", correct, many)
    to_tolerance, _ = measure("the same, to 1e-4", partial(correct, tolerance=TOLERANCE), many)
    solve, _ = measure("solve", model.solve, few)
    warm, _ = measure("solve from the nearest solution", from_nearest, few)
    loose, _ = measure("the same, to 1e-4", partial(from_nearest, tolerance=TOLERANCE), few)
    measure("reduced corrector from the nearest solution", reduced_from_nearest, few)

    best = min(solve, warm)
    report("plain over corrected error, worst quantity", min(plain_errors / errors), 30, True)
    report("speed over the faster solve", best / corrected, 20, True, "the aim is 50")
    report("the same, to 1e-4", best / to_tolerance, 5, True)
    print(f"  both to 1e-4: {loose / to_tolerance:.3g} times as fast")

    _print_estimates("inside the training range", model, correct(m[: counts.solved]), u)
    centre = model.transforms.invert(model.central_inputs[None])
    w = model.transforms.invert(m[: counts.solved // 2])
    far = model.transforms.apply(centre + WIDENING * (w - centre))
    with ignore_warnings():  # of the extrapolation
        solutions = model.solve_where_possible(far)
        is_solved = np.isfinite(solutions.u).all(axis=1)
        far, far_u = far[is_solved], solutions.u[is_solved]
        fixed = correct(far)
    _print_estimates(f"in a range {WIDENING} times as wide", model, fixed, far_u)
    plain = _state_errors(model, predictor(far), far_u)
    worse = np.sum(_state_errors(model, _states_of(fixed), far_u) > plain)
    print(f"    plain error {plain.mean():.1e}; made worse: {worse}; unsolved: {sum(~is_solved)}")


def _unpack(model: SteadyModel, m: Array, result: Array | Correction) -> tuple[Array, Array, Array]:
    """Return the states, the quantities, and for a correction which samples fell back."""
    if not isinstance(result, Correction):
        return result.copy(), model.quantities_at(m, result), np.zeros(0)
    values = np.column_stack([estimate.corrected for estimate in result.quantities.values()])
    return _states_of(result), values, result.method != "reduced"


def _states_of(correction: Correction) -> Array:
    fields = correction.u.values() if isinstance(correction.u, dict) else [correction.u]
    return np.hstack([field.reshape(len(field), -1) for field in fields])


def _state_errors(model: SteadyModel, states: Array, u: Array) -> Array:
    return np.array(list(map(model.norm("nodal").max_error, states, u)))


def _print_estimates(title: str, model: SteadyModel, fixed: Correction, u: Array) -> None:
    errors = _state_errors(model, _states_of(fixed), u)
    ratios = (fixed.error / errors)[fixed.method == "reduced"]
    print(
        f"  {title}: mean error {errors.mean():.1e}; {len(ratios)} of {len(u)} samples are "
        f"reduced. Of their estimates, {np.mean(np.abs(np.log2(ratios)) <= 1):.0%} are within a "
        f"factor of two, and all within {ratios.min():.2f} to {ratios.max():.2f} times the error"
    )
