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
    "Relative errors in percent, with 95% bootstrap intervals of their means. The controls use no "
    "network: the best field in the output basis, zero corrected, and the training mean."
)
_MINIMIZERS = (
    "Errors of the design and of its state in percent; compliances from a true solve of each final "
    "design. The control uses no network: it takes one Newton step from the last state."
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
    "Estimates and bounds over the true errors, and the percentage of samples for which that ratio "
    "is within a factor 1.5. Errors at round-off are left out."
)
_COSTS = (
    "Times for each sample on one core, with the vector lanes full. Queries break even once "
    "they have repaid the preparation."
)
_SOURCES = (
    "Relative errors in percent. The mesh's own is the estimated L2 distance of the finite element "
    "solution from the exact one. "
    "An audit gives that of stored solutions from the finite element ones."
)
_QUANTITIES = (
    "Means over the samples, in each quantity's own units. The mesh's error is the next higher "
    "degree's value less ours."
)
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
    "Each value has a 95% interval, which leaves out the mesh's error. An end that the samples "
    "cannot settle is infinite. q is a quantile, and p> the chance of a greater value. The solves "
    "are those on a fresh stream, besides the training samples and the probes of rare inputs."
)
_PAYOFF = (
    "Solves and seconds on one core, training included. Plain Monte Carlo's are extrapolated from "
    "the same solves. It is a weak baseline: on smooth problems, scrambled Sobol points with no "
    "network need far fewer, and may be the quickest of all. The error is the worst mean's on this "
    "mesh, in percent: the half-width of its interval, or for the network alone its distance from "
    "our estimate. The mesh's own error comes on top, and the verdict gives it."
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
    "The standard error is that of the mean, from sampling. An R-hat of 1.01 or less shows that "
    "the chains agree."
)
_POSTERIORS = (
    "Errors are root mean square distances from the finite element posterior, in its standard "
    "deviations, for the worst input before its transform. One near the sampling error is "
    "noise. Costs are on one core, without training; a corrected prediction counts as a solve."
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
        Table("tables/headline", "Mean errors", "Relative, in percent.", rows.headline(runs)),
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
        Table("tables/sources", "Sources of error", _SOURCES, rows.sources(runs)),
        Table("tables/states", "Errors by state", _STATES, rows.states(runs)),
        Table("tables/estimates", "Error estimates", _ESTIMATES, rows.estimates(runs)),
        Table("tables/quantities", "Quantities of interest", _QUANTITIES, rows.quantities(runs)),
        Table("tables/costs", "Costs", _COSTS, rows.costs(runs)),
        Table("tables/seeds", "Across seeds", _SEEDS, rows.seeds(runs)),
    ]
    kept = ["posterior"] * ("inference/draws" in runs.metrics)  # even with fields alone
    return [table for table in tables if len(table.rows) or table.name in kept]


def write_tables(root: Path, tables: list[Table], verdict: str) -> list[Path]:
    """Write each table in each format, and remove those that the study no longer has."""
    texts = {
        root / f"{table.name}.{suffix}": render(table)
        for table in tables
        for suffix, render in FORMATS.items()
    }
    texts[root / "tables" / "verdict.txt"] = verdict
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
