"""Format the comparison of groups of runs as plain text.

A group's runs differ only in their seeds. Each table has a row for each group, except that of the
settings. An error is "nn" before correction, and "corrected" after one Newton step.
"""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import PurePath

import numpy as np
from tabulate import tabulate

from reprolab.study.comparing.cautions import comparable_pairs, training_seconds, unequal_effort
from reprolab.study.comparing.groups import Group
from reprolab.study.comparing.significance import (
    CONFIDENCE,
    compare_errors,
    lacks_seeds,
    mean_error,
)

_LINE_WIDTH = 100
_NAME_WIDTH = 32  # longer names and values are wrapped
_MAX_COLUMNS = 4  # of groups in the table of settings. More groups get a line each
_STAGES = {"nn": "Uncorrected", "corrected": "Corrected"}
_SOLVER_NOISE_FACTOR = 10  # the reference solutions are exact to this multiple of the tolerance
_RELATIVE_ROUND_OFF = 1e-6  # networks compute in float32
_OFFSET_FACTOR = 5  # a choice: a norm above this multiple of the variation is mostly an offset
_STORED_FILE = re.compile(r"[0-9a-f]{16}/.+")  # a user's file, after the hash of its content
_QUANTITY_METRIC = re.compile(r"quantity/(.+)/(?:true|value)")


def format_comparison(groups: Sequence[Group]) -> str:
    """Return the settings that differ, the errors, the costs, and what the differences mean."""
    networks = [group for group in groups if group.has_network]
    sections = [_settings(groups)] if len(groups) > 1 else []
    if networks:
        sections += [_errors(networks), _costs(networks)]
    if len(networks) < len(groups):
        sections.append(_solutions(groups))
    if pairs := comparable_pairs(groups):
        sections.append(_differences(pairs))
    elif len(groups) == 1:
        sections.append("All runs have the same settings, seeds aside, so there is no comparison.")
    return "\n\n".join(sections)


def _settings(groups: Sequence[Group]) -> str:
    names = dict.fromkeys(name for group in groups for name in group.settings)
    sections = list(dict.fromkeys(name.partition(".")[0] for name in names))
    rows = []
    for name in sorted(names, key=lambda name: sections.index(name.partition(".")[0])):
        values = [_setting_of(group, name) for group in groups]
        if len(set(values)) > 1:
            rows.append([name, *map(_format_setting, values)])
    releases = [group.runs[0].record["provenance"]["packages"]["reprolab"] for group in groups]
    if len(set(releases)) > 1:
        rows.append(["Release of reprolab", *releases])
    if not rows:
        return "The settings have the same values."
    if len(groups) > _MAX_COLUMNS:
        return "\n".join(["Settings that differ", *_settings_as_lines(groups, rows)])
    width = (_LINE_WIDTH - _NAME_WIDTH) // len(groups)
    headers = ["Setting", *(group.name for group in groups)]
    cells = [
        [row[0], *(textwrap.fill(cell, width) for cell in row[1:])] for row in [headers, *rows]
    ]
    return f"Settings that differ\n{tabulate(cells[1:], cells[0], disable_numparse=True)}"


def _setting_of(group: Group, name: str) -> str:
    """Return the value as text. A stored spec leaves out later fields at their defaults."""
    if name == "network.reduced_corrector":
        return group.settings.get(name, "false")
    is_weight = group.has_network and name.startswith("optimizer.") and name.endswith("_weight")
    return group.settings.get(name, "0" if is_weight else "")


def _settings_as_lines(groups: Sequence[Group], rows: list[list[str]]) -> Iterator[str]:
    for column, group in enumerate(groups, 1):
        listed = ", ".join(f"{row[0]}={row[column]}" for row in rows if row[column])
        yield _bullet(f"{group.name}: {listed}")


def _format_setting(value: str) -> str:
    if _STORED_FILE.fullmatch(value):
        return f"{PurePath(value).name} (content {value[:6]})"
    return value


def _errors(groups: Sequence[Group]) -> str:
    metrics = ["validation_mean", *(f"{stage}_mean" for stage in _STAGES)]
    headers = ["Seeds", "Validation", "Test", "Test,\ncorrected"]
    note = (
        "Test errors are relative to the solution's norm. The validation error is the one that "
        "training uses, which leaves out an offset such as 300 K."
    )
    if any(map(_has_large_offset, groups)):
        metrics += [f"{stage}_mean_of_variation" for stage in _STAGES]
        headers += ["Test, of\nvariation", "The same,\ncorrected"]
        note += " The variation is the norm of the solution less its mean, and has no offset."
    if any(group.values("ood_nn_mean") for group in groups):
        metrics += [f"ood_{stage}_mean" for stage in _STAGES]
        headers += ["Out of\ndistribution", "The same,\ncorrected"]
    if any(group.values("reduced_mean") for group in groups):
        metrics.append("reduced_mean")
        headers.append("Test, reduced\ncorrector")
    rows = [
        [str(len(group.runs)), *(_with_spread(group.values(metric)) for metric in metrics)]
        for group in groups
    ]
    title = "Mean relative errors in percent (± the standard deviation over seeds)"
    return f"{_table(title, groups, headers, rows)}\n{textwrap.fill(note, _LINE_WIDTH)}"


def _has_large_offset(group: Group) -> bool:
    of_variation = group.values("nn_mean_of_variation")
    return bool(of_variation) and max(of_variation) > _OFFSET_FACTOR * max(group.values("nn_mean"))


