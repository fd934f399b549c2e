"""The paper's claims as measures with thresholds, applied to our runs and to its own tables."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import geometric_mean

import pandas as pd

type Rows = pd.DataFrame


@dataclass(frozen=True)
class Claim:
    text: str
    measure: str
    compute: Callable[[Rows], float]
    threshold: float
    at_least: bool
    examples: tuple[str, ...] = ("square", "topology")


def _gain(rows: Rows, before: str = "nn_mean", after: str = "corrected_mean") -> pd.Series:
    return rows[before] / rows[after]


def _effects(rows: Rows, varied: list[str], fixed: list[str]) -> pd.Series:
    """The error at the least of the `varied` sizes over that at the greatest, all else equal."""
    errors = rows.sort_values(varied, kind="stable").groupby(fixed)["nn_mean"]
    return (errors.first() / errors.last())[errors.size() > 1]


_RANKS, _SAMPLES, _SECOND = ["input_rank", "output_rank"], ["samples"], ("topology",)
CLAIMS = (
    Claim(
        "Correcting improves every network",
        "least ratio of plain to corrected mean error",
        lambda rows: min(_gain(rows)),
        1,
        True,
    ),
    Claim(
        "It gains almost two orders of magnitude",
        "geometric mean of that ratio",
        lambda rows: geometric_mean(_gain(rows)),
        50,
        True,
    ),
    Claim(
        "With 256 samples the corrected error is below 0.1%",
        "greatest corrected mean error at N = 256, %",
        lambda rows: max(rows["corrected_mean"][rows["samples"] == 256]),
        0.1,
        False,
        ("square",),
    ),
    Claim(
        "More samples give better networks",
        "least ratio of the error at the fewest to the most samples",
        lambda rows: min(_effects(rows, _SAMPLES, _RANKS)),
        1,
        True,
    ),
    Claim(
        "Larger ranks help very little",
        "ratio of the error at the least to the greatest ranks, geometric mean",
        lambda rows: geometric_mean(_effects(rows, _RANKS, _SAMPLES)),
        1.1,
        False,
        _SECOND,
    ),
    Claim(
        "No rank or sample size reaches the corrector's accuracy",
        "best plain over worst corrected mean error",
        lambda rows: min(rows["nn_mean"]) / max(rows["corrected_mean"]),
        1,
        True,
    ),
    Claim(
        "Singular values of u decay faster than those of m",
        "least ratio of m's 20th normalized value to u's",
        lambda rows: min(_gain(rows, "input_singular_value_20", "output_singular_value_20")),
        1,
        True,
    ),
    Claim(
        "The corrected error is quadratic in the guess's",
        "greatest distance of the fitted order from 2",
        lambda rows: max(abs(rows["corrector_order"] - 2)),
        0.2,
        False,
    ),
    Claim(
        "Correcting costs less than solving",
        "our fastest solve's time over a corrected prediction's, geometric mean",
        lambda rows: geometric_mean(_gain(rows, "cost_solve_ms", "cost_corrected_ms")),
        1,
        True,
    ),
    Claim(
        "Plain networks give minimizers with high error",
        "least minimizer error, %",
        lambda rows: min(rows["design_nn"]),
        50,
        True,
        _SECOND,
    ),
    Claim(
        "Corrected minimizers are within 7%",
        "greatest corrected minimizer error, %",
        lambda rows: max(rows["design_corrected"]),
        7,
        False,
        _SECOND,
    ),
    Claim(
        "Correcting improves the state at the minimizer",
        "least ratio of plain to corrected state error",
        lambda rows: min(_gain(rows, "state_nn", "state_corrected")),
        1,
        True,
        _SECOND,
    ),
)


def judge(example: str, ours: Rows, paper: Rows) -> Rows:
    verdicts = []
    for claim in CLAIMS:
        if example in claim.examples:
            value = _value(claim, ours)
            holds = value is not None and (
                value > claim.threshold if claim.at_least else value < claim.threshold
            )
            verdicts.append(
                {
                    "claim": claim.text,
                    "verdict": "not tested"
                    if value is None
                    else "holds"
                    if holds
                    else "does not hold",
                    "measure": claim.measure,
                    "needs": f"{'above' if claim.at_least else 'below'} {claim.threshold:g}",
                    "ours": value,
                    "paper": _value(claim, paper),
                }
            )
    return pd.DataFrame(verdicts)


def _value(claim: Claim, rows: Rows) -> float | None:
    try:
        return float(claim.compute(rows.dropna(axis="columns")))
    except (KeyError, ValueError, ZeroDivisionError):  # these rows lack what the claim is about
        return None
