"""The verdict on statistics: first what holds for the PDE itself, and what cannot be trusted."""

import math
from collections.abc import Iterator

from reprolab.base.arrays import ratio
from reprolab.base.text import percent
from reprolab.questions.accuracy.result import Accuracy, MeshErrors
from reprolab.questions.propagation.costs import Run, error_of, means_of, spent
from reprolab.questions.propagation.result import Interval, Propagated, Searched, Share, Statistic

_LISTED, _RANKED = 6, 3  # quantities in a sentence, and inputs for each
_SLIGHT = 0.01  # of a probability


def singular(run: Run) -> set[str]:
    accuracy = Accuracy.from_metrics(run.metrics)
    return set(accuracy.singular if accuracy else ())


def sentences(run: Run) -> Iterator[str]:
    means, result = means_of(run.result), run.result
    regular = {name: mean for name, mean in means.items() if name not in singular(run)}
    yield from (_probability(*one) for one in _events(result) if one[0] in regular)
    bounded = {name: mean for name, mean in regular.items() if mean.half < math.inf}
    if not regular:
        yield f"The statistics are of singular values, and so of this mesh alone: {spent(run)}."
    elif not bounded:
        yield f"No mean has a finite interval after {spent(run)}."
    else:
        yield from _total(result, bounded)
        yield _on_this_mesh(run, bounded, "quantities'" if bounded == means else "other")
    yield from _ranking(result)


def doubts(run: Run) -> Iterator[str]:
    result = run.result
    if not result.reached:
        yield "the budget ran out before the requested error was reached."
    for name, mean in means_of(result).items():
        yield from _doubts_of_mean(name, mean, result)
        if mean.half < mean.total_width == math.inf and name not in singular(run):
            yield (
                f"{name} does not settle on finer meshes or in shorter steps, so the PDE's own "
                "mean has no interval. Look for a singularity, or refine until it settles."
            )
    if cause := run.notes.get("unrefined"):
        yield f"there is no interval for the PDE's own answer: {cause}."
    if omitted := run.notes.get("left_out"):
        yield omitted
    for name, threshold, chance, searched in _events(result):
        yield from _doubts_of_event(f"{name} > {threshold}", chance, searched)
    if found := result.sensitivity:
        if not found.reached:
            yield "the budget ran out before the Sobol indices reached their error."
        for name in dict.fromkeys(one[0] for one in found.by_name() if _is_unknown(one[2])):
            yield f"the Sobol indices of {name} are unknown: its variance may be 0, or infinite."
        for name in sorted(result.quantities.keys() - {one[0] for one in found.by_name()}):
            yield f"{name} has no Sobol indices, as it is constant."


def _events(result: Propagated) -> Iterator[tuple[str, str, Statistic, Searched]]:
    for name, statistics in result.quantities.items():
        for threshold in sorted(statistics.exceedances, key=float):
            if searched := result.searched.get(f"{name}/p>{threshold}"):
                yield name, threshold, statistics.exceedances[threshold], searched


def _between(low: float, high: float) -> str:
    """With the digits that tell the ends apart."""
    spread = ratio(high - low, max(abs(low), abs(high)))
    digits = min(2 - math.floor(math.log10(spread)), 12) if spread else 6
    return f"between {low:.{digits}g} and {high:.{digits}g}"


def _total(result: Propagated, means: dict[str, Statistic]) -> Iterator[str]:
    ends = {
        name: one.total for name, one in means.items() if one.total and one.total_width < math.inf
    }
    if not ends:
        return
    cures: dict[str, list[str]] = {}
    for name in ends:
        errors = result.discretization[name]
        sizes = {"more samples": means[name].half, "a finer mesh": errors.of_mesh}
        sizes["shorter time steps"] = errors.of_steps
        cures.setdefault(max(sizes, key=sizes.__getitem__), []).append(name)
    listed = [f"{name} {_between(*own)}" for name, own in ends.items()]
    listed[_LISTED:] = ["the others as in propagation.csv"] if listed[_LISTED:] else []
    if len(cures) == 1:
        (cure,) = cures
        other = "refinement" if cure == "more samples" else "more samples"
        advice = f"{cure.capitalize()} would tighten that, and {other} would do less."
    else:
        each = (f"{cure} for {', '.join(names)}" for cure, names in cures.items())
        advice = f"To tighten that, take {'; '.join(each)}."
    whole = "The PDE's own means, with the errors of sampling and discretization (95%)"
    yield f"{whole}: {'; '.join(listed)}. {advice}"


