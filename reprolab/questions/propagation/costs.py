"""What the statistics cost, and whether the neural network saved more time than its training took.

The comparison is with the same method and no network. That cost is measured if the study's sweep
has such a case, and is otherwise a forecast from the samples. A *run* is one case of the study, as
MLflow tracks it; its `training` is None if it has no network. Times are seconds on one core.

The statistics are those of scalar quantities of the PDE's solution, under random inputs. The error
of a mean is relative to its `reference_size`, which is the mean less its *offset*, the quantity's
value at a uniform solution such as a wall's 300 K.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

from reprolab.base.arrays import safe_ratio
from reprolab.base.text import format_percent
from reprolab.questions.propagation.result import PropagationResult
from reprolab.questions.wording import counted, duration
from reprolab.report.findings import Column, Row, Table
from reprolab.study.records.runs import Answer

type PropagationRun = Answer[PropagationResult]

_CAPTION = (
    "The PDE solves on this mesh and the time on one core that each method needs, including any "
    "training. The error is the half-width of a mean's 95% interval, in percent of that mean, for "
    "the least certain quantity."
)
_CAPTION_WITH_OFFSET = " A mean's constant offset, such as a boundary's value, is left out of it."
_CAPTION_WITH_NETWORK = (
    " The costs with no network are forecasts for the accuracy that the spec asks for, which the "
    "study may have exceeded. The extrapolated one is for all the same statistics by quasi-Monte "
    "Carlo, with a coarser mesh where that pays, and is good to about a factor of two. That of "
    "plain Monte Carlo is for the means alone. The error of the network alone is its distance "
    "from the estimate with solves."
)
_HEADINGS: dict[str, str | Column] = {
    "method": "Method",
    "solves": "All PDE solves",
    "error": "Error of the means (%)",
}
# The speed-ups above which the network is said to have paid. They allow for the noise of a timing,
# and for the error of a forecast, which was 0.7 to 1.1 times the measured time in our benchmarks.
_MIN_MEASURED_SPEEDUP = 1.2
_MIN_FORECAST_SPEEDUP = 2
_QUESTION_SETTINGS = ("propagation.", "evaluation.quantities.")  # prefixes of a run's parameters


def worst_error_percent(result: PropagationResult, names: Iterable[str]) -> float:
    """Return the largest relative half-width of these means. A constant has no sampling error."""
    errors = (
        safe_ratio(result.means[name].half_width, result.reference_size(name))
        for name in names
        if name not in result.is_constant
    )
    return 100 * max(errors, default=0)


def describe_cost(run: PropagationRun) -> str:
    """Return a paragraph that accounts for every solve, and gives the time."""
    result = run.result
    solves, seconds = _solves_and_seconds(run)
    by_purpose = {
        "for the statistics": result.solves,
        "to train the network": run.training_sample_count,
        "at rare inputs, to check the tails": result.probes,
        "that failed": result.failures.samples if result.failures else 0,
    }
    parts = [f"{count:,} {purpose}" for purpose, count in by_purpose.items() if count]
    text = f"The work took {duration(seconds)} on one core, and {counted(solves, 'solve')} "
    text += f"on this mesh: {'; '.join(parts)}." if len(parts) > 1 else "on this mesh."
    if result.probes:
        text += " If the rare inputs gave unexpected values, the intervals are wider for it."
    if "optimizer.start_from" in run.params:
        text += " The training started from an earlier network, whose cost is not counted."
    if coarser := result.coarser_solves:
        text += f" Another {coarser:,.0f} solves on a coarser mesh gave a control variate."
    if corrected := result.corrected_predictions:
        text += f" The reduced corrector improved {corrected:,.0f} of the network's predictions."
    if result.finer_solves:
        text += (
            f" Another {result.finer_solves:,} refined solves gave the discretization error of the "
            "statistics. The solution field's discretization error is estimated separately."
        )
    return text


def network_payoff(run: PropagationRun, runs: Sequence[PropagationRun]) -> Iterator[str]:
    """Yield a sentence on whether the run's network saved time, if it has one."""
    if baseline := _baseline_run(run, runs):
        seconds = _solves_and_seconds(baseline)[1]
        min_speedup, source = _MIN_MEASURED_SPEEDUP, f"as measured in case {baseline.number}"
    elif forecast := run.result.without_network:
        seconds = forecast.seconds
        min_speedup, source = _MIN_FORECAST_SPEEDUP, "by extrapolation"
    else:
        return
    speedup = seconds / _solves_and_seconds(run)[1]
    if speedup < 1:
        yield (
            "The network did not repay its training: without it, these statistics take "
            f"{format_percent(100 * speedup)} of the time, {source}. Set network.kind to none."
        )
        return
    factor = f"{speedup:,.0f}" if speedup >= 10 else f"{speedup:.1f}"
    comparison = f"without it, these statistics take {factor} times as long, {source}"
    if speedup < min_speedup:
        yield f"The network gave no clear gain: {comparison}, which is a rough figure."
    else:
        yield f"The network repaid its training: {comparison}."


