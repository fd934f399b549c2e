"""Measures one Newton step from a prediction, for a fair comparison with the controls' one step.

The corrector *continues* where that step is not reliable, with further steps or a solve. Its error
then says little about the network. Nothing is computed for a set of samples that has none such.

A *stream* is a set of test samples. `m` holds inputs and `u` solutions, with a row for each sample.
`measures` are one stream's stored arrays by name, whose errors are fractions.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import ignore_warnings
from reprolab.questions.accuracy.measuring import state_errors
from reprolab.study.models import model_for
from reprolab.study.plan import TrainedCase


def measure(
    plan: TrainedCase, stream: str, predictor: Callable[[Array], Array], measures: dict[str, Array]
) -> dict[str, Array]:
    """Return the errors after one step, with a column for each state, and the quantities there.

    Only the continued samples take the step again. The others have their corrected values.
    """
    model = model_for(plan)
    norm = model.norm(plan.spec.evaluation.norm)
    states = [f"state.{name}." for name in model.states.names] if model.states.named else [""]
    samples, count = plan.tests[stream]
    continued = measures["continued"]

    recomputed: dict[str, list[Array]] = defaultdict(list)
    start = 0
    for m, u in samples.blocks(count, "m", "u"):
        rows = np.flatnonzero(continued[start : start + len(m)])
        start += len(m)
        if not len(rows):
            continue
        # The corrector has discarded these steps, so their failures deserve no warning.
        with ignore_warnings(), np.errstate(all="ignore"):
            stepped = model.newton_step(m[rows], predictor(m)[rows], strict=False)
            pairs = zip(stepped, u[rows], strict=True)
            of_variation = np.array([norm.errors_of_variation(*pair) for pair in pairs])
            recomputed["errors"].append(state_errors(norm, stepped, u[rows]))
            recomputed["errors_of_variation"].append(of_variation)
            recomputed["quantities"].append(model.quantities_at(m[rows], stepped))

    corrected_names = {
        "errors": [f"{state}corrected" for state in states],
        "errors_of_variation": [f"{state}variation.corrected" for state in states],
        "quantities": [f"quantity.{name}.corrected" for name in plan.spec.evaluation.quantities],
    }
    arrays = {}
    for kind, names in corrected_names.items():
        values = np.array([measures[name] for name in names]).reshape(len(names), len(continued)).T
        values[continued] = np.concatenate(recomputed[kind])
        arrays[f"{stream}.single_step.{kind}"] = values
    return arrays
