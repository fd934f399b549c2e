"""One case: the search, the designs to compare with, and the solves that judge them."""

from functools import partial

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.progress import task_progress
from reprolab.questions.design.optimizers.methods import minimize
from reprolab.questions.design.optimizers.path import Path
from reprolab.questions.design.optimizers.points import Point
from reprolab.questions.design.optimizers.status import Status
from reprolab.questions.design.optimum.estimates import Estimator, Samples
from reprolab.questions.design.optimum.journal import Journal
from reprolab.questions.design.optimum.judging import fresh_count, judged, mesh_shifts
from reprolab.questions.design.optimum.responses import Batch
from reprolab.questions.design.optimum.scenarios import FRESH
from reprolab.questions.design.optimum.search import SLACK, Found, cheap_count, search
from reprolab.questions.design.optimum.starts import require_solved, require_sound
from reprolab.questions.design.section import Design
from reprolab.spec.inputs import is_random
from reprolab.spec.model import Spec

_NOMINAL = Samples.first(0)
_ON_A_FINER_MESH = 8  # samples
_PLAIN_DESIGNS = 200
_NUMB = 1e-12  # of the objective's reach along the way


def optimize(journal: Journal, spec: Spec) -> dict[str, Array]:
    """The arrays of the result's file."""
    design, has_samples, responses = spec.section(Design), is_random(spec.laws), journal.responses
    goal, variables, tolerance = (
        responses.goal,
        responses.variables,
        design.tolerance_for(has_samples),
    )
    found = search(journal, design) if has_samples else _certain(journal, design)
    best, fresh = found.path.best, _NOMINAL.batch
    ends = {"best": (best.x, found.status)}
    if has_samples:
        fresh = Batch(FRESH, np.arange(fresh_count(goal, found.samples, design.fresh_solves)))
        ends |= _other(journal, "nominal", _NOMINAL, tolerance, design.most_designs)
    if journal.has_network:
        predicted = Samples.first(cheap_count(goal.tail) * has_samples, is_predicted=True)
        most = min(design.most_designs, _PLAIN_DESIGNS)
        ends |= _other(journal, "plain", predicted, tolerance, most)

    journal.title, arrays = "judging the designs", dict[str, Array]()
    for name, (x, status) in ends.items():
        values = journal.values(w := variables.w(x), fresh)
        if name == "best":
            require_solved(journal, w, fresh, values, "the final design")
            few = Batch(fresh.stream, fresh.numbers[:_ON_A_FINER_MESH])
            if spec.evaluation.mesh_error_samples:
                shifts = mesh_shifts(responses, w, few, values)
                arrays |= {} if shifts is None else {"mesh_shifts": shifts}
        with np.errstate(all="ignore"):
            own = judged(goal, values)
        excess = (goal.functions(own["outputs"]) - own.pop("of_functions"))[1:]
        own["broken"] = (
            excess > (SLACK * tolerance if has_samples else found.path.allowed) * best.scales
        )
        if name == "best" and status is Status.CONVERGED and own["broken"].any():
            status = Status.REFUTED
        own |= {"m": responses.inputs(w, _NOMINAL.batch)[0], "status": np.array(int(status))}
        arrays |= {f"{name}.{key}": array for key, array in own.items()}
    state = responses.model.solve(arrays["best.m"][None], ["the final design"])[0]
    counts = np.array([found.solves, found.samples, len(fresh.numbers), found.is_guided])
    return arrays | _of_search(found, journal) | {"u": state, "counts": counts}


def _certain(journal: Journal, design: Design) -> Found:
    variables, estimator = journal.responses.variables, Estimator(journal, _NOMINAL)
    reporting = partial(_reporting, estimator, design.most_designs)
    path = Path(reporting, variables.shares, design.tolerance, design.most_designs)
    require_sound(journal, path.at(variables.start), _NOMINAL.batch)
    status = minimize(path, variables.start)
    history = [(*row, solves) for solves, row in enumerate(path.history, 1)]
    return Found(status, path, solves=len(history), history=history)


def _reporting(estimator: Estimator, most: int, x: Array) -> Point:
    task_progress.get()(min(len(estimator.tried) / most, 0.99))
    return estimator(x)


def _other(
    journal: Journal, name: str, samples: Samples, tolerance: float, most: int
) -> dict[str, tuple[Array, Status]]:
    """Nothing if it cannot start."""
    variables = journal.responses.variables
    journal.title = f"designing the {name} optimum"
    path = Path(Estimator(journal, samples), variables.shares, tolerance, most)
    if not path.at(variables.start).is_sound:
        return {}
    status = minimize(path, variables.start)
    return {name: (path.best.x, status)}


def _of_search(found: Found, journal: Journal) -> dict[str, Array]:
    path, best, spans = found.path, found.path.best, journal.responses.variables.spans
    gap, scale = path.gap(best), path.yardstick.at(best)
    is_near = best.values[1:] >= -SLACK * path.allowed * best.scales
    is_priced = path.multipliers * best.scales > path.tolerance * scale
    is_felt = np.abs(best.gradients) > _NUMB * best.reaches[:, None]
    return {
        "x": best.x,
        "history": np.array(found.history),
        "estimate": best.values[0],
        "gap": np.array(gap / scale),
        "scales": np.append(scale, best.scales),
        "active": is_near | is_priced,
        "multipliers": path.multipliers,
        "idle": np.array([not is_felt[:, span].any() for span in spans.values()]),
    }
