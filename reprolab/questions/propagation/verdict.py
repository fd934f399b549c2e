"""The verdict on statistics, beginning with what holds for the PDE itself."""

import math
from collections.abc import Iterator

from reprolab.base.arrays import ratio
from reprolab.base.text import percent
from reprolab.questions.accuracy.result import Accuracy, MeshErrors
from reprolab.questions.propagation.costs import Run, error_of, means_of, spent
from reprolab.questions.propagation.result import Interval, Propagated, Searched, Share, Statistic

_LISTED, _RANKED = 6, 3  # quantities in a sentence, and inputs for each
MIN_UNSOLVED = 0.01  # of a probability. Less does not show in two digits


def singular(run: Run) -> set[str]:
    accuracy = Accuracy.from_metrics(run.metrics)
    return set(accuracy.singular if accuracy else ())


def sentences(run: Run) -> Iterator[str]:
    means, result = means_of(run.result), run.result
    regular = {name: mean for name, mean in means.items() if name not in singular(run)}
    yield from (_probability(*one) for one in events(result) if one[0] in regular)
    bounded = {name: mean for name, mean in regular.items() if mean.half < math.inf}
    constant = {name: bounded[name] for name in result.is_constant if name in bounded}
    varying = {name: mean for name, mean in bounded.items() if name not in constant}
    if not regular:
        yield f"The statistics are of singular values, and so of this mesh alone: {spent(run)}."
    elif not bounded:
        yield f"No mean has a finite interval after {spent(run)}."
    else:
        yield from _total(result, bounded)
        for name, mean in list(constant.items())[:_LISTED]:
            yield f"On this mesh, {name} is {mean.value:.6g} in every sample, to numerical noise."
        if varying:
            yield _on_this_mesh(run, varying, "quantities'" if varying == means else "other")
        else:
            yield f"That took {spent(run)}."
    yield from _ranking(result)


def events(result: Propagated) -> Iterator[tuple[str, str, Statistic, Searched]]:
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
        name: one.total
        for name, one in means.items()
        if one.total and one.total_width < math.inf
        if name not in result.is_constant or one.total_width > 2 * one.width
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
    subject = "conditional means" if result.failures else "means"
    whole = f"The PDE's own {subject}, with the errors of sampling and discretization (95%)"
    yield f"{whole}: {'; '.join(listed)}. {advice}"


def _on_this_mesh(run: Run, means: dict[str, Statistic], which: str) -> str:
    result = run.result
    error, widest = error_of(result, means), max(mean.half for mean in means.values())
    size = percent(error) if error < math.inf else f"±{widest:.2g}"
    worst = max(means, key=lambda name: error_of(result, [name]))
    level = f"95%; {worst} is the worst" if len(means) > 1 else "95%"
    if worst in result.scales and error < math.inf:
        size += " of their departure from the reference level"
        level += f"; that is ±{means[worst].half:.2g}"  # exact even where that scale has a floor
    which += " conditional" if result.failures else ""
    known = f"On this mesh, the {which} means are known to {size} ({level}), from {spent(run)}."
    if run.result.discretization:
        return known
    if run.notes.get("unrefined"):
        return f"{known} The mesh's own error comes on top, and may be far larger."
    return f"{known} {_beside_the_mesh(result, means, MeshErrors.from_metrics(run.metrics))}"


def _beside_the_mesh(
    result: Propagated, means: dict[str, Statistic], mesh: MeshErrors | None
) -> str:
    if mesh is None:
        return "The mesh's own error comes on top: it was not estimated, and may be far larger."
    moves = []
    for name, mean in means.items():
        shift, size = mesh.quantities[name].mesh_error, result.size_of(name)
        if abs(shift) > max(mean.half, 1e-9 * size):
            share = f" ({percent(100 * abs(shift) / size)})" if size else ""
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
    interval = f"{chance.value:.3g} ± {percent(100 * chance.half / chance.value)}"
    if searched.unsolved > MIN_UNSOLVED * chance.value:
        interval = f"{_between(chance.low, chance.high)}, allowing for inputs with no solution"
    here = f"{interval}, from {searched.solves:,.0f} solves and {regions}"
    if not chance.total:
        return (
            f"{subject} is {here} (95%). That is on this mesh, whose error may change it greatly."
        )
    is_sampling = chance.total_width < 2 * chance.width
    cure = "A lower probability_error" if is_sampling else "Refinement"
    if searched.unsolved > 2 * (chance.value - chance.low):
        cure = "Only a smaller bound on the inputs with no solution, as from a larger max_solves,"
    return (
        f"{subject} is {_between(*chance.total)} for the PDE itself (95%). On this mesh it is "
        f"{here}. {cure} would tighten that."
    )


def is_unknown(share: Share) -> bool:
    return (share.total.value, share.total.low, share.total.high) == (0, 0, 1)


def _ranking(result: Propagated) -> Iterator[str]:
    ranked: dict[str, list[tuple[Interval, str]]] = {}
    for quantity, label, share in result.sensitivity.by_name() if result.sensitivity else ():
        if not is_unknown(share):
            ranked.setdefault(quantity, []).append((share.total, label))
    for quantity, found in list(ranked.items())[:_LISTED]:
        leading = sorted(found, key=lambda one: -one[0].value)[:_RANKED]
        listed = ", ".join(
            f"{label} {one.value:.2f} ({one.low:.2f} to {one.high:.2f})" for one, label in leading
        )
        yield f"What matters most to {quantity} on this mesh, by total Sobol index: {listed}."
