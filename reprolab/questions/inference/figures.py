"""The report's figures of a posterior.

Each `draw_` function gets a study's plans, one for each case (combination of settings), and draws
the case whose network has the least validation error. `summary` always stands for the arrays of
that case's stored posterior. Its `draws.kept`, of shape (chains, draws, values), has the *traced*
values, of which every MCMC draw is stored: a few values of each input (an inferred parameter of the
PDE), followed by the quantities of interest.

Those draws use the finite element model. `plain.kept` and `corrected.kept` have the same for chains
that use the neural network, without and with a Newton step. `map` is the posterior's mode, and
`ess` each traced value's effective sample size. `observed.truth` holds the true inputs, if the
observations are synthetic. `observed.columns` says which state or component each one measures, and
`observed.noise` is its standard deviation. A `Layout` holds the mesh, and a `Field` says where one
input or state has its values in a flat vector.
"""

import math
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.drawing.panels import Panel, draw_panels, robust_color_limits, without_round_off
from reprolab.drawing.shapes import shapes_figure
from reprolab.drawing.style import (
    CORRECTED_COLOR,
    NETWORK_COLOR,
    REFERENCE_COLOR,
    Figure,
    blank_figure,
    escape_math,
    row_of_axes,
)
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout
from reprolab.fields.moved import moved_layout
from reprolab.questions.inference import files
from reprolab.questions.inference.observations import observable_columns
from reprolab.questions.inference.traced import (
    fully_traced,
    traced_columns,
    traced_entries,
    traced_indices,
)
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, best_in_validation

# All of these are choices that keep the figures legible.
_MAX_INPUT_FIELDS = 3
_MAX_MARGINALS = 8
_MARGINALS_PER_ROW = 4
_HISTOGRAM_BINS = 35
_MAX_TRACE_CHAINS = 8
_MAX_TRACE_DRAWS = 1000
_MAX_FIT_PANELS = 3
_DRAWN_SHAPES = 20
_LOG_SCALE_RATIO = 50  # positive values that span a larger ratio get a logarithmic scale

_ESTIMATE_TITLES = {"observed.truth": "true", "mean": "mean of", "map": "most probable"}


def draw_fields(plans: list[Plan]) -> Figure:
    """Draw a row of images for each input that varies in space, and each state (unknown field)."""
    plan, summary = _best_posterior(plans)
    layout = layout_for(plan)
    sensors = np.unique(summary["observed.points"][:, : layout.mesh.dimension], axis=0)
    spatial_inputs = [part for part in layout.inputs if part.location != "scalar"]
    # The body of each estimate of the inputs. Statistics are drawn on that of the mean.
    bodies = {
        key: moved_layout(layout, summary[key][: layout.inputs.size])
        for key in _ESTIMATE_TITLES
        if key in summary
    }
    rows = [
        _input_panels(bodies, part, summary, sensors) for part in spatial_inputs[:_MAX_INPUT_FIELDS]
    ]
    # In these vectors, the states follow the inputs.
    mean = summary["mean"][layout.inputs.size :]
    std = summary["std"][layout.inputs.size :]
    body = bodies["mean"]
    for state in layout.states:
        mean_panel = Panel(f"mean of {state.name}", body, state, mean, "inferno")
        std_panel = Panel("standard deviation", body, state, std, "magma", marked_points=sensors)
        rows.append([mean_panel, without_round_off(std_panel, mean)])
    return draw_panels(rows)


