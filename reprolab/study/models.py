"""Give a study's tasks their finite element model, its layout, and their trained neural network.

A plan is one case of a study: its spec (the user's settings) and the paths of its files. A layout
says where the inputs and states have their values on the mesh. Models are expensive to build, so
each process keeps the last few between tasks. DOLFINx and torch are imported only when a task first
needs them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from reprolab.errors import ReprolabWarning, deferred_warnings, reissue_warnings
from reprolab.fields.layout import Layout
from reprolab.mesh import Mesh
from reprolab.study.plan import Plan, TrainedCase

if TYPE_CHECKING:
    from reprolab.fem import RefinableModel
    from reprolab.study.networks.predictor import Predictor

# Two entries let tasks alternate between two problems. It is a choice: each further model would
# keep its matrix factorizations in memory.
_CACHE_SIZE = 2
# The parts of a spec on which a cached layout or model may depend: a whole section (True), or some
# of its fields. They form the cache's key. The object is built from a `restricted` spec, which has
# only these parts, so it can never depend on a setting that its key lacks.
_MODEL_SETTINGS: dict[str, Any] = {
    "geometry": True,
    "problem": True,
    "time": True,
    "prior": True,
    "inputs": True,
    "correlation": True,
    "solver": True,
    "evaluation": {"quantities", "norm"},
    "data": {"at", "axes", "arrays"},
}
_models: dict[str, tuple[RefinableModel, list[ReprolabWarning]]] = {}
_layouts: dict[str, Layout] = {}


def layout_for(plan: Plan) -> Layout:
    """Return the plan's layout. This needs no finite element library."""

    def build() -> Layout:
        return Layout(plan.spec.restricted(_MODEL_SETTINGS), Mesh.load(plan.mesh))

    return get_or_build(_layouts, _cache_key(plan), build)


def model_for(plan: Plan) -> RefinableModel:
    """Return the plan's model, which implements `reprolab.model`'s `FiniteElementModel`.

    Every call repeats the warnings that building the model gave, even if the model is cached, so
    that each task stores them with its result. It is *refinable* in that it can estimate its own
    discretization error.
    """
    from reprolab.fem import build_refinable_model

    def build() -> tuple[RefinableModel, list[ReprolabWarning]]:
        with deferred_warnings() as warnings:
            model = build_refinable_model(plan.spec.restricted(_MODEL_SETTINGS), layout_for(plan))
        return model, warnings

    model, warnings = get_or_build(_models, _cache_key(plan), build)
    reissue_warnings(warnings)
    return model


def few_sample_model_for(plan: Plan) -> RefinableModel:
    """Return a new model that skips the set-up work that only many samples would repay."""
    from reprolab.fem import build_refinable_model, few_sample_model

    names = plan.spec.evaluation.quantities
    return few_sample_model(build_refinable_model, plan.spec, layout_for(plan), names)


def predictor_for(plan: TrainedCase) -> Predictor:
    """Load the plan's trained network, as a callable from a batch of inputs to solutions."""
    from reprolab.study.networks.predictor import Predictor

    return Predictor(plan)


def get_or_build[T](
    cache: dict[str, T], key: str, build: Callable[[], T], max_size: int = _CACHE_SIZE
) -> T:
    """Return the value for `key` from a least-recently-used cache, building it if need be."""
    value = cache.pop(key, None)
    while len(cache) >= max_size:  # evict first, so that the memory is free for the new value
        del cache[next(iter(cache))]
    cache[key] = value or build()
    return cache[key]


def _cache_key(plan: Plan) -> str:
    settings = plan.spec.model_dump_json(include=_MODEL_SETTINGS)
    return plan.mesh.content_hash() + str(plan.mesh.metadata()) + settings