def _costs(groups: Sequence[Group]) -> str:
    headers = ["Parameters", "Solving the\nsamples (s)", "Training\n(s)", "Prediction\n(ms)"]
    headers += ["Corrected\n(ms)", "One solve\n(ms)"]
    has_reduced = any(group.values("cost_reduced_ms") for group in groups)
    if has_reduced:
        headers.append("Reduced\n(ms)")
    rows = []
    for group in groups:
        times = [
            group.values("cost_data_s"),
            [training_seconds(group)],
            group.values("cost_batched_prediction_ms"),
            group.values("cost_corrected_ms"),
            group.values("cost_solve_ms"),
        ]
        if has_reduced:
            times.append(group.values("cost_reduced_ms"))
        means = [_rounded(float(np.mean(each)), 2) if each else "" for each in times]
        parameters = f"{group.values('parameters')[0]:,.0f}"
        rows.append([parameters, *means])
    return _table("Cost in CPU time, for one seed (ms are per sample)", groups, headers, rows)


def _solutions(groups: Sequence[Group]) -> str:
    """Tabulate what a study without a network has too."""
    by_group = [
        {
            match[1]: group.values(match[0])
            for match in map(_QUANTITY_METRIC.fullmatch, group.runs[0].metrics)
            if match
        }
        for group in groups
    ]
    names = list(dict.fromkeys(name for quantities in by_group for name in quantities))
    rows = [
        [
            "yes" if group.has_network else "no",
            _with_spread(group.values("mesh_error_mean")),
            *(_with_spread(quantities.get(name, []), digits=6) for name in names),
        ]
        for group, quantities in zip(groups, by_group, strict=True)
    ]
    headers = ["Has a\nnetwork", "Discretization\nerror (%)", *names]
    note = (
        "Where inputs vary, a quantity is the mean over the few samples that were checked, and no "
        "statistic. Each study's report has its statistics, posteriors and designs."
    )
    table = _table("Finite element solutions", groups, headers, rows)
    return f"{table}\n{textwrap.fill(note, _LINE_WIDTH)}"


def _differences(pairs: list[tuple[Group, Group]]) -> str:
    lines = ["Do the test errors differ by more than the noise?"]
    interval_count = len(pairs) * len(_STAGES)
    for group, reference in pairs:
        lines.append(textwrap.fill(f"{group.name}, against {reference.name}:", _LINE_WIDTH))
        lines += map(_bullet, _findings(group, reference, interval_count))
    notes = []
    if any(lacks_seeds(group) for pair in pairs for group in pair):
        notes.append(
            "With one seed, the noise of training is unknown, so an interval compares only the "
            "networks at hand. To compare their settings, add `sweep: {network.seed: [0, 1, 2]}`."
        )
    method = (
        "The noise is that of the seeds and of the test samples, by a t-test with Satterthwaite's "
        f"degrees of freedom. All the intervals hold together with {CONFIDENCE:.0%} confidence."
    )
    return "\n".join([*lines, "", *(textwrap.fill(note, _LINE_WIDTH) for note in (method, *notes))])


def _findings(group: Group, reference: Group, interval_count: int) -> Iterator[str]:
    for stage, title in _STAGES.items():
        yield f"{title}: {_judge(group, reference, stage, interval_count)}"
    if sentence := unequal_effort(group, reference):
        yield sentence


def _judge(group: Group, reference: Group, stage: str, interval_count: int) -> str:
    both = group, reference
    errors = [mean_error(each, stage) for each in both]
    if not np.isfinite(errors).all():
        return "not compared, because the error of some sample is not finite."
    values = " against ".join(f"{_rounded(error, 3)}%" for error in errors)
    tolerance = max(float(each.settings["solver.tolerance"]) for each in both)
    if max(errors) <= 100 * _SOLVER_NOISE_FACTOR * tolerance:
        return f"{values}. Both are as accurate as the solver."
    if math.isclose(*errors, rel_tol=_RELATIVE_ROUND_OFF):
        return f"{values}. They are equal to round-off."
    difference = compare_errors(group, reference, stage, interval_count)
    if math.isinf(difference.half_width):
        return f"{values}. One test sample cannot show the noise."
    direction = "Lower" if difference.value < 0 else "Higher"
    if not difference.exceeds_noise:
        verdict = "No difference beyond the noise"
    elif difference.includes_seeds:
        verdict = f"{direction}, beyond the noise"
    else:
        verdict = f"{direction} for these networks, but one seed cannot show the noise of training"
    interval = f"{difference.value:+.2g} ± {difference.half_width:.2g} percentage points"
    return f"{values}. {verdict} ({interval})."


def _bullet(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH, initial_indent="- ", subsequent_indent="  ")


def _table(title: str, groups: Sequence[Group], headers: list[str], rows: list[list[str]]) -> str:
    named = [
        [textwrap.fill(group.name, _NAME_WIDTH), *row]
        for group, row in zip(groups, rows, strict=True)
    ]
    alignments = ["left", *["right"] * len(headers)]
    table = tabulate(named, ["Study", *headers], colalign=alignments, disable_numparse=True)
    return f"{title}\n{table}"


def _with_spread(values: list[float], digits: int = 3) -> str:
    if not values:
        return ""
    mean = _rounded(float(np.mean(values)), digits)
    if len(values) == 1 or not np.isfinite(values).all():
        return mean
    return f"{mean} ± {_rounded(float(np.std(values, ddof=1)), 2)}"


def _rounded(value: float, digits: int) -> str:
    """Format with this many significant digits, and a moderately large number in full."""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:.{digits}g}"
