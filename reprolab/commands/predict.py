"""reprolab predict"""

from pathlib import Path

from reprolab.errors import InputError, naming
from reprolab.fields.reading import read_field
from reprolab.fields.writing import check_output, write_fields
from reprolab.study.stored import chosen
from reprolab.study.surrogate import Predictor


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
    if not correct and (tolerance is not None or bound):
        raise InputError("--tolerance and --bound need the corrector; leave out --no-correct")
    predict = Predictor(chosen(results, number))
    layout = predict.layout
    check_output(output, [m], layout)
    fields = read_field(m, "m", layout, axes)
    rows, single = layout.inputs.rows(fields, None, "m")
    predict.warn_if_extrapolating(rows)
    with naming(m):
        guesses = predict(rows)
    print(f"Network {predict.number} of {results}.")
    if correct:
        from reprolab.commands.correct import correct_and_write

        guess = layout.states.shaped(guesses[0] if single else guesses)
        return correct_and_write(predict.model, fields, guess, m, output, tolerance, bound)
    write_fields(output, layout, {"u": guesses, "m": rows}, {}, single)
    print(f"Wrote {output}, uncorrected and so without an error estimate.")
    return 0
