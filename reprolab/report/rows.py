"""The rows of each table, from tracked runs."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from reprolab.base.arrays import ratio
from reprolab.registry.queries import Runs
from reprolab.report.claims import judge
from reprolab.study.published import NETWORKS, SIZES, published_row

ERRORS = ("nn_min", "nn_max", "nn_mean", "corrected_min", "corrected_max", "corrected_mean")
MINIMIZERS = ("design_nn", "design_corrected", "state_nn", "state_corrected")
HEADLINE = ("nn_mean", "corrected_mean", "design_nn", "design_corrected")
_ACCURACY = (
    *ERRORS,
    *("test_samples", "nn_mean_low", "nn_mean_high", "corrected_mean_low", "corrected_mean_high"),
    *("floor_mean", "zero_corrected_mean", "mean_guess_mean", "mean_corrected_mean"),
)
_ESTIMATES = (
    *("nn_estimate_within", "nn_estimate_ratio_min", "nn_estimate_ratio_max"),
    *("corrected_estimate_within", "corrected_estimate_ratio_min", "corrected_estimate_ratio_max"),
    *("unreliable_count", "worse_count", "bound_violations", "bound_ratio_min", "bound_ratio_max"),
    *("tolerance_error_max", "tolerance_steps_mean"),
)
_QUANTITY = (
    *("true", "predicted", "corrected", "predicted_error", "predicted_error_estimate"),
    *("corrected_error", "corrected_error_estimate", "mesh_error"),
)
_COSTS = (
    *("solve_ms", "prediction_ms", "batched_prediction_ms", "corrected_ms"),
    *("data_s", "bases_s", "jacobians_s", "training_s", "offline_s"),
    *("break_even_prediction", "break_even_corrected"),
)
_WAYS = ("true", "nn", "corrected", "previous")
_SETS = {"test": "", "out of distribution": "ood_"}
_COUNTS = re.compile("samples|count|violations|break_even|solves")


def headline(runs: Runs) -> pd.DataFrame:
    paper = _paper(runs).reindex(runs.index, columns=HEADLINE).add_prefix("paper_")
    both = _values(runs, HEADLINE).join(paper)
    pairs = both[[column for name in HEADLINE for column in (name, f"paper_{name}")]]
    return _table(runs, _identity(runs), pairs.join(_values(runs, ["mean_corrected_mean"])))


def accuracy(runs: Runs, prefix: str = "") -> pd.DataFrame:
    return _table(runs, _identity(runs), _values(runs, _ACCURACY, prefix))


def sources(runs: Runs) -> pd.DataFrame:
    """Each kind of error side by side, where there is more than the network's."""
    others = _values(runs, ("mesh_error_mean", "mesh_error_max", "audit_median", "audit_max"))
    values = _values(runs, HEADLINE[:2]).join(others.dropna(how="all"), how="inner")
    return _table(runs, runs.about[["number"]], values)


def costs(runs: Runs) -> pd.DataFrame:
    return _table(runs, _identity(runs), _values(runs, _COSTS, "cost_").replace(np.inf, "never"))


def minimizers(runs: Runs) -> pd.DataFrame:
    compliances = [f"compliance_{way}" for way in (*_WAYS, "uniform")]
    values = _values(runs, (*MINIMIZERS, "design_previous", "state_previous", *compliances))
    for way in _WAYS:
        ends = _values(runs, (f"converged_{way}", f"iterations_{way}")).dropna()
        values[f"stop_{way}"] = pd.Series(
            [f"{'tolerance' if met else 'limit'} at {count:.0f}" for met, count in ends.to_numpy()],
            ends.index,
        )
    return _table(runs, runs.about[["number"]], values)


def estimates(runs: Runs) -> pd.DataFrame:
    return _stacked(
        _table(runs, runs.about[["number"]].assign(set=name), _values(runs, _ESTIMATES, prefix))
        for name, prefix in _SETS.items()
    )


def quantities(runs: Runs) -> pd.DataFrame:
    return _by_name(runs, "quantity", _QUANTITY)


def states(runs: Runs) -> pd.DataFrame:
    errors = ("nn_mean", "nn_max", "corrected_mean", "corrected_max", "mesh_error_mean")
    return _by_name(runs, "state", errors)


def propagation(runs: Runs) -> pd.DataFrame:
    keys = (
        key.split("/")[1:3] for key in runs.metrics if re.fullmatch("propagation/.+/value", key)
    )
    solves = _values(runs, ["solves"], "propagation_")
    rows = _stacked(
        pd.DataFrame({"quantity": name, "statistic": statistic}, runs.index)
        .join(_values(runs, ("value", "low", "high"), f"propagation/{name}/{statistic}/"))
        .dropna()
        .join(solves)
        for name, statistic in sorted(keys, key=_statistics_order)
    ).sort_index(kind="stable")
    return rows.join(runs.about[["number", "run"]]) if len(runs.index) > 1 else rows


def _statistics_order(key: list[str]) -> tuple[str, int, float]:
    name, statistic = key
    return name, "msqp".index(statistic[0]), float(statistic.lstrip("meanstdqp>") or 0)


