"""A posterior's rows and sentences, from tracked runs."""

import re

import pandas as pd

from reprolab.base.text import duration
from reprolab.registry.queries import Runs
from reprolab.study.convergence import doubts

STATISTICS = ("mean", "std", "mcse", "ess", "r_hat")
_WAYS = {
    "exact": "finite elements",
    "corrected": "corrected network",
    "plain": "plain network",
    "laplace": "Laplace approximation",
}
_COMPARED = ("mean_error", "std_error", "sampling_error", "solves", "adjoints", "predictions")


def marginals(runs: Runs, prefix: str, label: str) -> pd.DataFrame:
    """From metrics such as posterior/Re/mean and posterior/a/12/mean."""
    found = (re.fullmatch(rf"{prefix}/([^/]+)(/\d+)?/mean", key) for key in runs.metrics)
    names = sorted((match[1], int((match[2] or "/-1")[1:])) for match in found if match)
    rows = [
        {label: f"{name}[{value}]" if value >= 0 else name}
        | {statistic: of[f"{stem}/{statistic}"] for statistic in STATISTICS}
        | (runs.about.loc[index, ["number", "run"]].to_dict() if len(runs.index) > 1 else {})
        for index, of in _inferred(runs)
        for name, value in names
        for stem in [f"{prefix}/{name}" + f"/{value}" * (value >= 0)]
        if f"{stem}/mean" in of
    ]
    return pd.DataFrame(rows)


def comparison(runs: Runs) -> pd.DataFrame:
    rows = []
    for index, of in _inferred(runs):
        for way, method in _WAYS.items():
            if f"inference/{way}/solves" in of:
                row = {name: of.get(f"inference/{way}/{name}") for name in (*_COMPARED, "ess")}
                row |= {name: int(row[name]) for name in _COMPARED[3:]}
                converged = {0: "no", 1: "yes"}.get(of.get(f"inference/{way}/converged"))
                rows.append(
                    {"number": runs.about.at[index, "number"], "method": method, **row}
                    | {"seconds": of[f"cost_inference_{way}_s"], "converged": converged}
                )
    return pd.DataFrame(rows)


def warnings(runs: Runs) -> list[str]:
    """What a reader must know before any number, for every network."""
    return [
        f"Warning: {f'for network {number}, ' * (len(runs.index) > 1)}{doubt}"
        for index, of in _inferred(runs)
        for number in [runs.about.at[index, "number"]]
        for doubt in doubts(of.to_dict())
    ]


def findings(of: pd.Series, trained: int) -> tuple[str, str]:
    """The answer, and how other posteriors compare."""
    ess, solves = of["inference/exact/ess"], of["inference/exact/solves"]
    seconds = of["cost_inference_exact_s"]
    how = f"exact gradients alone took {solves:,.0f} solves and {duration(seconds)} of one core"
    if of["inference/delayed"]:
        how = (
            f"the finite elements accepted {of['inference/acceptance']:.0%} of the network's "
            f"proposals, in {solves + trained:,.0f} solves and "
            f"{duration(seconds + of['cost_offline_s'])}, training included"
        )
    state = "have converged, with" if of["inference/exact/converged"] else "have"
    answer = (
        f"The chains {state} {ess:,.0f} or more effective samples of the finite element posterior "
        f"(R-hat {of['inference/exact/r_hat']:.3f}): {how}. It predicts the "
        f"{of['inference/observations']:,.0f} observations to "
        f"{of['inference/residual_rms']:.2f} times their noise."
    )
    others = [
        f"the {_WAYS[way]}'s by {of[f'inference/{way}/mean_error']:.2g}"
        + " (not converged)" * bool(of.get(f"inference/{way}/converged") == 0)
        for way in ("plain", "corrected", "laplace")
        if f"inference/{way}/mean_error" in of
    ]
    noise = of.get("inference/corrected/sampling_error", of["inference/exact/sampling_error"])
    return answer, (
        "In standard deviations of the finite element posterior, the means of the others are off: "
        f"{', '.join(others)}. Sampling alone accounts for about {noise:.1g}."
    )


def _inferred(runs: Runs) -> list[tuple[int, pd.Series]]:
    rows = ((index, of.dropna()) for index, of in runs.metrics.iterrows())
    return [(index, of) for index, of in rows if "inference/draws" in of]
