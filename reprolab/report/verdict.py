"""What a study found, in a few sentences computed from its runs."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from reprolab.base.arrays import ratio
from reprolab.base.text import duration
from reprolab.registry.queries import Runs
from reprolab.report import posterior
from reprolab.report.formats import Table
from reprolab.report.rows import propagation_errors, propagation_means, propagation_totals
from reprolab.spec.limits import AUDIT_TOLERANCE

_COARSE = 5.0  # percent: a mesh's own error that earns a warning
_ROUND_OFF = 1e-7  # percent


@dataclass
class Verdict:
    warnings: list[str]
    main: list[str] = field(default_factory=list)
    more: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # by topic

    @property
    def text(self) -> str:
        """A sentence a line. What follows the empty line is for those who ask."""
        rest = (sentence for sentences in self.more.values() for sentence in sentences)
        return "\n".join([*self.warnings, *self.main, "", *rest]) + "\n"


def verdict(runs: Runs, tables: list[Table]) -> Verdict:
    metrics, problems = runs.metrics, runs.about.groupby("problem", sort=False).groups
    found = Verdict(posterior.warnings(runs))
    if len(problems) > 1:
        found.main.append(
            f"The sweep covers {len(problems)} problems, whose errors cannot be ranked together."
        )
    for group in problems.values():
        _add_best_of(group, runs, found)
    if not math.isnan(least := metrics.filter(regex="_estimate_within$").min().min()):
        share = f"{math.floor(10 * least) / 10:g}% or more of each network's samples"
        found.more["estimates"].append(
            "Error estimates are within a factor 1.5 of the truth for "
            f"{'every sample' if least == 100 else share}."
        )
    if worse := metrics.filter(regex="^(ood_)?worse_count$").sum().sum():
        found.warnings.append(
            f"Warning: the step failed or made things worse for {worse:.0f} predictions. Correct "
            "with a tolerance."
        )
    if "design_nn" in metrics:
        plain, corrected, control = (
            _span(metrics[f"design_{way}"]) for way in ("nn", "corrected", "previous")
        )
        found.main.append(
            f"Minimizers are off by {plain} with the plain network, by {corrected} with the "
            f"corrected one, and by {control} with no network and one Newton step from the "
            "previous state."
        )
    for claims in (table.rows for table in tables if table.name == "tables/claims"):
        tested = claims[claims["verdict"] != "not tested"]
        failed = tested["claim"][tested["verdict"] != "holds"]
        found.main.append(
            f"{len(tested) - len(failed)} of the paper's {len(tested)} tested claims hold."
            + "".join(f' Not: "{claim}".' for claim in failed)
        )
    return found


def _add_best_of(group: pd.Index, runs: Runs, found: Verdict) -> None:
    best = runs.metrics.loc[group, "validation_mean"].idxmin()
    of, about = runs.metrics.loc[best].dropna(), runs.about.loc[best]
    subject, which, trained = "The network", "", int(runs.params.at[best, "data.samples"])
    if len(group) < len(runs.index):
        labels = runs.labels.loc[group]
        shared = [f"{key}={labels.at[best, key]}" for key in labels if labels[key].nunique() == 1]
        subject = (
            f"For {', '.join(shared) or 'one problem'}, the best network, number {about['number']},"
        )
        which = f"for network {about['number']}, "
    elif len(group) > 1:
        subject = f"The best network in validation, number {about['number']} of {len(group)},"

    def say(*sentences: str, topic: str | None = None) -> None:
        for sentence in sentences:
            if sentence.startswith("Warning: "):
                found.warnings.append(sentence.replace("Warning: ", f"Warning: {which}", 1))
            elif topic:
                found.more[topic].append(f"Network {about['number']}: " * bool(which) + sentence)
            else:
                found.main.append(sentence)

    if "inference/draws" in of:
        answer, compared = posterior.findings(of, trained)
        say(answer)
        say(compared, topic="comparison")
    if "propagation_solves" in of:
        say(*_of_propagation(of, trained))
        if math.isfinite(propagation_errors(of)[0]):
            say(_of_baselines(of), topic="costs")
    worst = " (in its worst state)" * any(name.startswith("state/") for name in of.index)
    say(
        f"{subject} is off by {_percent(of['nn_mean'])}{worst} on average over "
        f"{of['test_samples']:.0f} test samples, and by {_percent(of['corrected_mean'])} after one "
        "Newton step. Without any network, that step gives "
        f"{_percent(of['mean_corrected_mean'])} from the training mean."
    )
    say(
        f"One Newton step from zero is off by {_percent(of['zero_corrected_mean'])}.",
        topic="accuracy",
    )
    if "ood_nn_mean" in of:
        say(
            f"Out of distribution the network is off by {_percent(of['ood_nn_mean'])}, and by "
            f"{_percent(of['ood_corrected_mean'])} when corrected.",
            topic="accuracy",
        )
    if "audit_median" in of:
        say(_of_audit(of, about["cause"]))
    if "mesh_error_mean" in of:
        say(_of_mesh(of, runs.params.loc[best]))
    elif about["skipped"]:
        say(f"The mesh's own error is unknown, and may be far larger: {about['skipped']}.")
    queries = of["cost_break_even_corrected"]
    payoff = (
        f"it repays its {of['cost_offline_s']:.0f} s of preparation after about "
        f"{float(f'{queries:.2g}'):,.0f} queries"
        if math.isfinite(queries)
        else "it never repays its preparation"
    )
    say(
        f"A corrected prediction takes {of['cost_corrected_ms']:.3g} ms and our fastest solve "
        f"{of['cost_solve_ms']:.3g} ms, so {payoff}.",
        topic="costs" if {"inference/draws", "propagation_solves"} & {*of.index} else None,
    )


def _of_audit(of: pd.Series, cause: str) -> str:
    distance = (
        f"over {of['audit_samples']:.0f} samples, their median distance from its finite element "
        f"solutions is {_percent(of['audit_median'])}, and the greatest {_percent(of['audit_max'])}"
    )
    if of["audit_max"] > 100 * AUDIT_TOLERANCE:
        solve = "solve" if of["audit_median"] > 100 * AUDIT_TOLERANCE else "all solve"
        return (
            f"Warning: the stored solutions do NOT {solve} the spec's problem, so correcting moves "
            f"predictions away from them: {distance}. {cause}"
        )
    return f"The stored solutions solve the spec's problem: {distance}."


def _of_mesh(of: pd.Series, params: pd.Series) -> str:
    own, plain, corrected = of["mesh_error_mean"], of["nn_mean"], of["corrected_mean"]
    by_state = of.filter(regex="^state/.+/mesh_error_mean$").sort_values(ascending=False)
    sizes = [f"{_percent(error)} in {str(key).split('/')[1]}" for key, error in by_state.items()]
    size = f"mesh's own error is about {' and '.join(sizes) or _percent(own)}"
    if own > _COARSE:
        cure = "Refine the mesh or raise the degree"
        if params["problem.kind"] == "elasticity" and pd.isna(params.get("problem.degree")):
            cure = "Linear elements may have locked: set degree: 2"
        elif params["problem.kind"] == "navier_stokes" and "pressure" in str(by_state.index[0]):
            cure += "; but where a boundary's velocity jumps, the pressure never converges"
        return f"Warning: the {size}, and no network or correction removes it. {cure}."
    if own < _ROUND_OFF:
        return "The mesh has no error of its own: the next higher degree gives the same solutions."
    if "audit_median" in of:
        return f"The {size}."
    if own < corrected:
        return (
            f"The {size}, so the corrected network's error dominates. To gain accuracy, correct "
            "with a tolerance or train a better network."
        )
    return (
        f"The {size} and dominates{', even without correcting' * bool(own > plain)}. To gain "
        "accuracy, refine the mesh or raise the degree; a better network would gain little."
    )


def _of_propagation(of: pd.Series, trained: int) -> list[str]:
    means, (solves, seconds) = propagation_means(of), propagation_totals(of, trained)
    cost = f"{solves:,.0f} solves and {duration(seconds)}, training included"
    bounded = means[means["half"] < math.inf]
    if bounded.empty:
        return [*_doubts(of, means), f"No mean has a finite interval after {cost}."]
    error = max(map(ratio, bounded["half"], bounded["value"].abs()))
    which = "quantities'" if len(bounded) == len(means) else "other"
    size = _percent(100 * error) if error < math.inf else f"±{bounded['half'].max():.2g}"
    known = f"On this mesh, the {which} means are known to {size} (95%), from {cost}."
    return [*_doubts(of, means), f"{known} {_beside_the_mesh(bounded)}"]


def _doubts(of: pd.Series, means: pd.DataFrame) -> Iterator[str]:
    solves = of["propagation_solves"]
    if not of["propagation_reached"]:
        yield "Warning: the budget ran out before the requested error was reached."
    for name, mean in means.iterrows():
        # Earlier releases gave a quantity that never varied an interval of no width.
        of_old = "propagation_probes" not in of and mean["half"] == 0
        if f"propagation_never_varied/{name}" in of or of_old:
            yield (
                f"Warning: {name} was {mean['value']:.6g} in all {solves:,.0f} solves. The chance "
                f"of another value is below {3 / solves:.2g} (95%), but it need not be constant."
            )
        elif mean["half"] == math.inf:
            yield f"Warning: the solves cannot bound the mean of {name}, which may not even exist."
        elif f"propagation_rests_on_few/{name}" in of:
            yield (
                f"Warning: a few rare samples make most of the variance of {name}. Its intervals "
                "are widened for that, and are rough."
            )


def _beside_the_mesh(means: pd.DataFrame) -> str:
    if means["mesh"].isna().any():
        return "The mesh's own error comes on top: it was not estimated, and may be far larger."
    shifts = means["mesh"].abs()
    larger = means[shifts > means["half"].clip(lower=1e-9 * means["value"].abs())]
    if larger.empty:
        return "The mesh's own error comes on top, and is smaller on the samples that tested it."
    moves = (
        f"{name} by {shift:+.2g}" + (f" ({_percent(100 * abs(shift / value))})" if value else "")
        for name, shift, value in larger[["mesh", "value"]].itertuples()
    )
    return f"The mesh's own error is larger: the next higher degree moves {', '.join(moves)}."


def _of_baselines(of: pd.Series) -> str:
    return (
        f"Plain Monte Carlo would take {of['propagation_plain_solves']:,.0f} solves and "
        f"{duration(of['cost_plain_monte_carlo_s'])}, but is a weak baseline: on smooth problems, "
        "scrambled Sobol points with no network may be quicker than this study was. The network "
        f"alone is up to {_percent(propagation_errors(of)[1])} from the means."
    )


def _percent(value: float) -> str:
    digits = 1 - math.floor(math.log10(value)) if 0 < value < math.inf else 0
    return f"{value:,.{max(digits, 0)}f}%" if digits < 8 else f"{value:.1e}%"


def _span(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys(map(_percent, (values.min(), values.max()))))
