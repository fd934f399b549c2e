"""The search under uncertainty: on more and more samples, until more change nothing."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from reprolab.questions.design.optimizers.methods import COLD, WARM, minimize
from reprolab.questions.design.optimizers.path import Path
from reprolab.questions.design.optimizers.points import Point, Yardstick
from reprolab.questions.design.optimizers.status import Status
from reprolab.questions.design.optimum.choosing import (
    MOST_MISFIT,
    estimator_for,
    first_count,
    guide_for,
    most_samples,
)
from reprolab.questions.design.optimum.estimates import Estimate, Estimator, Samples
from reprolab.questions.design.optimum.guided import follow
from reprolab.questions.design.optimum.journal import Journal
from reprolab.questions.design.optimum.starts import require_sound
from reprolab.questions.design.section import Design

SLACK = 10  # tolerances, by which sampling may leave a constraint off
_GROWTH = 4
_LEAST_IN_TAIL = 32  # samples, before a cvar is believed
_FOR_RARE_EVENTS = 8192  # samples, before a response is believed that few of them make
_PUT_OFF = 2  # sample sizes in a row, before true solves take over from a good network


@dataclass
class Found:
    status: Status
    path: Path  # the last
    samples: int = 1
    solves: int = 0
    is_guided: bool = False
    history: list[tuple[float, float, int]] = field(default_factory=list)  # with solves so far


def searches(journal: Journal, design: Design) -> Iterator[Found]:
    """Each end that it comes to. After one that has converged, it can go on with more samples."""
    goal, variables = journal.responses.goal, journal.responses.variables
    tolerance, yardstick, x = design.tolerance_for(is_random=True), Yardstick(), variables.start
    count, most = first_count(goal.tail), most_samples(journal)
    found: Found | None = None
    last: Estimate | None = None
    setbacks = 0
    while True:
        true, solves = estimator_for(journal, count, x, last), found.solves if found else 0
        budget = min(design.most_designs, (design.max_solves - solves) // len(true.samples))
        if found and (budget < 2 or count > most):
            yield replace(found, status=Status.OUT_OF_SOLVES)
            return
        journal.title = f"designing on {len(true.samples):,} samples"
        if true.pool and not true.at(x).misfit <= MOST_MISFIT:
            solves += len(true.samples)
            true = Estimator(journal, Samples.first(count), watches=True)
        path = Path(true, variables.box, tolerance, max(budget, 1), yardstick)
        require_sound(journal, first := path.at(x), true.samples.batch)
        step = WARM if found else COLD
        is_guided = bool(true.pool) and follow(path, x, true, guide_for(journal, true), step)
        setbacks = 0 if is_guided else setbacks + 1
        # A good network that stalls has mostly met the noise of too few samples.
        is_put_off = true.pool and 0 < setbacks <= _PUT_OFF and len(path.history) < path.budget
        status = Status.CONVERGED if is_guided else Status.STALLED
        if not (is_guided or is_put_off):
            status = minimize(path, path.best.x, step)
        if status is Status.OUT_OF_ITERATIONS and budget < design.most_designs:
            status = Status.OUT_OF_SOLVES
        spent = solves + len(true.samples) * np.arange(1, len(path.history) + 1)
        history = [(*row, int(total)) for row, total in zip(path.history, spent, strict=True)]
        before, history = found, (found.history if found else []) + history
        found = Found(status, path, len(true.samples), int(spent[-1]), is_guided, history)
        if status in (Status.OUT_OF_ITERATIONS, Status.OUT_OF_SOLVES):
            yield found
            return
        last, resolution = true.at(path.best.x), 1 / true.samples.weights.min()
        is_resolved = goal.tail * resolution >= _LEAST_IN_TAIL
        is_resolved &= not last.is_sparse or count >= _FOR_RARE_EVENTS
        if before and is_resolved and not is_put_off and _is_settled(before, first, found):
            yield found
        x, count = path.best.x, _GROWTH * count


def _is_settled(before: Found, again: Point, now: Found) -> bool:
    """`again` is the earlier design on the later samples."""
    path, best = now.path, now.path.best
    shifts = np.abs(again.values - before.path.best.values)[1:]
    if now.status is Status.INFEASIBLE:
        return before.status is now.status and bool((best.values[1:] > 2 * shifts).any())
    is_firm = (shifts <= SLACK * path.tolerance * best.scales) | (best.values[1:] < -2 * shifts)
    gain = again.lagrangian(path.multipliers) - best.lagrangian(path.multipliers)
    is_slight = abs(gain) <= path.tolerance * path.yardstick.at(best)
    return bool(is_firm.all() and (is_slight or (again.is_nil and best.is_nil)))
