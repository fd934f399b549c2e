"""The layouts and finite elements that a worker keeps between tasks, and a plan's network.

DOLFINx and torch are imported here, when a task first needs them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from reprolab.fields.layout import Layout
from reprolab.mesh import Mesh
from reprolab.study.plan import Learned, Plan

if TYPE_CHECKING:
    from reprolab.fem import Model
    from reprolab.study.surrogate import Predictor

_KEPT = 2
_USED: dict[str, Any] = dict.fromkeys(("problem", "time", "prior", "inputs", "solver"), True) | {
    "evaluation": {"quantities", "norm"},
    "data": {"at", "axes"},
    "geometry": {"periodic"},
}
_models: dict[str, Model] = {}
_layouts: dict[str, Layout] = {}


def layout_for(plan: Plan) -> Layout:
    return _recent(_layouts, plan, lambda: Layout(plan.spec, Mesh.load(plan.mesh)))


def model_for(plan: Plan) -> Model:
    from reprolab.fem import build_model

    return _recent(_models, plan, lambda: build_model(plan.spec, layout_for(plan)))


def predictor_for(plan: Learned) -> Predictor:
    from reprolab.study.surrogate import Predictor

    return Predictor(plan)


def _recent[T](kept: dict[str, T], plan: Plan, make: Callable[[], T]) -> T:
    used = plan.spec.model_dump_json(include=_USED)
    key = plan.mesh.content_hash() + str(plan.mesh.facts()) + used
    found = kept.pop(key, None)
    while len(kept) >= _KEPT:
        del kept[next(iter(kept))]
    kept[key] = found or make()
    return kept[key]
