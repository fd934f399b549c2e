"""Tests the claims of the paper that this project reproduces, on our runs and on its own tables.

The paper is Jha, "Residual-based error corrector operator to enhance accuracy and reliability of
neural operator surrogates of nonlinear variational boundary-value problems", Comput. Methods Appl.
Mech. Engrg. 419, 2024. It has two examples: nonlinear diffusion on a "square", and "topology"
optimization. Each claim is turned into a measure and a threshold, which is our reading of it.

A row holds one network's metrics, with errors in percent. `nn` is the network's "plain" prediction,
and `corrected` is the same after one Newton step (the "corrector"). `_mean` is their mean error on
the test samples. `design_` is the error of the optimal design (the minimizer), and `state_` that of
the solution there. `samples`, or N, is the size of the training data. `corrector_order` is the
fitted p in: corrected error ~ plain error ** p. m is the PDE's input and u its solution.
`_singular_value_20` is the 20th singular value of their training samples, over the first.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from statistics import geometric_mean
from typing import Literal

from reprolab.questions.accuracy.rows import NetworkRuns, size_columns
from reprolab.report.findings import Row, Table
from reprolab.study.published import CITATION, NETWORKS_PER_EXAMPLE, published_row

type Rows = Sequence[Row]

_RANKS = ("input_rank", "output_rank")  # the sizes of the network's bases for m and for u
_SAMPLES = ("samples",)
_HEADINGS = {
    "claim": "Claim",
    "verdict": "Verdict",
    "measure": "Measure",
    "needs": "Holds if",
    "ours": "In this study",
    "paper": "From the published tables",
}


@dataclass(frozen=True, kw_only=True)
class Claim:
    """A statement of the paper, which holds if its measure is above or below a threshold."""

    text: str
    measure: str  # what `compute` returns, in words
    compute: Callable[[Rows], float]
    holds_if: Literal["above", "below"]
    threshold: float
    examples: tuple[str, ...] = ("square", "topology")  # for which the paper makes it

    def value(self, rows: Rows) -> float | None:
        """Return the measure, or None if the rows lack the metrics that it needs."""
        try:
            return float(self.compute(rows))
        except (KeyError, ValueError, ZeroDivisionError):
            return None

    def verdict(self, rows: Rows) -> str:
        value = self.value(rows)
        if value is None:
            return "not tested"
        holds = value > self.threshold if self.holds_if == "above" else value < self.threshold
        return "holds" if holds else "does not hold"


def _column(rows: Rows, name: str) -> list[float]:
    return [row[name] for row in rows]


def _ratios(rows: Rows, numerator: str, denominator: str) -> list[float]:
    return [row[numerator] / row[denominator] for row in rows]


def _gains_from_size(rows: Rows, varied: Sequence[str], fixed: Sequence[str]) -> list[float]:
    """Divide the error at the smallest `varied` sizes by that at the largest.

    `varied` and `fixed` name columns. There is one ratio for each combination of `fixed` values.
    """
    errors_by_fixed_sizes: dict[object, list[float]] = defaultdict(list)
    for row in sorted(rows, key=itemgetter(*varied)):
        errors_by_fixed_sizes[itemgetter(*fixed)(row)].append(row["nn_mean"])
    return [errors[0] / errors[-1] for errors in errors_by_fixed_sizes.values() if len(errors) > 1]


CLAIMS = (
    Claim(
        text="Correcting improves every network",
        measure="least ratio of plain to corrected mean error",
        compute=lambda rows: min(_ratios(rows, "nn_mean", "corrected_mean")),
        holds_if="above",
        threshold=1,
    ),
    Claim(
        text="It gains almost two orders of magnitude",
        measure="geometric mean of that ratio",
        compute=lambda rows: geometric_mean(_ratios(rows, "nn_mean", "corrected_mean")),
        holds_if="above",
        threshold=50,
    ),
    Claim(
        text="With 256 samples the corrected error is below 0.1%",
        measure="greatest corrected mean error at N = 256, %",
        compute=lambda rows: max(row["corrected_mean"] for row in rows if row["samples"] == 256),
        holds_if="below",
        threshold=0.1,
        examples=("square",),
    ),
    Claim(
        text="More samples give better networks",
        measure="least ratio of the error at the fewest to the most samples",
        compute=lambda rows: min(_gains_from_size(rows, _SAMPLES, _RANKS)),
        holds_if="above",
        threshold=1,
    ),
    Claim(
        text="Larger ranks help very little",
        measure="ratio of the error at the least to the greatest ranks, geometric mean",
        compute=lambda rows: geometric_mean(_gains_from_size(rows, _RANKS, _SAMPLES)),
        holds_if="below",
        threshold=1.1,
        examples=("topology",),
    ),
    Claim(
        text="No rank or sample size reaches the corrector's accuracy",
        measure="best plain over worst corrected mean error",
        compute=lambda rows: min(_column(rows, "nn_mean")) / max(_column(rows, "corrected_mean")),
        holds_if="above",
        threshold=1,
    ),
    Claim(
        text="Singular values of u decay faster than those of m",
        measure="20th singular value over the first, for m divided by that for u (least)",
        compute=lambda rows: min(
            _ratios(rows, "input_singular_value_20", "output_singular_value_20")
        ),
        holds_if="above",
        threshold=1,
    ),
    Claim(
        text="The corrected error goes as the square of the plain error",
        measure="greatest distance of the fitted exponent from 2",
        compute=lambda rows: max(abs(row["corrector_order"] - 2) for row in rows),
        holds_if="below",
        threshold=0.2,
    ),
    Claim(
        text="Correcting costs less than solving",
        measure="our fastest solve's time over a corrected prediction's, geometric mean",
        compute=lambda rows: geometric_mean(_ratios(rows, "cost_solve_ms", "cost_corrected_ms")),
        holds_if="above",
        threshold=1,
    ),
    Claim(
        text="Plain networks give minimizers with high error",
        measure="least minimizer error, %",
        compute=lambda rows: min(_column(rows, "design_nn")),
        holds_if="above",
        threshold=50,
        examples=("topology",),
    ),
    Claim(
        text="Corrected minimizers are within 7%",
        measure="greatest corrected minimizer error, %",
        compute=lambda rows: max(_column(rows, "design_corrected")),
        holds_if="below",
        threshold=7,
        examples=("topology",),
    ),
    Claim(
        text="Correcting improves the solution at the minimizer",
        measure="least ratio of plain to corrected solution error",
        compute=lambda rows: min(_ratios(rows, "state_nn", "state_corrected")),
        holds_if="above",
        threshold=1,
        examples=("topology",),
    ),
)


def table(networks: NetworkRuns) -> Table:
    """Judge the claims of each example for which the study has trained all the paper's networks.

    `networks` has a run, with settings (`params`) and metrics, for each network that we trained.
    `size_columns` gives its ranks and samples, and `published_row` finds the paper's row for those.
    That row's "number" identifies the network in the paper.
    """
    rows = []
    for example in dict.fromkeys(run.paper_example for run in networks):
        our_rows, paper_rows = [], []
        for run in networks:
            if run.paper_example == example and (paper_row := published_row(example, run.params)):
                # The paper's corrector takes exactly one Newton step.
                one_step = {"corrected_mean": run.result.test.error_after_one_step}
                our_rows.append(run.metrics | one_step | size_columns(run))
                paper_rows.append(paper_row)
        if len({row["number"] for row in paper_rows}) == NETWORKS_PER_EXAMPLE:
            rows += judge(example, our_rows, paper_rows)
    caption = (
        f"Each claim of the paper ({CITATION}) is turned into a measure and a threshold, which are "
        "our reading of its words. The verdict is on this study's networks. For comparison, the "
        "measure is also computed from the published tables, where they allow it."
    )
    return Table("tables/claims", "The paper's claims", caption, rows, digits=3, headings=_HEADINGS)


def judge(example: str, our_rows: Rows, paper_rows: Rows) -> list[Row]:
    """Return a table's row for each claim about this example. The verdict is that on our rows."""
    return [
        {
            "claim": claim.text,
            "verdict": claim.verdict(our_rows),
            "measure": claim.measure,
            "needs": f"{claim.holds_if} {claim.threshold:g}",
            "ours": claim.value(our_rows),
            "paper": claim.value(paper_rows),
        }
        for claim in CLAIMS
        if example in claim.examples
    ]
