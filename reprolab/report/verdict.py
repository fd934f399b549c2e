"""What a study found, in a few sentences computed from its runs."""

import math

import pandas as pd

from reprolab.base.text import duration
from reprolab.registry.queries import Runs
from reprolab.report import posterior
from reprolab.report.formats import Table
from reprolab.report.rows import propagation_errors, propagation_totals


def verdict(runs: Runs, tables: list[Table]) -> list[str]:
    metrics, problems = runs.metrics, runs.about.groupby("problem", sort=False).groups
    sentences = posterior.warnings(runs)
    if len(problems) > 1:
        sentences.append(
            f"The sweep covers {len(problems)} problems, whose errors cannot be ranked together."
        )
    for group in problems.values():
        sentences += _best_of(group, runs)
    if not math.isnan(least := metrics.filter(regex="_estimate_within$").min().min()):
        share = f"{math.floor(10 * least) / 10:g}% or more of each network's samples"
        sentences.append(
            "Error estimates are within a factor 1.5 of the truth for "
            f"{'every sample' if least == 100 else share}."
        )
    if worse := metrics.filter(regex="^(ood_)?worse_count$").sum().sum():
        sentences.append(
            f"Warning: the step failed or made things worse for {worse:.0f} predictions. Correct "
            "with a tolerance."
        )
    if "design_nn" in metrics:
        plain, corrected, control = (
            _span(metrics[f"design_{way}"]) for way in ("nn", "corrected", "previous")
        )
        sentences.append(
            f"Minimizers are off by {plain} with the plain network, by {corrected} with the "
            f"corrected one, and by {control} with no network and one Newton step from the "
            "previous state."
        )
    for claims in (table.rows for table in tables if table.name == "tables/claims"):
        tested = claims[claims["verdict"] != "not tested"]
        failed = tested["claim"][tested["verdict"] != "holds"]
        sentences.append(
            f"{len(tested) - len(failed)} of the paper's {len(tested)} tested claims hold."
            + "".join(f' Not: "{claim}".' for claim in failed)
        )
    return sentences


def _best_of(group: pd.Index, runs: Runs) -> list[str]:
    best = runs.metrics.loc[group, "validation_mean"].idxmin()
    of, number = runs.metrics.loc[best].dropna(), runs.about.at[best, "number"]
    subject = "The network"
    if len(group) < len(runs.index):
        labels = runs.labels.loc[group]
        shared = [f"{key}={labels.at[best, key]}" for key in labels if labels[key].nunique() == 1]
        subject = f"For {', '.join(shared) or 'one problem'}, the best network, number {number},"
    elif len(group) > 1:
        subject = f"The best network in validation, number {number} of {len(group)},"
    worst = " (in its worst state)" * any(name.startswith("state/") for name in of.index)
    sentences = [
        f"{subject} is off by {_percent(of['nn_mean'])}{worst} on average over "
        f"{of['test_samples']:.0f} test samples, and by {_percent(of['corrected_mean'])} after one "
        "Newton step.",
        f"Without any network, that step gives {_percent(of['mean_corrected_mean'])} from the "
        f"training mean and {_percent(of['zero_corrected_mean'])} from zero.",
    ]
    if "ood_nn_mean" in of:
        sentences.append(
            f"Out of distribution it is off by {_percent(of['ood_nn_mean'])}, and by "
            f"{_percent(of['ood_corrected_mean'])} when corrected."
        )
    if "propagation_solves" in of:
        sentences += _of_propagation(of, int(runs.params.at[best, "data.samples"]))
    if "inference/draws" in of:
        sentences += posterior.findings(of, int(runs.params.at[best, "data.samples"]))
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


def _of_propagation(of: pd.Series, trained: int) -> list[str]:
    error, bias = propagation_errors(of)
    solves, seconds = propagation_totals(of, trained)
    plain = duration(of["cost_plain_monte_carlo_s"])
    missed = "Warning: the budget ran out before the requested error was reached. "
    return [
        missed
        * (not of["propagation_reached"])
        + f"The quantities' means are known to {_percent(error)} (95%), from {solves:,.0f} solves "
        f"and {duration(seconds)}, training included. Plain Monte Carlo would take "
        f"{of['propagation_plain_solves']:,.0f} solves and {plain}. "
        f"The network alone is up to {_percent(bias)} from them."
    ]


def _percent(value: float) -> str:
    digits = 1 - math.floor(math.log10(value)) if 0 < value < math.inf else 0
    return f"{value:,.{max(digits, 0)}f}%" if digits < 8 else f"{value:.1e}%"


def _span(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys(map(_percent, (values.min(), values.max()))))
