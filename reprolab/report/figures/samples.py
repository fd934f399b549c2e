"""Draws training samples for the report, with their input fields and their solutions.

A `Plan` is one case of a study with its files, and a `Panel` is one picture of one field. `m` holds
the inputs and `u` the solutions, with one flat row for each sample. In a spec with a `prior`, the
one input is `m = transform(w)`, where `w` is a Gaussian random field.

A spec holds the study's settings. A layout lists the `inputs` and the `states` (unknown fields),
each with its place on the mesh and its first index, `start`, in a flat row.
"""

from reprolab.base.arrays import Array
from reprolab.drawing.panels import Panel, draw_panels, unmoved_outline
from reprolab.drawing.style import Figure
from reprolab.errors import InputError
from reprolab.fields.moved import moved_layout
from reprolab.spec.expressions.transform import invert, is_invertible
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, plan_with_most_samples, trained_cases

# Both are choices, so that a sample fits on one row of the page.
_MAX_INPUT_FIELDS = 4
_MAX_INPUT_SCALARS = 3


def training_samples(count: int, plans: list[Plan]) -> Figure:
    """Draw the first `count` samples of the largest training set, with one row for each."""
    plan = plan_with_most_samples(trained_cases(plans))
    layout = layout_for(plan)
    m = plan.training.first_solved_rows(count, "m")
    u = plan.training.first_solved_rows(count, "u")
    fields = [field for field in layout.inputs if field.location != "scalar"]
    scalars = [field for field in layout.inputs if field.location == "scalar"][:_MAX_INPUT_SCALARS]
    input_columns = [(field.name, field, m) for field in fields[:_MAX_INPUT_FIELDS]]
    # A figure of several samples also shows the Gaussian field behind m.
    if count > 1 and (w := _gaussian_field(plan, m)) is not None:
        input_columns.insert(0, ("w", layout.inputs["m"], w))

    unmoved = unmoved_outline(layout)
    rows = []
    for sample in range(count):
        body = moved_layout(layout, m[sample])
        row = [Panel(name, body, field, values[sample]) for name, field, values in input_columns]
        settings = [f"{scalar.name} = {m[sample, scalar.start]:.3g}" for scalar in scalars]
        for state in layout.states:
            title = f"{state.name} for {', '.join(settings)}" if settings else state.name
            row.append(Panel(title, body, state, u[sample], "inferno", compared_with=unmoved))
            settings = []  # one panel of the row names them
        rows.append(row)
    titles = [f"sample {sample}" for sample in range(count)] if count > 1 else None
    return draw_panels(rows, titles)


def _gaussian_field(plan: Plan, m: Array) -> Array | None:
    """Return `w`, if it differs from `m` and can be recovered from it."""
    prior = plan.spec.prior
    if not prior or prior.transform == "w" or not is_invertible(prior.transform):
        return None
    try:
        return invert(prior.transform, m, layout_for(plan).mesh.points)
    except InputError:  # where the transform is nearly flat, m no longer determines w
        return None
