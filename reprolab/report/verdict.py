"""What a study found, in a few sentences computed from its runs."""

import math
from collections import defaultdict

from reprolab.registry.queries import Run
from reprolab.report.formats import Table


def verdict(runs: list[Run], tables: list[Table]) -> list[str]:
    problems: dict[str, list[Run]] = defaultdict(list)
    for run in runs:
        problems[run.problem].append(run)
    sentences = []
    if len(problems) > 1:
        sentences.append(
            f"The sweep covers {len(problems)} problems, whose errors cannot be ranked together."
        )
    for group in problems.values():
        sentences += _best_of(group, runs)
    if shares := [
        value
        for run in runs
        for name, value in run.metrics.items()
        if name.endswith("_estimate_within")
    ]:
        share = f"{math.floor(10 * min(shares)) / 10:g}% or more of each network's samples"
        sentences.append(
            "Error estimates are within a factor 1.5 of the truth for "
            f"{'every sample' if min(shares) == 100 else share}."
        )
    if worse := sum(
        run.metrics.get(name, 0) for run in runs for name in ("worse_count", "ood_worse_count")
    ):
        sentences.append(
            f"Warning: the step failed or made things worse for {worse:.0f} predictions. Correct "
            "with a tolerance."
        )
    if designed := [run.metrics for run in runs if "design_nn" in run.metrics]:
        plain, corrected, control = (
            _span([metrics[f"design_{way}"] for metrics in designed])
            for way in ("nn", "corrected", "previous")
        )
        sentences.append(
            f"Minimizers are off by {plain} with the plain network, by {corrected} with the "
            f"corrected one, and by {control} with no network and one Newton step from the "
            "previous state."
        )
    for claims in (table.rows for table in tables if table.name == "tables/claims"):
        tested = [row for row in claims if row["verdict"] != "not tested"]
        failed = [row["claim"] for row in tested if row["verdict"] != "holds"]
        sentences.append(
            f"{len(tested) - len(failed)} of the paper's {len(tested)} tested claims hold."
            + "".join(f' Not: "{claim}".' for claim in failed)
        )
    return sentences


def _best_of(group: list[Run], runs: list[Run]) -> list[str]:
    best = min(group, key=lambda run: run.metrics["validation_mean"])
    of = best.metrics
    subject = "The network"
    if len(group) < len(runs):
        shared = [
            f"{key}={label}"
            for key, label in best.labels.items()
            if all(run.labels[key] == label for run in group)
        ]
        subject = (
            f"For {', '.join(shared) or 'one problem'}, the best network, number {best.number},"
        )
    elif len(runs) > 1:
        subject = f"The best network in validation, number {best.number} of {len(runs)},"
    sentences = [
        f"{subject} is off by {_percent(of['nn_mean'])} on average over {of['test_samples']:.0f} "
        f"test samples, and by {_percent(of['corrected_mean'])} after one Newton step.",
        f"Without any network, that step gives {_percent(of['mean_corrected_mean'])} from the "
        f"training mean and {_percent(of['zero_corrected_mean'])} from zero.",
    ]
    if "ood_nn_mean" in of:
        sentences.append(
            f"Out of distribution it is off by {_percent(of['ood_nn_mean'])}, and by "
            f"{_percent(of['ood_corrected_mean'])} when corrected."
        )
    queries = of["cost_break_even_corrected"]
    payoff = (
        f"it repays its {of['cost_offline_s']:.0f} s of preparation after about "
        f"{float(f'{queries:.2g}'):,.0f} queries"
        if math.isfinite(queries)
        else "it never repays its preparation"
    )
    sentences.append(
        f"A corrected prediction takes {of['cost_corrected_ms']:.3g} ms and our fastest solve "
        f"{of['cost_solve_ms']:.3g} ms, so {payoff}."
    )
    return sentences


def _percent(value: float) -> str:
    digits = 1 - math.floor(math.log10(value)) if 0 < value < math.inf else 0
    return f"{value:,.{max(digits, 0)}f}%" if digits < 8 else f"{value:.1e}%"


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(map(_percent, (min(values), max(values)))))
