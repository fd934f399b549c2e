"""What is said of an optimum, and of a search that found none."""

import json
import math
from collections.abc import Iterator

from reprolab.base.text import percent
from reprolab.questions.design.goal import Constraint, Goal
from reprolab.questions.design.optimizers.status import Status
from reprolab.questions.design.optimum.result import Compared, Optimum
from reprolab.study.runs import Answer

type Run = Answer[Optimum]

GOAL = "goal"  # a note, which holds the objective and the constraints
OTHERS = {"nominal": "optimum at nominal inputs", "plain": "plain network's optimum"}
CAUTIONS = {Status.CONVERGED: None, Status.INFEASIBLE: "infeasible"}
_CURES = {
    Status.OUT_OF_ITERATIONS: "Raise design.max_iterations, and it goes on from here",
    Status.OUT_OF_SOLVES: "More samples may move it: raise design.max_solves, or design.tolerance",
    Status.STALLED: "No step helps, as at a kink such as a maximum's, or beside designs that have "
    "no solution. Try a smooth measure, tighter bounds or another start",
}
_COARSE, _ROUND_OFF = 0.01, 1e-9


def constraints_of(run: Run) -> list[Constraint]:
    return Goal("0", json.loads(run.notes[GOAL])[1:]).constraints


def caution_of(status: int) -> str | None:
    return CAUTIONS.get(Status(status), "unconverged")


def doubts(run: Run) -> Iterator[str]:
    found, status = run.result, Status(run.result.best.status)
    broken = "; ".join(
        f"{one.text} is at {_shown(bound.value, bound.half)}"
        for one, bound in zip(constraints_of(run), found.best.constraints.values(), strict=True)
        if bound.is_broken
    )
    last = "design.csv and design.npz hold the best design that was tried, which is no optimum."
    if status is Status.INFEASIBLE:
        yield (
            "the design problem seems INFEASIBLE: no step lessens the violation"
            f"{f', and {broken}' * bool(broken)}. Loosen a constraint or a bound, or try another "
            f"start. {last}"
        )
    elif status is not Status.CONVERGED:
        state = f"The objective is {_shown(found.best.objective.value, found.best.objective.half)}"
        yield (
            f"the design has NOT CONVERGED after {found.solves:,} solves. {state}"
            f"{f', with a violation: {broken}' * bool(broken)}. {_CURES[status]}. {last}"
        )
    else:
        yield from _of_an_optimum(run)
    for name in (name for name, is_idle in found.idle.items() if is_idle):
        yield (
            f"near this design, neither the objective nor a constraint responds to {name}, so the "
            "search could not choose it. If they should, try another start."
        )


def _of_an_optimum(run: Run) -> Iterator[str]:
    if (found := run.result).is_sparse:
        yield (
            f"of {found.fresh:,} fresh solves, few or none make the variance of a term of the "
            "design's goal, as with a rare event or a heavy tail. The design may be far off and "
            "its intervals too narrow. A cvar of the quantity itself is easier to estimate."
        )
    for at, value in coarse_constraints(run).items():
        yield (
            f"{constraints_of(run)[at].text} holds on this mesh only: finer elements give about "
            f"{value:.4g}. Refine the mesh."
        )


def coarse_constraints(run: Run) -> dict[int, float]:
    """Those that finer elements violate, by their numbers, with their values there."""
    bounds, shifts = run.result.best.constraints.values(), list(run.result.mesh_shifts.values())
    rows = zip(constraints_of(run), bounds, _tightenings(run), shifts[1::2], strict=False)
    return {
        at: bound.value + shift
        for at, (one, bound, tightening, shift) in enumerate(rows)
        if one.sign * (bound.value - bound.limit) + tightening > _COARSE * bound.scale + bound.half
    }


def _tightenings(run: Run) -> list[float]:
    """Of each constraint, by finer elements."""
    shifts = list(run.result.mesh_shifts.values())
    rows = zip(constraints_of(run), shifts[1::2], shifts[2::2], strict=False)
    return [one.sign * (of_value - of_limit) for one, of_value, of_limit in rows]


def sentences(run: Run) -> Iterator[str]:
    found, objective = run.result, run.result.best.objective
    if found.best.status != Status.CONVERGED:
        return
    fresh = f" (95%, from {found.fresh:,} fresh solves)" if 0 < objective.half < math.inf else ""
    yield (
        f"The design converged in {found.solves:,} solves, to a local optimum where "
        f"{json.loads(run.notes[GOAL])[0]} is {_shown(objective.value, objective.half)}{fresh}. "
        f"{_of_mesh(run)}"
    )
    pairs = list(zip(constraints_of(run), found.active.values(), strict=True))
    active = "; ".join(one.text for one, is_active in pairs if is_active)
    said = [f"Active: {active}." if active else "No constraint is active."] if pairs else []
    rows = zip(found.best.constraints.values(), found.active.values(), strict=True)
    if any(is_active and bound.half for bound, is_active in rows):
        said.append("A random one is met only as closely as the search's samples allow.")
    if found.on_bounds and found.variables:
        said.append(f"{100 * found.on_bounds:.0f}% of the variables are on their bounds.")
    yield from filter(None, [" ".join(said)])
    for name, words in OTHERS.items():
        if other := getattr(found, name):
            yield f"By the same solves, the {words} {_of_other(other)}."
    if run.training:
        yield _of_network(found)


def _of_mesh(run: Run) -> str:
    """To first order, the optimum moves as the Lagrangian does at a fixed design."""
    if not (found := run.result).mesh_shifts:
        return "That is on this mesh, whose own error was not estimated."
    shift, value = next(iter(found.mesh_shifts.values())), found.best.objective.value
    shift += math.sumprod(found.multipliers.values(), _tightenings(run))
    if abs(shift) <= _ROUND_OFF * abs(value):
        return "Finer elements do not move that optimum."
    share = f" ({percent(100 * abs(shift / value))})" if abs(shift) < abs(value) else ""
    return f"Finer elements would move that optimum by about {shift:+.2g}{share}."


def _of_other(other: Compared) -> str:
    if not math.isfinite(other.objective):
        return "cannot be solved"
    said = f"has {_shown(other.objective, other.half)}"
    said += f", and violates {other.broken} constraint(s)" if other.broken else ""
    return said + ("" if other.status == Status.CONVERGED else "; its search did not converge")


def _of_network(found: Optimum) -> str:
    if not found.fresh:
        return (
            "Without random inputs a step is one solve, so the network saved nothing: "
            "`network: {kind: none}` gives the same design."
        )
    if found.is_guided:
        return "The network proposed the steps, and true solves corrected them."
    return "The network was too far off to lead the search, so true solves did."


def _shown(value: float, half: float) -> str:
    """With the digits that the interval tells apart."""
    if half == math.inf:
        return f"{value:.4g}, with no interval"
    if not half > _ROUND_OFF * abs(value):
        return f"{value:.6g}"
    digits = max(2, math.ceil(math.log10(abs(value) / half)) + 2) if value else 2
    return f"{value:.{digits}g} ± {half:.2g}"
