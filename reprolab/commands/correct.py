"""`reprolab correct`: improve predicted solutions of a PDE by Newton's method.

The command reads the PDE's inputs m and a guess of its solution u, for one sample or many. It takes
one Newton step on the finite element equations, or more if that step fails or a tolerance needs
them, and writes the result with estimates of its error. A PDE may have several unknown fields,
which are called states.
"""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import prefix_errors
from reprolab.fem import Problem
from reprolab.fields.field_sets import FieldValues
from reprolab.fields.layout import Layout
from reprolab.fields.reading import read_field
from reprolab.fields.writing import check_output, describe_bodies, write_fields
from reprolab.model.results import Correction
from reprolab.study.opening import open_model

_MAX_LISTED_SAMPLES = 20
# The attributes of a Correction that have one value for each sample. The first two are the
# estimated relative errors before and after it. `reliable` says that both can be trusted to a
# factor of two, `worse` that the first step failed or moved away from the solution, and `fell_back`
# that the guess was given up for a fresh solve. `method` names what gave the result.
_PER_SAMPLE = ("guess_error", "error", "method", "steps", "reliable", "worse", "fell_back", "bound")
_METHODS = {
    "reduced": "by the reduced corrector",
    "newton": "by Newton's method",
    "solve": "by solving without the guess",
}


def main(
    spec: Path,
    m: Path,
    guess: Path,
    output: Path,
    number: int | None,
    tolerance: float | None,
    bound: bool,
    axes: str | None,
) -> int:
    """Correct the file `guess` for the inputs in the file `m`, and return the exit status.

    `spec` is a study's YAML file or results folder. If the study varies its settings, `number`
    picks one combination. `bound` asks for a guaranteed bound on the energy-norm error. If the mesh
    is a regular grid, a file may store arrays in its shape, with `axes` in an order such as "yx".
    """
    model = open_model(spec, number)
    # The layout says where on the mesh the inputs and the states have their values.
    check_output(output, [m, guess], model.layout)  # refuses a bad format, or overwriting an input
    inputs = read_field(m, "m", model.layout, axes)
    guesses = read_field(guess, "guess", model.layout, axes)
    problem = Problem(model)
    return correct_and_write(problem, model.layout, inputs, guesses, m, output, tolerance, bound)


def correct_and_write(
    problem: Problem,
    layout: Layout,
    m: FieldValues,
    guess: FieldValues,
    inputs_file: Path,
    output: Path,
    tolerance: float | None,
    bound: bool,
) -> int:
    """Correct the guesses, write them to `output`, print the estimates, and return the status.

    The exit status is 1 if any sample could not be corrected, or is left worse than its guess.
    The file is written all the same.
    """
    inputs, states = layout.inputs, layout.states
    # None for a field's coordinates says that it is already in the mesh's order.
    coordinates = dict.fromkeys([*inputs.names, *states.names])
    with prefix_errors(inputs_file):
        correction = problem.correct(
            m, guess, tolerance=tolerance, bound=bound, coordinates=coordinates
        )
    u, is_single_sample = states.to_rows(correction.u, None, "u")  # a flat row for each sample
    fields = {
        "u": u,
        "m": inputs.to_rows(m, None, "m")[0],
        "predicted": np.broadcast_to(states.to_rows(guess, None, "guess")[0], u.shape),
    }
    estimates = _estimates_by_name(correction, has_named_states=states.named)
    write_fields(output, layout, fields, estimates, is_single_sample)

    columns = {name: np.atleast_1d(values) for name, values in estimates.items()}
    _print_estimates(columns, len(u), list(correction.quantities))
    print(f"Wrote {output}")
    for line in describe_bodies(output, layout, len(u), is_single_sample):
        print(line)
    # `Problem.correct` has warned of these samples. Reliable ones have made up for a bad step.
    return int((columns["worse"] & ~columns["reliable"]).any())


def _estimates_by_name(correction: Correction, has_named_states: bool) -> dict[str, Any]:
    """Return the numbers that accompany each sample, by their names in the output file."""
    estimates = {name: getattr(correction, name) for name in _PER_SAMPLE}
    estimates = {name: values for name, values in estimates.items() if values is not None}
    # Each quantity of interest has values at the guess (`predicted`) and after the correction
    # (`corrected`), with their estimated errors (`predicted_error`, `error`).
    for quantity, estimate in correction.quantities.items():
        estimates |= {f"{quantity}.{name}": values for name, values in vars(estimate).items()}
    if has_named_states:
        estimates |= {f"errors.{state}": error for state, error in correction.errors.items()}
    return estimates


def _print_estimates(columns: dict[str, Array], count: int, quantities: list[str]) -> None:
    print("Estimated relative errors, against the finite element solution:")
    for index in range(min(count, _MAX_LISTED_SAMPLES)):
        sample = {name: values[index] for name, values in columns.items()}
        print(f"sample {index}: {_describe_sample(sample, quantities)}")
    if count > _MAX_LISTED_SAMPLES:
        print(
            f"... and {count - _MAX_LISTED_SAMPLES} more; the largest error is "
            f"{100 * columns['error'].max():.3g}%."
        )
        counts = Counter(columns["method"])
        listed = (f"{counts[name]:,} {text}" for name, text in _METHODS.items() if counts[name])
        print(f"Corrected: {', '.join(listed)}.")


def _describe_sample(sample: dict[str, Any], quantities: list[str]) -> str:
    text = (
        f"{100 * sample['guess_error']:.3g}% -> {100 * sample['error']:.3g}% in "
        f"{sample['steps']} step(s)"
    )
    state_errors = [
        f"{name.removeprefix('errors.')} {100 * error:.3g}%"
        for name, error in sample.items()
        if name.startswith("errors.")
    ]
    if state_errors:
        text += f" ({', '.join(state_errors)})"
    text += f", {_METHODS[sample['method']]}"
    if "bound" in sample:
        text += f"; energy-norm error at most {sample['bound']:.3g}"
    for name in quantities:
        predicted, corrected = sample[f"{name}.predicted"], sample[f"{name}.corrected"]
        error = sample[f"{name}.error"]
        # The reduced corrector estimates only the size of the error.
        shown = f"±{error:.2g}" if sample["method"] == "reduced" else f"{error:+.2g}"
        text += f"\n  {name}: {predicted:.8g} -> {corrected:.8g} (error {shown})"
    return text
