"""Draws the report's figures of an optimal design, and of the search that found it.

A plan is one case of the study, and its layout says where on the mesh each input and state has its
values. A row m holds all the inputs, and u is the PDE's solution. `procedure.py` lists the arrays
of the result's file. In their names, "best" is the final design. The *baselines* are the optimum
with each random input at its median ("nominal"), and that of the neural network alone ("plain").
"""

from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.drawing.panels import Panel, draw_panels
from reprolab.drawing.shapes import shapes_figure
from reprolab.drawing.style import CORRECTED_COLOR, REFERENCE_COLOR, Figure, row_of_axes
from reprolab.fields.derived.stresses import Stresses, has_stresses
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout
from reprolab.fields.moved import moved_layout
from reprolab.questions.design.optimizers.status import SearchStatus
from reprolab.questions.design.optimum import files
from reprolab.spec.sections.inputs import design_inputs
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan

_MAX_INPUTS_SHOWN = 4  # rows that still fit on a page
_PANEL_INCHES = 2.4
# The panels of a domain that is this much wider than high go below each other, and can be larger.
_MIN_STACKED_ASPECT = 1.5
_STACKED_INCHES = 3.2
_BASELINE_TITLES = {"nominal": "for nominal inputs", "plain": "by the plain network"}
# A constraint's violation is plotted in percent of that constraint's scale. A search tolerates at
# most this much, and the axis is linear below it.
_LINEAR_VIOLATION_PERCENT = 0.01


def draw_designs(case_number: int, plans: list[Plan]) -> Figure:
    """Draw each design input that varies in space beside the baselines', and then the state."""
    plan = _plan_numbered(case_number, plans)
    layout = layout_for(plan)
    arrays = files.optimum_file(plan).arrays()
    our_title = _title_of_final_design(arrays)
    designs = {
        title: arrays[f"{name}.m"]
        for name, title in ({"best": our_title} | _BASELINE_TITLES).items()
        if f"{name}.m" in arrays
    }
    fields = [
        layout.inputs[name]
        for name, declaration in design_inputs(plan.spec.distributions).items()
        if not declaration.is_scalar
    ]
    input_rows = [_input_panels(layout, field, designs) for field in fields[:_MAX_INPUTS_SHOWN]]
    body = moved_layout(layout, arrays["best.m"])
    state_row = [
        Panel(f"{state.name}, {our_title}", body, state, arrays["u"], "inferno")
        for state in layout.states
    ]
    if has_stresses(layout):
        field, stress = Stresses(layout).von_mises(arrays["best.m"], arrays["u"])
        state_row.append(Panel(f"von Mises stress, {our_title}", body, field, stress, "turbo"))
    if "shape.initial_m" in arrays:
        initial = moved_layout(layout, arrays["shape.initial_m"]), "initial shape"
        state_row = [replace(panel, compared_with=initial) for panel in state_row]
    if len(input_rows) == 1 and len(designs) == 1:
        width, *others = np.ptp(body.coordinates, axis=0)
        if others and width >= _MIN_STACKED_ASPECT * max(others):
            return draw_panels(
                [[panel] for panel in input_rows[0] + state_row], size=_STACKED_INCHES
            )
        return draw_panels([input_rows[0] + state_row], size=_PANEL_INCHES)
    return draw_panels([*input_rows, state_row], size=_PANEL_INCHES)


def draw_shapes(case_number: int, plans: list[Plan]) -> Figure:
    """Draw the final shape against the initial one, for a design that moves the mesh."""
    plan = _plan_numbered(case_number, plans)
    arrays = files.optimum_file(plan).arrays("best.m", "best.status", "shape.initial_m")
    final = _title_of_final_design(arrays)
    return shapes_figure(
        layout_for(plan), {final: arrays["best.m"], "initial shape": arrays["shape.initial_m"]}
    )


def draw_history(case_number: int, plans: list[Plan]) -> Figure:
    """Plot the objective and the violation of every design tried, against the solves so far."""
    arrays = files.optimum_file(_plan_numbered(case_number, plans)).arrays("history", "active")
    objective, violation, solves = arrays["history"].T
    has_constraints = len(arrays["active"]) > 0  # "active" has a flag for each constraint
    is_violated = has_constraints and 100 * np.nanmax(violation) > _LINEAR_VIOLATION_PERCENT
    figure, row = row_of_axes(2 if is_violated else 1, width=4.2, height=2.8)
    row = np.atleast_1d(row)

    least, greatest = np.nanmin(objective), np.nanmax(objective)
    spans_decades = least > 0 and greatest > 10 * least
    # The two colours are borrowed from other figures, and their names mean nothing here.
    row[0].plot(solves, objective, ".-", color=CORRECTED_COLOR, linewidth=0.8, markersize=3)
    remark = " (every design met the constraints)" if has_constraints and not is_violated else ""
    row[0].set(title=f"objective{remark}", yscale="log" if spans_decades else "linear")
    if is_violated:
        percent = 100 * violation
        row[1].plot(solves, percent, ".-", color=REFERENCE_COLOR, linewidth=0.8, markersize=3)
        row[1].set(title="largest constraint violation (% of its typical size)")
        row[1].set_yscale("symlog", linthresh=_LINEAR_VIOLATION_PERCENT)
        row[1].set_ylim(0, 1.5 * np.nanmax(percent))
    # If later designs took many more solves each, a linear axis would hide the early ones.
    has_sample_grown = solves[-1] > 2 * solves[0] * len(solves)
    for axes in row:
        axes.set(xlabel="PDE solves so far", xscale="log" if has_sample_grown else "linear")
    return figure


def _input_panels(layout: Layout, field: Field, designs: dict[str, Array]) -> list[Panel]:
    """Return a panel of this input for each row m in `designs`, all on one colour scale."""
    all_values = np.array([m[field.row_slice] for m in designs.values()])
    limits = (all_values.min(), all_values.max()) if np.ptp(all_values) else None
    row = []
    for title, m in designs.items():
        heading = f"{field.name}, {title}"
        is_drawn = None
        if limits and field.dimension == 3 and field.location == "cells":
            # Draw only the cells with high values, or the outer cells would hide the structure.
            values = m[field.row_slice]
            threshold = (values.min() + values.max()) / 2
            heading += f"\nwhere it is {threshold:.3g} or more"
            is_drawn = values >= threshold
        body = moved_layout(layout, m)
        row.append(Panel(heading, body, field, m, "cividis", limits, cell_mask=is_drawn))
    return row


def _title_of_final_design(arrays: dict[str, Array]) -> str:
    return "optimum" if arrays["best.status"] == SearchStatus.CONVERGED else "NO OPTIMUM"


def _plan_numbered(number: int, plans: list[Plan]) -> Plan:
    return next(plan for plan in plans if plan.number == number)
