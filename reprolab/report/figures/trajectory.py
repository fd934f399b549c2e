"""The report's figures of a transient problem: snapshots of a state, and curves over time.

A plan is one case of a study, and its `spec` holds the settings. A `TrainedCase` is a plan with a
neural network, and so with stored training samples.
Both figures show the plan with the most training samples. `m` and `u` are inputs and
trajectories, with one flat row for each sample. A *state* is an unknown field of the PDE.
"""

from typing import cast

import numpy as np

from reprolab.base.arrays import Array
from reprolab.drawing import panels as painter
from reprolab.drawing import states
from reprolab.drawing.style import Figure, escape_math, row_of_axes
from reprolab.fields.moved import moved_layout
from reprolab.model.finite_element import TransientFiniteElementModel
from reprolab.study.models import layout_for, model_for
from reprolab.study.plan import Plan, TrainedCase, plan_with_most_samples

# These two are chosen to keep the figure legible.
_CURVES_PER_PANEL = 3  # one for each sample
_MAX_PANELS = 4
_MAX_SAMPLES_TRIED = 30  # to find one that has a solution, where up to half may have none


def snapshots(plans: list[Plan]) -> Figure:
    """Draw one sample's states at several times. In 1D, each state has a single panel."""
    plan = plan_with_most_samples(plans)
    m = _example_inputs(plan)[:1]
    layout = moved_layout(layout_for(plan), m[0])
    if isinstance(plan, TrainedCase):
        u = plan.training.first_solved_rows(1, "u")[0]
    else:
        u = model_for(plan).solve(m)[0]
    if layout.mesh.dimension == 1:
        row = [painter.Panel(escape_math(state.name), layout, state, u) for state in layout.states]
        return painter.draw_panels([row], size=3)
    return painter.draw_panels(states.snapshot_rows(layout, u))


def curves(plans: list[Plan]) -> Figure:
    """Plot the quantities of interest, and then each state's root mean square, against time."""
    plan = plan_with_most_samples(plans)
    model = cast(TransientFiniteElementModel, model_for(plan))
    # For each sample, the values of each curve at every time step, by the curve's name.
    samples = [model.histories(m) for m in _example_inputs(plan)]
    names = list(samples[0])[:_MAX_PANELS]
    figure, panels = row_of_axes(len(names), width=4.5 if len(names) < 3 else 2.9, height=2.7)
    for axes, name in zip(np.atleast_1d(panels), names, strict=True):
        for histories in samples:
            axes.plot(model.step_times, histories[name], linewidth=1)
        # The quantity itself may be a maximum over time, say, which is not what the curve shows.
        has_own_time = getattr(plan.spec.evaluation.quantities.get(name), "time", None) is not None
        axes.set(xlabel="t", ylabel=escape_math(f"{name}, instantaneous" if has_own_time else name))
        axes.locator_params(nbins=5)
    return figure


def _example_inputs(plan: Plan) -> Array:
    """Return a few samples of the inputs. If solves may fail, these are samples that succeed."""
    if isinstance(plan, TrainedCase):
        return plan.training.first_solved_rows(_CURVES_PER_PANEL, "m")
    if not plan.spec.distributions:  # no input varies, so there is only one solution
        return np.empty((1, 0))
    model = model_for(plan)
    seed = plan.spec.data.seed
    # Inputs that a design study optimizes keep their initial values. "test" names a random stream.
    if plan.spec.solver.failures:  # the fraction of the samples that may have no solution
        for start in range(0, _MAX_SAMPLES_TRIED, _CURVES_PER_PANEL):
            m = model.prior.sample_at_initial_design(
                seed, "test", range(start, start + _CURVES_PER_PANEL)
            )
            failures = model.solve_where_possible(m).failures
            if len(failures) < len(m):
                return np.delete(m, list(failures), axis=0)
    return model.prior.sample_at_initial_design(seed, "test", range(_CURVES_PER_PANEL))
