"""The search under uncertainty: on more and more samples, until more change nothing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.questions.design.optimizers.methods import COLD, WARM, minimize
from reprolab.questions.design.optimizers.path import Path
from reprolab.questions.design.optimizers.points import Point, Yardstick
from reprolab.questions.design.optimizers.status import Status
from reprolab.questions.design.optimum.estimates import Estimate, Estimator, Samples
from reprolab.questions.design.optimum.guided import follow
from reprolab.questions.design.optimum.journal import Journal
from reprolab.questions.design.optimum.responses import Batch
from reprolab.questions.design.optimum.scenarios import SEARCH
from reprolab.questions.design.optimum.starts import require_sound
from reprolab.questions.design.section import Design

SLACK = 10  # tolerances, by which sampling may leave a constraint off
_FIRST, _GROWTH = 32, 4
_LEAST_IN_TAIL = 32  # samples, before a cvar is believed
_FOR_RARE_EVENTS = 8192  # samples, before a response is believed that few of them make
_MOST_MISFIT = 0.7  # at which a control variate still halves the variance
_PUT_OFF = 2  # sample sizes in a row, before true solves take over from a good network
_PREDICTIONS = 16  # for each solve
_MOST_SLOPES = 100_000_000  # that a design's samples may hold
_ERRORS_OF_MARGIN, _MOST_SHARE = 3, 0.25  # below a predicted tail, and of the samples in one


@dataclass
class Found:
    status: Status
    path: Path  # the last
    samples: int = 1
    solves: int = 0
    is_guided: bool = False
    history: list[tuple[float, float, int]] = field(default_factory=list)  # with solves so far


def cheap_count(tail: float) -> int:
    """The predictions on which the network alone is optimized."""
    return max(128, _power_of_two(16 / tail))


def searches(journal: Journal, design: Design) -> Iterator[Found]:
    """Each end that it comes to. After one that has converged, it can go on with more samples."""
    goal, variables = journal.responses.goal, journal.responses.variables
    tolerance, yardstick, x = design.tolerance_for(is_random=True), Yardstick(), variables.start
    count, most = max(_FIRST, _power_of_two(1 / goal.tail)), _most_samples(journal)
    found: Found | None = None
    last: Estimate | None = None
    setbacks = 0
    while True:
        true, solves = _estimator(journal, count, x, last), found.solves if found else 0
        budget = min(design.most_designs, (design.max_solves - solves) // len(true.samples))
        if found and (budget < 2 or count > most):
            yield replace(found, status=Status.OUT_OF_SOLVES)
            return
        journal.title = f"designing on {len(true.samples):,} samples"
        if true.pool and not true.at(x).misfit <= _MOST_MISFIT:
            solves += len(true.samples)
            true = Estimator(journal, Samples.first(count), watches=True)
        path = Path(true, variables.box, tolerance, max(budget, 1), yardstick)
        require_sound(journal, first := path.at(x), true.samples.batch)
        step = WARM if found else COLD
        is_guided = bool(true.pool) and follow(path, x, goal, true, _guide(journal, true), step)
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


def _estimator(journal: Journal, count: int, x: Array, last: Estimate | None) -> Estimator:
    if not journal.has_network or (last and last.misfit > _MOST_MISFIT):
        return Estimator(journal, Samples.first(count), watches=journal.has_network)
    in_tails = _with_tails(journal, count, x, last.errors) if last else None
    samples = in_tails or Samples.first(count)
    wanted = max(_PREDICTIONS * count, 4 * _power_of_two(1 / samples.weights.min()))
    return Estimator(journal, samples, pool=min(wanted, max(_most_samples(journal), 2 * count)))


def _guide(journal: Journal, true: Estimator) -> Estimator:
    """The network on the solves' own samples, unless those are too few to show its curvature."""
    least = cheap_count(journal.responses.goal.tail)
    is_enough = least * true.samples.weights.min() <= 1
    return Estimator(journal, (true.samples if is_enough else Samples.first(least)).predicted())


def _with_tails(journal: Journal, count: int, x: Array, errors: Array) -> Samples | None:
    """The first few scenarios, and of many more those that may be in a cvar's tail."""
    goal, many, few = journal.responses.goal, _PREDICTIONS * count, count // 4
    if goal.tail == 1:
        return None
    batch = Batch(SEARCH, np.arange(many), is_predicted=True)
    values = journal.values(journal.responses.variables.w(x), batch)
    is_in_tail = np.zeros(many, bool)
    for term in (term for term in goal.terms if term.kind == "cvar"):
        own, wider = values[:, term.response], max(0, 1 - 1.5 * (1 - term.level))
        edge = np.quantile(own, term.level) - _ERRORS_OF_MARGIN * errors[term.response]
        is_in_tail |= ~(own <= min(edge, np.quantile(own, wider)))
    if not 0 < is_in_tail.mean() <= _MOST_SHARE:
        return None
    if any(term.kind in ("mean", "std") and errors[term.response] for term in goal.terms):
        few = count // 2
    while is_in_tail[:many].sum() > count:
        many //= 2
    tail, rest = np.flatnonzero(is_in_tail[:many]), np.flatnonzero(~is_in_tail[:few])
    each = (1 - len(tail) / many) / len(rest)
    weights = np.repeat([1 / many, each], [len(tail), len(rest)])
    order = np.argsort(numbers := np.concatenate([tail, rest]))
    return Samples(Batch(SEARCH, numbers[order]), weights[order])


def _most_samples(journal: Journal) -> int:
    responses = journal.responses
    slopes = len(responses.goal.responses) * len(responses.variables.start)
    return _power_of_two(_MOST_SLOPES / slopes) // 2


def _power_of_two(least: float) -> int:
    return 1 << max(0, math.ceil(math.log2(least) - 1e-9))