def _on_this_mesh(run: Run, means: dict[str, Statistic], which: str) -> str:
    error, widest = error_of(means), max(mean.half for mean in means.values())
    size = percent(error) if error < math.inf else f"±{widest:.2g}"
    worst = max(means, key=lambda name: error_of({name: means[name]}))
    level = f"95%; {worst} is the worst" if len(means) > 1 else "95%"
    known = f"On this mesh, the {which} means are known to {size} ({level}), from {spent(run)}."
    if run.result.discretization:
        return known
    if run.notes.get("unrefined"):
        return f"{known} The mesh's own error comes on top, and may be far larger."
    return f"{known} {_beside_the_mesh(means, MeshErrors.from_metrics(run.metrics))}"


def _beside_the_mesh(means: dict[str, Statistic], mesh: MeshErrors | None) -> str:
    if mesh is None:
        return "The mesh's own error comes on top: it was not estimated, and may be far larger."
    moves = []
    for name, mean in means.items():
        shift = mesh.quantities[name].mesh_error
        if abs(shift) > max(mean.half, 1e-9 * abs(mean.value)):
            share = f" ({percent(100 * abs(shift / mean.value))})" if mean.value else ""
            moves.append(f"{name} by {shift:+.2g}{share}")
    if not moves:
        return "The mesh's own error comes on top, and is smaller on the samples that tested it."
    whose = "mesh's" if mesh.in_time is None else "discretization's"
    return f"The {whose} own error is larger: {mesh.refinement} moves {', '.join(moves)}."


def _probability(name: str, threshold: str, chance: Statistic, searched: Searched) -> str:
    subject = f"The chance that {name} exceeds {threshold}"
    if not searched.is_trusted:
        bound = (
            f"{subject} is not known. On this mesh, plain samples put it below {chance.high:.2g}"
        )
        if not chance.total:
            return f"{bound}, but the mesh's error may change it greatly."
        return f"{bound}, and with the mesh's error below {max(chance.total[1], chance.high):.2g}."
    regions = f"{searched.regions:.0f} failure region{'' if searched.regions == 1 else 's'}"
    here = (
        f"{chance.value:.3g} ± {percent(100 * chance.half / chance.value)}, from "
        f"{searched.solves:,.0f} solves and {regions}"
    )
    if not chance.total:
        return (
            f"{subject} is {here} (95%). That is on this mesh, whose error may change it greatly."
        )
    is_sampling = chance.total_width < 2 * chance.width
    cure = "A lower probability_error" if is_sampling else "Refinement"
    return (
        f"{subject} is {_between(*chance.total)} for the PDE itself (95%). On this mesh it is "
        f"{here}. {cure} would tighten that."
    )


def _is_unknown(share: Share) -> bool:
    return (share.total.value, share.total.low, share.total.high) == (0, 0, 1)


def _ranking(result: Propagated) -> Iterator[str]:
    ranked: dict[str, list[tuple[Interval, str]]] = {}
    for quantity, label, share in result.sensitivity.by_name() if result.sensitivity else ():
        if not _is_unknown(share):
            ranked.setdefault(quantity, []).append((share.total, label))
    for quantity, found in list(ranked.items())[:_LISTED]:
        leading = sorted(found, key=lambda one: -one[0].value)[:_RANKED]
        listed = ", ".join(
            f"{label} {one.value:.2f} ({one.low:.2f} to {one.high:.2f})" for one, label in leading
        )
        yield f"What matters most to {quantity} on this mesh, by total Sobol index: {listed}."


def _doubts_of_mean(name: str, mean: Statistic, result: Propagated) -> Iterator[str]:
    solves = result.solves_of_means or result.solves
    # Earlier releases gave a quantity that never varied an interval of no width.
    if name in result.never_varied or (result.probes is None and mean.half == 0):
        yield (
            f"{name} was {mean.value:.6g} in all {solves:,} solves. The chance of another value is "
            f"below {3 / solves:.2g} (95%), but it need not be constant."
        )
    elif not mean.half < math.inf:
        yield f"the solves cannot bound the mean of {name}, which may not even exist."
    elif name in result.rests_on_few:
        yield (
            f"a few rare samples make most of the variance of {name}. Its intervals are widened "
            "for that, and are rough."
        )


def _doubts_of_event(event: str, chance: Statistic, searched: Searched) -> Iterator[str]:
    if not (searched.regions or chance.value):
        yield (
            f"no input with {event} was found, out to 9 standard deviations along the gradients. "
            "It may be impossible on this mesh, but a search is no proof."
        )
    elif not searched.is_trusted:
        yield (
            f"the weights for {event} cannot be trusted: a few samples make most of the estimate, "
            f"{chance.value:.2g}, which may be far too low."
        )
    elif not searched.reached:
        yield f"the budget ran out before the chance of {event} reached its error."
    if not searched.is_complete:
        yield (
            f"the search for {event} had to stop while it was still finding failure regions, so "
            "the chance may be higher than its interval."
        )
    if searched.unsolved > _SLIGHT * chance.value:
        yield (
            f"inputs with a chance of up to {searched.unsolved:.2g} could not be solved for "
            f"{event}. The value counts them as safe, and the interval's upper end as failing."
        )
