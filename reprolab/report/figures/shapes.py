"""Draws some of the shapes that a study's random inputs give its body, for the top of the report.

A `Plan` is one case of a study with its files, and a `TrainedCase` is one with a neural network,
and so with stored training samples. `m` holds the inputs, with one flat row for each sample.
"""

from contextlib import suppress

from reprolab.drawing.shapes import shapes_figure
from reprolab.drawing.style import Figure
from reprolab.errors import InputError
from reprolab.spec.sections.inputs import design_inputs
from reprolab.study.models import layout_for, model_for
from reprolab.study.plan import Plan, TrainedCase, plan_with_most_samples

_SAMPLES = 12  # more outlines would merge into a band


def has_sampled_shapes(plan: Plan) -> bool:
    """Return whether the morph uses a random input, or any input that a network learns."""
    varying = plan.spec.geometry.morph_variables & plan.spec.distributions.keys()
    if not isinstance(plan, TrainedCase):
        varying -= design_inputs(plan.spec.distributions).keys()
    return bool(varying)


def sampled_shapes(plans: list[Plan]) -> Figure:
    """Draw the unmoved body and some samples, for the plan with the most training samples."""
    plan = plan_with_most_samples(plans)
    layout = layout_for(plan)
    assert layout.morph is not None
    if isinstance(plan, TrainedCase):
        m = plan.training.first_solved_rows(_SAMPLES, "m")
    else:
        prior = model_for(plan).prior
        m = prior.sample_at_initial_design(plan.spec.data.seed, "test", range(_SAMPLES))
    valid = []
    for row in m:
        with suppress(InputError):  # which a sample that inverts a cell raises
            layout.morph.examine(row)
            valid.append(row)
    return shapes_figure(layout, {"unmoved body": None}, valid)
