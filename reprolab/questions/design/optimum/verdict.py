"""What is said of an optimum, and of a search that found none."""

import json
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from reprolab.base.text import percent
from reprolab.questions.accuracy.result import Accuracy
from reprolab.questions.design.goal import Constraint, Goal
from reprolab.questions.design.optimizers.status import Status
from reprolab.questions.design.optimum.result import Compared, Failures, Optimum
from reprolab.study.runs import Answer

type Run = Answer[Optimum]

GOAL = "goal"  # a note, which holds the objective and the constraints
ARBITRARY_ZERO = "arbitrary_zero"  # a note, present if the objective has one
OBJECTIVE = "objective"  # the name of its row
OTHERS = {"nominal": "optimum at nominal inputs", "plain": "plain network's optimum"}
CAUTIONS = {Status.CONVERGED: None, Status.INFEASIBLE: "infeasible"}
_CURES = {
    Status.OUT_OF_ITERATIONS: "Raise design.max_iterations, and it goes on from here",
    Status.OUT_OF_SOLVES: "More samples may move it: raise design.max_solves, or design.tolerance",
    Status.STALLED: "No step helps, as at a kink such as a maximum's, or beside designs that have "
    "no solution. Try a smooth measure, tighter bounds or another start",
}
_AT_FAILURE_LIMIT = (
    "Better designs leave more samples without a solution than solver.failures allows. Raise that, "
    "or add a constraint that keeps the design away from them"
)
_COARSE, _ROUND_OFF = 0.01, 1e-9
_NEGLIGIBLE_SHIFT = 1e-5  # of the objective's scale: a tenth of the default tolerance


@dataclass(frozen=True)
class Caution:
    """A warning of the verdict, and the rows of design.csv that it marks."""

    label: str  # for the column `caution`
    warning: str
    subjects: Collection[str] | None = None  # the objective, constraints or inputs; None for all

    def marks(self, subject: str) -> bool:
        return self.subjects is None or subject in self.subjects


def constraints_of(run: Run) -> list[Constraint]:
    return Goal("0", json.loads(run.notes[GOAL])[1:]).constraints


def caution_of(status: int) -> str | None:
    return CAUTIONS.get(Status(status), "unconverged")


def cautions(run: Run) -> Iterator[Caution]:
    """Yield the warnings about a design, the gravest first."""
    found = run.result
    if names := singular_quantities(run):
        yield Caution(
            "singular",
            f"the design rests on a singularity of {' and '.join(names)}, which has no finite "
            "value. Every mesh gives another design, and finer ones do not settle. Remove the "
            "singularity or leave it out of the quantity, then design again.",
        )
    if label := caution_of(found.best.status):
        yield Caution(label, _of_no_optimum(run))
    if found.failures and (found.failures.fresh or found.failures.search):
        yield Caution("conditional", _of_failures(found, found.failures))
    if not label:
        yield from _of_an_optimum(run)
    for name in (name for name, is_idle in found.idle.items() if is_idle):
        yield Caution(
            "idle",
            f"near this design, neither the objective nor a constraint responds to {name}, so the "
            "search could not choose it. If they should, try another start.",
            {name},
        )


def singular_quantities(run: Run) -> list[str]:
    """Return those of the objective and the constraints that grow without bound on finer cells."""
    objective, *constraints = json.loads(run.notes[GOAL])
    accuracy = Accuracy.from_metrics(run.metrics)
    singular = accuracy.singular if accuracy else {}
    return [name for name in Goal(objective, constraints).names if name in singular]


