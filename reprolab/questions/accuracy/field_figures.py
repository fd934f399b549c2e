"""Draws the networks' predicted fields, and the singular values of their training samples.

A `Plan` is one case of a study, with its settings (`spec`) and files. It is a `TrainedCase` if it
has a neural network. A *state* is an unknown field of the PDE, and the *layout* locates each state
in a flat solution vector. A `Panel` is one picture of one field. The *corrected* prediction is the
network's, after one Newton step on the PDE.
"""

import numpy as np

from reprolab.base.arrays import relative_error
from reprolab.drawing.panels import Panel, draw_panels, magnitudes, robust_color_limits
from reprolab.drawing.style import CORRECTED_COLOR, NETWORK_COLOR, Figure, row_of_axes
from reprolab.fields.moved import moved_layout
from reprolab.questions.accuracy import files
from reprolab.questions.accuracy.result import ROUND_OFF_PERCENT
from reprolab.questions.design.paper.figures import minimizer_panel_rows
from reprolab.report.figures.sweep import plans_with_extreme_sample_count
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, TrainedCase, plan_with_most_samples, trained_cases

# Both are choices for legibility: smaller singular values are round-off, and more dots would merge.
_MIN_RELATIVE_SINGULAR_VALUE = 1e-12
_MAX_DOTS = 9  # a curve with more singular values is drawn without markers
# The first singular value below each level is labelled, at this offset in points. The offsets
# differ because the two may be neighbours.
_LABEL_OFFSET_BY_LEVEL = {0.1: (6, 3), 0.01: (-16, -11)}
_SPECTRUM_LABELS = {"m": "inputs", "u": "solutions"}


def singular_values(plans: list[Plan]) -> Figure:
    """Plot the singular values of the inputs and of the solutions in the largest training set."""
    plan = plan_with_most_samples(trained_cases(plans))
    figure, axes = row_of_axes(1, width=5.5)
    # The keys are "m" (inputs) and "u" (solutions). The two colours only tell those curves apart.
    spectra = files.spectrum(plan).arrays()
    for (name, values), color in zip(
        spectra.items(), (NETWORK_COLOR, CORRECTED_COLOR), strict=True
    ):
        normalized = values[values > _MIN_RELATIVE_SINGULAR_VALUE * values[0]] / values[0]
        label = _SPECTRUM_LABELS[name]
        style = "o-" if len(normalized) <= _MAX_DOTS else "-"
        axes.semilogy(
            np.arange(1, len(normalized) + 1), normalized, style, color=color, label=label
        )
        for level, offset in _LABEL_OFFSET_BY_LEVEL.items():
            index = np.argmax(normalized < level)  # 0 if there is none
            if index > 0:
                point = index + 1, normalized[index]
                axes.plot(*point, "o", color=color)
                axes.annotate(
                    str(index + 1), point, offset, textcoords="offset points", color=color
                )
    title = f"{plan.spec.data.samples:,} samples"
    axes.set(xlabel="index", ylabel="singular value / largest singular value", title=title)
    axes.legend()
    return figure


def predictions(which: str, plans: list[Plan]) -> Figure:
    """Draw the first test sample, for the networks trained on the "most" or "fewest" samples."""
    rows, titles = [], []
    for plan in plans_with_extreme_sample_count(trained_cases(plans), which):
        for row in _prediction_rows(plan):
            rows.append(row)
            titles.append(f"network {plan.number}")
    return draw_panels(rows, titles if len(plans) > 1 else None)


def one_network(number: int, plans: list[Plan]) -> Figure:
    """Draw one network's first test sample, and any optimal design (minimizer) found with it."""
    plan = next(plan for plan in trained_cases(plans) if plan.number == number)
    rows = _prediction_rows(plan)
    return draw_panels(
        rows + minimizer_panel_rows(plan), ["first test sample"] * len(rows) + ["minimizer"]
    )


def _prediction_rows(plan: TrainedCase) -> list[list[Panel]]:
    """Return a row for each state: the solution, both predictions, and both of their errors."""
    # These are the flat solution vectors of the first test sample. "nn" is the network's output.
    stored = files.evaluation(plan).arrays("example.true", "example.nn", "example.corrected")
    true = stored["example.true"]
    approximations = {"plain": stored["example.nn"], "corrected": stored["example.corrected"]}
    layout = layout_for(plan)
    if layout.morph is not None:
        test_samples, _ = plan.tests["test"]
        layout = moved_layout(layout, test_samples.first_solved_rows(1, "m")[0])
    rows = []
    for state in layout.states:
        last_frame = state.snapshots[-1]  # the last saved time, or the only one
        # The colour scale comes from the true solution, and is shared with both predictions.
        limits = robust_color_limits(magnitudes(last_frame.extract(true)))
        fields = {f"{state.name}, finite elements": true, **approximations}
        row = [Panel(title, layout, state, u, "inferno", limits) for title, u in fields.items()]
        for name, u in approximations.items():
            error = relative_error(u[state.row_slice], true[state.row_slice])
            size = "round-off" if 100 * error < ROUND_OFF_PERCENT else f"{100 * error:.2g}%"
            title = f"{name} error: {size}"
            row.append(Panel(title, layout, state, np.abs(u - true), "Reds"))
        rows.append(row)
    return rows
