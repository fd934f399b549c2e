"""A study's tables, with their captions and files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from reprolab.base.files import write_text
from reprolab.registry.queries import Runs
from reprolab.report import posterior, rows
from reprolab.report.formats import FORMATS, Table
from reprolab.study.published import CITATION, SIZES

_ACCURACY = (
    "Relative errors in percent, over test_samples samples; low and high bound the mean (95%, "
    "bootstrap). Controls: the output basis's projection floor, and the corrector applied to zero "
    "and to the training mean (mean_guess, mean_corrected)."
)
_MINIMIZERS = (
    "Errors of the design and of its state in percent; compliances from a true solve of each final "
    "design. The control 'previous' uses no network: it takes one Newton step from the last state."
)
_CLAIMS = (
    f"Each measure is taken on our runs and on the paper's tables ({CITATION}). "
    "The thresholds are our reading of its words."
)
_PUBLISHED = (
    f"Errors in percent; ratio is ours over the paper's. Its means ({CITATION}) are over "
    "20 samples, ours over each network's test set."
)
_ESTIMATES = (
    "Ratios are estimate (or bound) over true error; within is the percentage of samples inside a "
    "factor 1.5, errors at round-off aside. tolerance_error_max is in percent."
)
_COSTS = (
    "Times for each sample on one core, with the vector lanes full. break_even is the number of "
    "queries that repay the offline cost."
)
_QUANTITIES = "Means over the samples; errors are absolute."
_STATES = "Relative errors in percent. Other tables give each sample's worst state."
_SEEDS = "Mean and standard deviation of each error in percent, across the sweep's seeds."
NO_DESIGN = Table(
    "minimizers",
    "Minimizers",
    "This study has no design.",
    pd.DataFrame(),
    ("number", *rows.MINIMIZERS),
)
_STATISTICS = (
    "low and high bound a 95% interval. q is a quantile, and p> the chance of a greater value. "
    "solves are those on a fresh stream, besides the training samples."
)
_PAYOFF = (
    "Solves and seconds on one core, training included. Plain Monte Carlo's are extrapolated from "
    "the same solves. error is the worst mean's, in percent: the half-width of its interval, or "
    "for the network alone its distance from our estimate, which it could not have known."
)
NO_STATISTICS = Table(
    "propagation",
    "Statistics",
    "This study has no propagation.",
    pd.DataFrame(),
    ("quantity", "statistic", "value", "low", "high", "solves"),
    digits=6,
)
_MARGINALS = (
    "mcse is the standard error of the mean that comes from sampling, and ess the effective sample "
    "size."
)
_POSTERIORS = (
    "Errors are root mean square distances from the finite element posterior, in its standard "
    "deviations, for the worst input before its transform. An error near the sampling error is "
    "noise. Costs "
    "are on one core, without training; a corrected prediction counts as a solve."
)
NO_POSTERIOR = Table(
    "posterior",
    "Posterior",
    "This study has no inference of single values.",
    pd.DataFrame(),
    ("input", *posterior.STATISTICS),
)
EMPTY = {table.name: table for table in (NO_DESIGN, NO_STATISTICS, NO_POSTERIOR)}


def build_tables(runs: Runs) -> list[Table]:
    """Those that the study has rows for."""
    shifted = rows.accuracy(runs, "ood_")
    tables = [
        Table("tables/headline", "Headline", "Mean errors in percent.", rows.headline(runs)),
        Table(
            "accuracy", "Accuracy", _ACCURACY, rows.accuracy(runs), ("number", *SIZES, *rows.ERRORS)
        ),
        replace(NO_DESIGN, caption=_MINIMIZERS, rows=rows.minimizers(runs)),
        replace(NO_STATISTICS, caption=_STATISTICS, rows=rows.propagation(runs)),
        Table(
            "tables/propagation_costs", "What the means cost", _PAYOFF, rows.propagation_costs(runs)
        ),
        replace(
            NO_POSTERIOR, caption=_MARGINALS, rows=posterior.marginals(runs, "posterior", "input")
        ),
        Table(
            "tables/posterior_quantities",
            "Quantities under the posterior",
            _MARGINALS,
            posterior.marginals(runs, "predictive", "quantity"),
        ),
        Table("tables/posteriors", "Posteriors compared", _POSTERIORS, posterior.comparison(runs)),
        Table("tables/claims", "The paper's claims", _CLAIMS, rows.claims(runs)),
        Table("tables/published", "Ours against the paper", _PUBLISHED, rows.against_paper(runs)),
        Table("tables/out_of_distribution", "Accuracy out of distribution", _ACCURACY, shifted),
        Table("tables/states", "Errors by state", _STATES, rows.states(runs)),
        Table("tables/estimates", "Error estimates", _ESTIMATES, rows.estimates(runs)),
        Table("tables/quantities", "Quantities of interest", _QUANTITIES, rows.quantities(runs)),
        Table("tables/costs", "Costs", _COSTS, rows.costs(runs)),
        Table("tables/seeds", "Across seeds", _SEEDS, rows.seeds(runs)),
    ]
    kept = ["posterior"] * ("inference/draws" in runs.metrics)  # even with fields alone
    return [table for table in tables if len(table.rows) or table.name in kept]


def write_tables(root: Path, tables: list[Table], verdict: list[str]) -> list[Path]:
    """Write each table in each format, and remove those that the study no longer has."""
    texts = {
        root / f"{table.name}.{suffix}": render(table)
        for table in tables
        for suffix, render in FORMATS.items()
    }
    texts[root / "tables" / "verdict.txt"] = "\n".join(verdict) + "\n"
    for path, text in texts.items():
        write_text(path, text)
    optional = (path for name in EMPTY for path in root.glob(f"{name}.*"))
    for stale in {*root.glob("tables/*"), *optional} - texts.keys():
        render = FORMATS.get(stale.suffix[1:])
        if render and stale.read_bytes() != render(EMPTY.get(stale.stem, NO_DESIGN)).encode():
            stale.unlink()
    return list(texts)


def headline_metrics(runs: Runs) -> dict[str, Any]:
    """A few numbers for `dvc metrics`: each error's best and worst over the sweep."""
    return {
        name: {"best": values.min(), "worst": values.max()}
        for name, values in runs.metrics.filter(rows.HEADLINE).items()
    }