def propagation_costs(runs: Runs) -> pd.DataFrame:
    """For each network, a row for each way to the means."""
    rows = []
    for index, of in runs.metrics.iterrows():
        if np.isfinite(of.get("propagation_solves", np.nan)):
            trained = int(runs.params.at[index, SIZES["samples"]])
            error, bias = propagation_errors(of)
            ways = {
                "network and solves": (*propagation_totals(of, trained), error),
                "plain Monte Carlo": (
                    of["propagation_plain_solves"],
                    of["cost_plain_monte_carlo_s"],
                    error,
                ),
                "network alone": (trained, of["cost_offline_s"], bias),
            }
            rows += [
                (runs.about.at[index, "number"], way, int(solves), seconds, percent)
                for way, (solves, seconds, percent) in ways.items()
            ]
    return pd.DataFrame(rows, columns=["number", "method", "solves", "seconds", "error"])


def propagation_totals(of: pd.Series, trained: int) -> tuple[float, float]:
    """Solves and seconds, with the training's."""
    solves = trained + of["propagation_solves"] + of.dropna().get("propagation_probes", 0)
    return solves, of["cost_offline_s"] + of["cost_propagation_s"]


def propagation_means(of: pd.Series) -> pd.DataFrame:
    """By quantity: the mean, its half-width, the network's own distance and the mesh's error."""
    names = [key.split("/")[1] for key in of.dropna().index if key.startswith("network_alone/")]
    keys = "propagation/{}/mean/value", "propagation/{}/mean/high", "network_alone/{}/mean"
    value, high, alone, mesh = (
        of.reindex([key.format(name) for name in names]).to_numpy(float)
        for key in (*keys, "quantity/{}/mesh_error")
    )
    columns = {"value": value, "half": high - value, "bias": np.abs(alone - value), "mesh": mesh}
    return pd.DataFrame(columns, names).fillna({"half": np.inf})


def propagation_errors(of: pd.Series) -> tuple[float, float]:
    """In percent, the worst mean's half-width, and its distance from the network's own mean."""
    means = propagation_means(of)
    error, bias = (max(map(ratio, means[way], means["value"].abs())) for way in ("half", "bias"))
    return 100 * error, 100 * bias


def seeds(runs: Runs) -> pd.DataFrame:
    others = [label for label in runs.labels if not label.endswith(".seed")]
    frame = pd.concat([runs.labels[others], _values(runs, HEADLINE), runs.about["run"]], axis=1)
    groups = frame.groupby(others or (lambda _: 0), sort=False)
    statistics = {"seeds": ("run", "size")}
    for name in HEADLINE:
        statistics |= {name: (name, "mean"), f"{name}_std": (name, "std")}
    found = groups.agg(**statistics, runs=("run", "; ".join)).reset_index(drop=not others)
    return found[found["seeds"] > 1]


def against_paper(runs: Runs) -> pd.DataFrame:
    names = ("nn_mean", "corrected_mean", *MINIMIZERS)
    paper = _paper(runs).reindex(columns=names)
    ours = _values(runs, names).loc[paper.index]
    sides = {"ours": ours, "paper": paper.where(ours.notna()), "ratio": ours / paper}
    columns = {f"{side}_{name}": frame[name] for name in names for side, frame in sides.items()}
    return _table(runs, _identity(runs), pd.DataFrame(columns))


def claims(runs: Runs) -> pd.DataFrame:
    ours = runs.metrics.join(_sizes(runs))
    return _stacked(
        judge(str(example), ours.loc[paper.index], paper)
        for example, paper in _paper(runs).groupby(runs.about["published"], sort=False)
        if paper["number"].nunique() == NETWORKS  # they speak of all of them
    )


def _by_name(runs: Runs, what: str, statistics: Iterable[str]) -> pd.DataFrame:
    """A row for each run and each name among metrics such as quantity/<name>/<statistic>."""
    names = sorted({key.split("/")[1] for key in runs.metrics if key.startswith(f"{what}/")})
    return _stacked(
        _stacked(
            _table(
                runs,
                runs.about[["number"]].assign(**{what: name, "set": label}),
                _values(runs, statistics, f"{prefix}{what}/{name}/"),
            )
            for name in names
        ).sort_index(kind="stable")
        for label, prefix in _SETS.items()
    )


def _table(runs: Runs, identity: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """The runs that have any of the values, between what tells them apart and their names."""
    return identity.join(values.dropna(how="all"), how="inner").join(runs.about["run"])


def _stacked(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([frame for frame in frames if len(frame)] or [pd.DataFrame()])


def _values(runs: Runs, names: Iterable[str], prefix: str = "") -> pd.DataFrame:
    values = runs.metrics.reindex(columns=[prefix + name for name in names])
    values.columns = values.columns.str.removeprefix(prefix)
    for name in filter(_COUNTS.search, values.columns):
        counts = [int(value) if np.isfinite(value) else value for value in values[name]]
        values[name] = pd.Series(counts, values.index, dtype=object)
    return values


def _sizes(runs: Runs) -> pd.DataFrame:
    sizes = runs.params.reindex(columns=list(SIZES.values())).set_axis(list(SIZES), axis=1)
    return sizes.astype(float).astype("Int64")


def _identity(runs: Runs) -> pd.DataFrame:
    others = runs.labels.drop(columns=list(SIZES.values()), errors="ignore")
    return pd.concat([runs.about["number"], others, _sizes(runs)], axis=1)


def _paper(runs: Runs) -> pd.DataFrame:
    """The paper's figures, for the runs that have any."""
    rows = {
        index: published_row(runs.about.at[index, "published"], params)
        for index, params in runs.params.iterrows()
    }
    return pd.DataFrame.from_dict(
        {index: row for index, row in rows.items() if row}, orient="index"
    )