def draw_shapes(plans: list[Plan]) -> Figure:
    """Draw the body at the posterior mean of the inputs, at some draws, and at any truth."""
    plan, summary = _best_posterior(plans)
    layout = layout_for(plan)
    mean = summary["mean"][: layout.inputs.size]
    shapes: dict[str, Array | None] = {"posterior mean": mean}
    if "observed.truth" in summary:
        shapes["truth"] = summary["observed.truth"]
    else:
        shapes["unmoved body"] = None
    samples = []
    # Of a field, the chains keep too few values to rebuild a shape.
    traced = {part.name for part in fully_traced(layout.inputs)}
    if layout.morph and layout.mesh.dimension == 2 and traced >= set(layout.morph.input_names):
        entries = np.concatenate(traced_entries(layout.inputs))
        draws = np.concatenate(summary["draws.kept"])[:, : len(entries)]
        for index in np.linspace(0, len(draws) - 1, _DRAWN_SHAPES).astype(int):
            samples.append(mean.copy())
            samples[-1][entries] = draws[index]
    return shapes_figure(layout, shapes, samples, "posterior draws")


def _input_panels(
    bodies: dict[str, Layout], part: Field, summary: dict[str, Array], sensors: Array
) -> list[Panel]:
    """Return an input's truth (if any), mean and mode on one scale, and its standard deviation."""
    values = np.concatenate([summary[key][part.row_slice] for key in bodies])
    is_log = _needs_log_scale(values)
    limits = (values.min(), values.max()) if is_log else robust_color_limits(values)
    row = [
        Panel(
            f"{_ESTIMATE_TITLES[key]} {part.name}",
            body,
            part,
            summary[key],
            "viridis",
            limits,
            is_log,
        )
        for key, body in bodies.items()
    ]
    std = summary["std"]
    is_std_log = is_log and bool(std[part.row_slice].min() > 0)
    std_panel = Panel(
        "standard deviation", bodies["mean"], part, std, "magma", None, is_std_log, sensors
    )
    return [*row, without_round_off(std_panel, summary["mean"])]


