"""Choose which groups of runs are compared with which, and say what makes a comparison unfair."""

from collections.abc import Iterator, Sequence

import numpy as np

from reprolab.study.comparing.groups import Group
from reprolab.study.records.runs import WARNING_NOTE_PREFIX

# Training times within this factor count as similar. It is a choice, well above the timings' noise.
_SIMILAR_COST_FACTOR = 2
_NEGLIGIBLE_SECONDS = 1  # a smaller difference is mostly the time that libraries take to start
_MAX_NAMES = 4  # in one warning


def comparable_pairs(groups: Sequence[Group]) -> list[tuple[Group, Group]]:
    """Pair each group of networks with its reference: the first of the same problem and norm."""
    references: list[Group] = []
    pairs = []
    for group in (group for group in groups if group.has_network):
        for reference in references:
            if group.norm == reference.norm and group.poses_same_problem(reference):
                pairs.append((group, reference))
                break
        else:
            references.append(group)
    return pairs


def cautions(groups: Sequence[Group]) -> Iterator[str]:
    """Yield a warning for each way in which the groups' numbers cannot be taken as equals."""
    first = groups[0]
    if others := [group for group in groups if not group.poses_same_problem(first)]:
        yield (
            f"the problem of {_names(others)} differs from that of {first.name}, in its mesh, "
            "equations, inputs or data set. Errors on different problems are not compared."
        )
    networks = [group for group in groups if group.has_network]
    norms = {
        group.norm: [other for other in networks if other.norm == group.norm] for group in networks
    }
    if len(norms) > 1:
        listed = "; ".join(f"{norm} for {_names(members)}" for norm, members in norms.items())
        yield (
            f"the norms of the errors differ ({listed}). Errors in different norms are not "
            "compared. Give all the same evaluation.norm."
        )
    pairs = comparable_pairs(groups)
    for reference in networks:
        compared = (group for group, other in pairs if other is reference)
        if others := [group for group in compared if not group.has_same_test_samples(reference)]:
            yield (
                f"the test samples of {_names(others)} differ from those of {reference.name}, "
                "which adds noise. Give all the same data.seed and data.test_samples."
            )
    if pairs and len({_hardware(group) for pair in pairs for group in pair}) > 1:
        yield "the networks were trained on different processors, so their times do not compare."
    if continued := [group for group in networks if "optimizer.start_from" in group.settings]:
        yield (
            f"the networks of {_names(continued)} start from earlier ones, whose samples and "
            "training time are not counted here."
        )
    if went_on := [group for group in networks if _has_continued_samples(group)]:
        yield (
            f"the corrected errors and times of {_names(went_on)} include further steps or solves "
            "where one Newton step was not enough. The error after one step is single_step_mean."
        )
    for group in groups:
        notes = (note for run in group.runs for note in run.record.get("notes", {}).items())
        for text in dict.fromkeys(
            text for key, text in notes if key.startswith(WARNING_NOTE_PREFIX)
        ):
            yield f"{group.name}: {text}"


def unequal_effort(group: Group, reference: Group) -> str:
    """Return a sentence on more or fewer samples or training time than the reference, or ""."""
    clauses = []
    ours, theirs = (int(each.settings["data.samples"]) for each in (group, reference))
    if ours != theirs:
        clauses.append(f"had {ours:,} samples against {theirs:,}")
    seconds = [training_seconds(each) for each in (group, reference)]
    if max(seconds) > max(_SIMILAR_COST_FACTOR * min(seconds), min(seconds) + _NEGLIGIBLE_SECONDS):
        clauses.append(f"trained for {seconds[0]:,.1f} s against {seconds[1]:,.1f} s")
    return f"The effort differs: it {' and '.join(clauses)}." if clauses else ""


def training_seconds(group: Group) -> float:
    """Return the mean time that a network took once its samples were solved, bases included."""
    return float(np.mean(np.subtract(group.values("cost_offline_s"), group.values("cost_data_s"))))


def _has_continued_samples(group: Group) -> bool:
    return any(run.metrics.get("continued_count") for run in group.runs)


def _hardware(group: Group) -> tuple[object, object]:
    provenance = group.runs[0].record["provenance"]
    return provenance.get("machine", {}).get("processor"), provenance.get("device", "cpu")


def _names(groups: Sequence[Group]) -> str:
    names = ", ".join(group.name for group in groups[:_MAX_NAMES])
    return f"{names} and {len(groups) - _MAX_NAMES} more" if len(groups) > _MAX_NAMES else names
