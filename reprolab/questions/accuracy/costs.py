"""Turns the stored timings of one network into its times and its break-even counts.

`timing.py` measures them, and `methods.py` defines the count and the baselines that it refers to.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from reprolab.questions.accuracy.cost_result import QueryCosts
from reprolab.questions.accuracy.methods import Method, Methods, with_step_controls
from reprolab.questions.accuracy.result import SampleSetErrors
from reprolab.questions.accuracy.statistics import (
    Saving,
    break_even,
    break_even_interval,
    paired_saving,
    unpaired_saving,
)
from reprolab.study.records.training_summary import OfflineCosts


def read_costs(
    timings: dict[str, Any], errors: SampleSetErrors, offline: OfflineCosts
) -> QueryCosts:
    """Return the time of each method, and how many queries repay the data and the training."""
    seconds = timings["query_seconds"]
    costs = QueryCosts(
        **{f"{query}_ms": 1000 * value for query, value in seconds.items()},
        break_even_prediction=np.inf,
        break_even_corrected=np.inf,
    )
    methods = Methods.of(errors, costs, offline)
    counts: dict[str, Any] = {}
    for stage, method in methods.break_even_stages.items():
        name = f"break_even_{stage}"
        if "query_rounds" in timings:
            savings = [_saving(timings, control, method) for control in methods.baselines(method)]
            names = name, f"{name}_low", f"{name}_high"
            counts |= zip(names, break_even_interval(savings), strict=True)
        else:  # An early release stored only the mean times, which give no interval.
            counts[name] = break_even(offline.offline_s, seconds["solve"], seconds[stage])
    # These stages are too inaccurate ever to repay anything.
    futile = tuple(f"break_even_{stage}" for stage in errors.futile_stages)
    return replace(costs, **counts | {name: np.inf for name in counts if name.startswith(futile)})


def _saving(timings: dict[str, Any], control: Method, method: Method) -> Saving:
    offline = method.preparation_seconds - control.preparation_seconds
    rounds = with_step_controls(
        {name: np.array(seconds) for name, seconds in timings["query_rounds"].items()}
    )
    if control.name in rounds and method.name in rounds:
        return paired_saving(offline, rounds[control.name], rounds[method.name])
    repeats = rounds | timings["query_repeats"]
    means = control.milliseconds / 1000, method.milliseconds / 1000
    return unpaired_saving(offline, *means, repeats[control.name], repeats[method.name])
