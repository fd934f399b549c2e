"""`reprolab predict`: apply a study's trained network to the PDE inputs in a file.

Unless told otherwise, the command then corrects each prediction as `Surrogate.correct` does: with
the study's reduced corrector if it has one, and otherwise with a Newton step.
"""

from pathlib import Path

from reprolab.errors import InputError, prefix_errors
from reprolab.fields.reading import read_field
from reprolab.fields.writing import check_output, describe_bodies, write_fields
from reprolab.study.networks.index import select_network
from reprolab.study.networks.predictor import Predictor


def main(
    results: Path,
    m: Path,
    output: Path,
    number: int | None,
    correct: bool,
    tolerance: float | None,
    bound: bool,
    axes: str | None,
) -> int:
    """Write the solutions for the inputs in the file `m` to `output`, and return the exit status.

    `results` is the study's results folder, and `number` picks one of its networks, by default the
    one of least validation error. With a `tolerance`, correcting goes on until the estimated
    relative error is below it. `bound` asks for a guaranteed bound on the energy-norm error. If the
    mesh is a regular grid, a file may store arrays in its shape, with the `axes` in an order such
    as "yx".
    """
    if not correct and (tolerance is not None or bound):
        raise InputError("--tolerance and --bound need the corrector; leave out --no-correct")
    network = Predictor(select_network(results, number), with_corrector=correct)
    layout = network.layout  # where the values of the inputs and the solution lie on the mesh
    check_output(output, [m], layout)  # refuses an unsuitable format, or overwriting `m`
    inputs = read_field(m, "m", layout, axes)
    # One flat row per sample. None says that the values are already in the mesh's order of points.
    input_rows, is_single_sample = layout.inputs.to_rows(inputs, None, "m")
    network.warn_if_extrapolating(input_rows)
    with prefix_errors(m):
        predictions = network(input_rows)
    print(f"Network {network.number} of {results}.")
    if correct:
        from reprolab.commands.correct import correct_and_write  # it imports DOLFINx

        # The states are the solution's fields.
        guess = layout.states.from_rows(predictions[0] if is_single_sample else predictions)
        problem = network.correcting_problem()
        return correct_and_write(problem, layout, inputs, guess, m, output, tolerance, bound)
    if layout.morph is not None:  # The corrector, which refuses an inverted cell, has not run.
        with prefix_errors(m):
            layout.morph.check_each(input_rows)
    # The file gets the solutions u and the inputs m. The empty dict stands for the error estimates.
    write_fields(output, layout, {"u": predictions, "m": input_rows}, {}, is_single_sample)
    print(f"Wrote {output}, uncorrected and so without an error estimate.")
    for line in describe_bodies(output, layout, len(input_rows), is_single_sample):
        print(line)
    return 0
