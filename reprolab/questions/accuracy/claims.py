"""The paper's claims as measures with thresholds, applied to our runs and to its own tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from statistics import geometric_mean
from typing import Literal

from reprolab.questions.accuracy.tables import Networks, sizes
from reprolab.report.findings import Row, Table
from reprolab.study.published import CITATION, NETWORKS, published_row

type Rows = Sequence[Row]


@dataclass(frozen=True)
class Claim:
    text: str
    measure: str
    compute: Callable[[Rows], float]
    side: Literal["above", "below"]
    threshold: float
    examples: tuple[str, ...] = ("square", "topology")

    def value(self, rows: Rows) -> float | None:
        try:
            return float(self.compute(rows))
        except (KeyError, ValueError, ZeroDivisionError):  # the rows lack what it is about
            return None

    def verdict(self, rows: Rows) -> str:
        if (value := self.value(rows)) is None:
            return "not tested"
        holds = value > self.threshold if self.side == "above" else value < self.threshold
        return "holds" if holds else "does not hold"


def _column(rows: Rows, name: str) -> list[float]:
    return [row[name] for row in rows]


def _gain(rows: Rows, before: str = "nn_mean", after: str = "corrected_mean") -> list[float]:
    return [row[before] / row[after] for row in rows]


def _effects(rows: Rows, varied: list[str], fixed: list[str]) -> list[float]:
    """The error at the least of the `varied` sizes over that at the greatest, all else equal."""
    groups: dict[object, list[float]] = {}
    for row in sorted(rows, key=itemgetter(*varied)):
        groups.setdefault(itemgetter(*fixed)(row), []).append(row["nn_mean"])
    return [errors[0] / errors[-1] for errors in groups.values() if len(errors) > 1]


_RANKS, _SAMPLES, _SECOND = ["input_rank", "output_rank"], ["samples"], ("topology",)
CLAIMS = (
    Claim(
        "Correcting improves every network",
        "least ratio of plain to corrected mean error",
        lambda rows: min(_gain(rows)),
        "above",
        1,
    ),
    Claim(
        "It gains almost two orders of magnitude",
        "geometric mean of that ratio",
        lambda rows: geometric_mean(_gain(rows)),
        "above",
        50,
    ),
    Claim(
        "With 256 samples the corrected error is below 0.1%",
        "greatest corrected mean error at N = 256, %",
        lambda rows: max(row["corrected_mean"] for row in rows if row["samples"] == 256),
        "below",
        0.1,
        ("square",),
    ),
    Claim(
        "More samples give better networks",
        "least ratio of the error at the fewest to the most samples",
        lambda rows: min(_effects(rows, _SAMPLES, _RANKS)),
        "above",
        1,
    ),
    Claim(
        "Larger ranks help very little",
        "ratio of the error at the least to the greatest ranks, geometric mean",
        lambda rows: geometric_mean(_effects(rows, _RANKS, _SAMPLES)),
        "below",
        1.1,
        _SECOND,
    ),
    Claim(
        "No rank or sample size reaches the corrector's accuracy",
        "best plain over worst corrected mean error",
        lambda rows: min(_column(rows, "nn_mean")) / max(_column(rows, "corrected_mean")),
        "above",
        1,
    ),
    Claim(
        "Singular values of u decay faster than those of m",
        "least ratio of m's 20th normalized value to u's",
        lambda rows: min(_gain(rows, "input_singular_value_20", "output_singular_value_20")),
        "above",
        1,
    ),
    Claim(
        "The corrected error is quadratic in the guess's",
        "greatest distance of the fitted order from 2",
        lambda rows: max(abs(row["corrector_order"] - 2) for row in rows),
        "below",
        0.2,
    ),
    Claim(
        "Correcting costs less than solving",
        "our fastest solve's time over a corrected prediction's, geometric mean",
        lambda rows: geometric_mean(_gain(rows, "cost_solve_ms", "cost_corrected_ms")),
        "above",
        1,
    ),
    Claim(
        "Plain networks give minimizers with high error",
        "least minimizer error, %",
        lambda rows: min(_column(rows, "design_nn")),
        "above",
        50,
        _SECOND,
    ),
    Claim(
        "Corrected minimizers are within 7%",
        "greatest corrected minimizer error, %",
        lambda rows: max(_column(rows, "design_corrected")),
        "below",
        7,
        _SECOND,
    ),
    Claim(
        "Correcting improves the state at the minimizer",
        "least ratio of plain to corrected state error",
        lambda rows: min(_gain(rows, "state_nn", "state_corrected")),
        "above",
        1,
        _SECOND,
    ),
)


def table(networks: Networks) -> Table:
    """The claims speak of all of an example's networks, so a study with fewer is not judged."""
    rows = []
    for example in dict.fromkeys(run.published for run in networks):
        pairs = [
            (run.metrics | sizes(run), paper)
            for run in networks
            if run.published == example and (paper := published_row(example, run.params))
        ]
        if len({paper["number"] for _, paper in pairs}) == NETWORKS:
            rows += judge(example, *zip(*pairs, strict=True))
    caption = (
        f"Each measure is taken on our runs and on the paper's tables ({CITATION}). "
        "The thresholds are our reading of its words."
    )
    return Table("tables/claims", "The paper's claims", caption, rows)


def judge(example: str, ours: Rows, paper: Rows) -> list[Row]:
    return [
        {
            "claim": claim.text,
            "verdict": claim.verdict(ours),
            "measure": claim.measure,
            "needs": f"{claim.side} {claim.threshold:g}",
            "ours": claim.value(ours),
            "paper": claim.value(paper),
        }
        for claim in CLAIMS
        if example in claim.examples
    ]
