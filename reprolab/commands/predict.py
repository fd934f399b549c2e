"""reprolab predict"""

from pathlib import Path

import numpy as np

from reprolab.api import load_surrogate
from reprolab.errors import InputError, naming
from reprolab.fields.reading import read_field
from reprolab.fields.writing import check_output, write_fields


def main(
    results: Path,
    m: Path,
    output: Path,
    number: int | None,
    correct: bool,
    tolerance: float | None,
    bound: bool,
) -> int:
    check_output(output, [m])
    if not correct and (tolerance is not None or bound):
        raise InputError("--tolerance and --bound need the corrector; leave out --no-correct")
    surrogate = load_surrogate(results, number)
    fields = read_field(m, "m", surrogate._layout)
    with naming(m):
        guess = surrogate(fields)
    print(f"Network {surrogate.number} of {results}.")
    if correct:
        from reprolab.commands.correct import correct_and_write

        return correct_and_write(surrogate.problem, fields, guess, m, output, tolerance, bound)
    single = fields.ndim == 1
    write_fields(
        output,
        surrogate._mesh,
        {"u": guess[None] if single else guess, "m": np.atleast_2d(fields)},
        {},
        single,
    )
    print(f"Wrote {output}, uncorrected and so without an error estimate.")
    return 0