def draw_marginals(plans: list[Plan]) -> Figure:
    """Draw histograms of a few traced values, with the network's posteriors for the inputs."""
    plan, summary = _best_posterior(plans)
    names = _traced_names(plan)
    shown = _columns_to_show(plan)
    # The position of each traced input value in the flat vector of all inputs.
    input_entries = np.concatenate(traced_entries(layout_for(plan).inputs))
    per_row = min(_MARGINALS_PER_ROW, len(shown))
    rows = math.ceil(len(shown) / per_row)
    figure = blank_figure(max(6, 2.7 * per_row), 2.1 * rows + 0.4)  # in inches
    for position, column in enumerate(shown, 1):
        axes = figure.add_subplot(rows, per_row, position)
        draws = summary["draws.kept"][..., column]
        is_log = _needs_log_scale(draws)
        edges = _bin_edges(draws, is_log)
        heights = _bin_fractions(draws, edges)
        axes.stairs(
            heights, edges, fill=True, color=REFERENCE_COLOR, alpha=0.4, label="finite elements"
        )
        if column < len(input_entries):
            for method, color in (("corrected", CORRECTED_COLOR), ("plain", NETWORK_COLOR)):
                if f"{method}.kept" in summary:
                    heights = _bin_fractions(summary[f"{method}.kept"][..., column], edges)
                    axes.stairs(heights, edges, color=color, label=f"{method} network")
            if "observed.truth" in summary:
                truth = summary["observed.truth"][input_entries[column]]
                axes.axvline(truth, color="black", label="truth")
        axes.set(xlabel=escape_math(names[column]), yticks=[], xscale="log" if is_log else "linear")
        axes.spines["left"].set_visible(False)
        if not is_log:
            axes.locator_params(axis="x", nbins=4)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def draw_traces(plans: list[Plan]) -> Figure:
    """Draw each chain's negative log-likelihood, and the two values that mix most slowly."""
    plan, summary = _best_posterior(plans)
    series = {"misfit": summary["draws.misfit"]}
    for column in np.argsort(summary["ess"])[:2]:
        series[escape_math(_traced_names(plan)[column])] = summary["draws.kept"][..., column]
    figure, all_axes = row_of_axes(len(series), width=3.6, height=2.6)
    for axes, (name, draws) in zip(all_axes, series.items(), strict=True):
        length = draws.shape[1]
        thinned = np.arange(0, length, 1 + length // _MAX_TRACE_DRAWS)
        axes.plot(thinned, draws[:_MAX_TRACE_CHAINS, thinned].T, linewidth=0.4, alpha=0.7)
        axes.set(
            xlabel="step of the chain",
            title=name,
            yscale="log" if _needs_log_scale(draws) else "linear",
        )
    return figure


def draw_fit(plans: list[Plan]) -> Figure:
    """Draw predicted against observed values for each observed variable, and all residuals."""
    plan, summary = _best_posterior(plans)
    names = list(observable_columns(layout_for(plan)))
    observed = summary["observed.values"]
    noise = summary["observed.noise"]
    predicted = summary["predicted.mean"]  # the posterior mean of the model's value for each one
    columns = np.unique(summary["observed.columns"])[:_MAX_FIT_PANELS]
    figure, all_axes = row_of_axes(
        len(columns) + 1, width=4.2 if len(columns) == 1 else 2.9, height=3
    )
    *scatter_axes, residual_axes = all_axes
    style: Any = {"fmt": "o", "markersize": 3, "elinewidth": 0.5, "color": CORRECTED_COLOR}
    for axes, column in zip(scatter_axes, columns, strict=True):
        rows = summary["observed.columns"] == column
        bars = {"yerr": 2 * summary["predicted.std"][rows], "xerr": 2 * noise[rows]}
        axes.errorbar(observed[rows], predicted[rows], **bars, ecolor="#b6bcc6", **style)
        on_diagonal = observed[rows][0]
        axes.axline((on_diagonal, on_diagonal), slope=1, color="black", linewidth=0.8)
        axes.set(xlabel=f"observed {names[column]}", ylabel="predicted")
        axes.locator_params(nbins=5)
    residual_axes.axhspan(-2, 2, color=REFERENCE_COLOR, alpha=0.15, linewidth=0)
    residual_axes.plot((predicted - observed) / noise, "o", markersize=3, color=CORRECTED_COLOR)
    residual_axes.set(xlabel="number of the observation", ylabel="(predicted - observed) / noise")
    residual_axes.locator_params(axis="x", integer=True)
    return figure


def _best_posterior(plans: list[Plan]) -> tuple[Plan, dict[str, Array]]:
    plan = best_in_validation([plan for plan in plans if plan.spec.asks("inference")])
    return plan, files.summary(plan).arrays()


def _traced_names(plan: Plan) -> list[str]:
    inputs = layout_for(plan).inputs
    input_names = [
        f"{name}[{index}]" if inputs[name].shape else name
        for name, indices in traced_indices(inputs).items()
        for index in indices
    ]
    return input_names + list(plan.spec.evaluation.quantities)


def _columns_to_show(plan: Plan) -> list[int]:
    """Pick traced values in rounds, taking one from each input and each quantity per round."""
    candidates = []
    for columns in traced_columns(plan.spec, layout_for(plan).inputs).values():
        evenly_spaced = np.linspace(columns.start, columns.stop - 1, _MAX_MARGINALS).astype(int)
        candidates += list(enumerate(np.unique(evenly_spaced)))  # pairs of a round and a column
    return sorted(int(column) for _, column in sorted(candidates)[:_MAX_MARGINALS])


def _bin_edges(draws: Array, is_log: bool) -> Array:
    """Return bins that leave out the outermost 0.1% of the draws on each side."""
    low, high = np.quantile(draws, [0.001, 0.999])
    high = max(high, np.nextafter(low, np.inf))  # the draws may all be equal
    spacing = np.geomspace if is_log else np.linspace
    return np.asarray(spacing(low, high, _HISTOGRAM_BINS + 1))


def _bin_fractions(draws: Array, edges: Array) -> Array:
    counts, _ = np.histogram(draws, edges)
    return counts / draws.size


def _needs_log_scale(values: Array) -> bool:
    return bool(values.max() > _LOG_SCALE_RATIO * values.min() > 0)