def _of_no_optimum(run: Run) -> str:
    found, status = run.result, Status(run.result.best.status)
    broken = "; ".join(
        f"{one.text} is at {_shown(bound.value, bound.half)}"
        for one, bound in zip(constraints_of(run), found.best.constraints.values(), strict=True)
        if bound.is_broken
    )
    last = "design.csv and design.npz hold the best design that was tried, which is no optimum."
    if status is Status.INFEASIBLE:
        return (
            "the design problem seems INFEASIBLE: no step lessens the violation"
            f"{f', and {broken}' * bool(broken)}. Loosen a constraint or a bound, or try another "
            f"start. {last}"
        )
    state = f"The objective is {_shown(found.best.objective.value, found.best.objective.half)}"
    cure = _AT_FAILURE_LIMIT if found.failures and found.failures.is_limited else _CURES[status]
    return (
        f"the design has NOT CONVERGED after {found.solves:,} solves. {state}"
        f"{f', with a violation: {broken}' * bool(broken)}. {cure}. {last}"
    )


def _of_failures(found: Optimum, failures: Failures) -> str:
    fraction = failures.fresh / found.fresh
    both_cases = (
        f" A probability p among the solved samples is between {1 - fraction:.4g} p and "
        f"{1 - fraction:.4g} p + {fraction:.2g} among all, and a cvar may miss the worst cases."
    )
    return (
        f"{failures.fresh:,} of {found.fresh:,} fresh samples ({percent(100 * fraction)}) have no "
        f"solution at this design, and the search left out {failures.search:,} of "
        f"{found.samples + failures.search:,}. The design and its statistics are conditional on "
        f"a solution existing.{both_cases * bool(fraction)} tables/design_failures.csv lists them."
    )


def _of_an_optimum(run: Run) -> Iterator[Caution]:
    if (found := run.result).is_sparse:
        yield Caution(
            "sparse",
            f"of {found.fresh:,} fresh solves, few or none make the variance of a term of the "
            "design's goal, as with a rare event or a heavy tail. The design may be far off and "
            "its intervals too narrow. A cvar of the quantity itself is easier to estimate.",
        )
    if singular_quantities(run):  # no finer mesh would settle the design
        return
    for at, value in _coarse_constraints(run).items():
        text, limit = constraints_of(run)[at].text, list(found.best.constraints.values())[at].limit
        yield Caution(
            "mesh",
            f"{text} holds on this mesh only: finer elements give about "
            f"{_apart_from(value, limit)}. Refine the mesh.",
            {OBJECTIVE, text, *found.idle},
        )


def _coarse_constraints(run: Run) -> dict[int, float]:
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
    if singular_quantities(run):
        return "That is for this mesh alone, because of the singularity."
    if not (found := run.result).mesh_shifts:
        return "That is on this mesh, whose own error was not estimated."
    shift, value = next(iter(found.mesh_shifts.values())), found.best.objective.value
    shift += math.sumprod(found.multipliers.values(), _tightenings(run))
    if abs(shift) <= _NEGLIGIBLE_SHIFT * found.best.objective.scale:
        return "Finer elements do not move that optimum."
    is_relative = abs(shift) < abs(value) and ARBITRARY_ZERO not in run.notes
    share = f" ({percent(100 * abs(shift / value))})" if is_relative else ""
    return f"Finer elements would move that optimum by about {shift:+.2g}{share}."


def _of_other(other: Compared) -> str:
    if not math.isfinite(other.objective):
        return f"cannot be solved{f' for {other.failed:,} of them' if other.failed else ''}"
    said = f"has {_shown(other.objective, other.half)}"
    said += f" without the {other.failed:,} that have no solution there" if other.failed else ""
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
    if found.failures:
        return "The network cannot tell which samples have no solution, so true solves led."
    return "The network was too far off to lead the search, so true solves did."


def _shown(value: float, half: float) -> str:
    """With the digits that the interval tells apart."""
    if half == math.inf:
        return f"{value:.4g}, with no interval"
    if not half > _ROUND_OFF * abs(value):
        return f"{value:.6g}"
    digits = max(2, math.ceil(math.log10(abs(value) / half)) + 2) if value else 2
    return f"{value:.{digits}g} ± {half:.2g}"


def _apart_from(value: float, other: float) -> str:
    """Format a value with the digits that tell it from another, as for 300.42 and 300.4."""
    ratio = abs(value / (value - other)) if value and value != other else 1
    return f"{value:.{max(4, math.ceil(math.log10(ratio)) + 2)}g}"