def network_bias(run: PropagationRun) -> Iterator[str]:
    """Yield a sentence on how far the means of the network's predictions are from the true ones."""
    if run.training and math.isfinite(worst_error_percent(run.result, run.result.quantities)):
        bias = format_percent(_network_bias_percent(run.result))
        yield f"The network alone, with no solves to correct it, misses the means by up to {bias}."


def table(runs: list[PropagationRun]) -> Table:
    """Return the table of each run's cost, beside that of other methods."""
    rows = [row for run in runs for row in _rows(run, runs)]
    caption = _CAPTION
    if any(run.result.reference_sizes for run in runs):
        caption += _CAPTION_WITH_OFFSET
    if any(run.training for run in runs):
        caption += _CAPTION_WITH_NETWORK
    return Table(
        "tables/propagation_costs",
        "What the statistics cost",
        caption,
        rows,
        digits=3,
        headings=_HEADINGS,
    )


def _rows(run: PropagationRun, runs: Sequence[PropagationRun]) -> Iterator[Row]:
    def row(method: str, solves: float, seconds: float, error: float | None) -> Row:
        costs = {"solves": int(solves), "seconds": seconds, "error": error}
        return {"number": run.number, "method": method, **costs}

    result = run.result
    error = worst_error_percent(result, result.quantities)
    method = "network and solves" if run.training else "no network"
    if result.corrected_predictions:
        method = "network, reduced corrector and solves"
    yield row(method, *_solves_and_seconds(run), error)
    forecast = result.without_network
    if forecast and not _baseline_run(run, runs):
        # The forecast meets the spec's goals, and does not say with which error of the means.
        yield row("no network, extrapolated", forecast.solves, forecast.seconds, None)
    if run.training:
        error = _monte_carlo_error_percent(result)
        yield row("plain Monte Carlo", result.monte_carlo_solves, result.monte_carlo_seconds, error)
        bias = _network_bias_percent(result)
        yield row("network alone", run.training_sample_count, run.preparation_seconds, bias)


def _monte_carlo_error_percent(result: PropagationResult) -> float:
    """Return the largest relative half-width of a mean after the forecast independent samples."""
    spreads = (
        safe_ratio(statistics.std.value, result.reference_size(name))
        for name, statistics in result.quantities.items()
        if name not in result.is_constant
    )
    return 100 * 1.96 * max(spreads, default=0) / math.sqrt(result.monte_carlo_solves)


def _solves_and_seconds(run: PropagationRun) -> tuple[int, float]:
    """Return all solves on the study's mesh, and all time, including those of the training."""
    result = run.result
    # Samples with no solution count too, and so do probes, which are extra solves at rare inputs.
    failed = result.failures.samples if result.failures else 0
    solves = run.training_sample_count + result.solves + (result.probes or 0) + failed
    # The preparation is solving the training samples and training the network.
    return solves, run.preparation_seconds + result.seconds


def _baseline_run(run: PropagationRun, runs: Sequence[PropagationRun]) -> PropagationRun | None:
    """Return a run that answers the same question as `run` with no network, and meets its goals."""
    if not run.training:
        return None
    for other in runs:
        sensitivity = other.result.sensitivity  # the Sobol indices, if they were asked for
        # `reached` says that the accuracy which the user asked for was attained.
        has_reached = other.result.reached and (not sensitivity or sensitivity.reached)
        if has_reached and not other.training and _question_of(other) == _question_of(run):
            return other
    return None


def _question_of(run: PropagationRun) -> tuple[str, dict[str, str]]:
    """Return a hash of the PDE and its inputs, and the settings that define the statistics."""
    settings = {key: text for key, text in run.params.items() if key.startswith(_QUESTION_SETTINGS)}
    return run.problem_hash, settings


def _network_bias_percent(result: PropagationResult) -> float:
    distances = (
        safe_ratio(abs(network_mean - result.means[name].value), result.reference_size(name))
        for name, network_mean in result.network_means.items()
        if name not in result.is_constant
    )
    return 100 * max(distances, default=0)
