"""The layouts and finite element models that a worker keeps between tasks."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from reprolab.base.artifact import Artifact
from reprolab.fields.layout import Layout
from reprolab.mesh import Mesh
from reprolab.spec.model import Spec

if TYPE_CHECKING:
    from reprolab.fem import Model

_KEPT = 2
_models: dict[str, Model] = {}
_layouts: dict[str, Layout] = {}


def layout_for(spec: Spec, mesh: Artifact) -> Layout:
    return _recent(_layouts, spec, mesh, lambda: Layout(spec, Mesh.load(mesh)))


def model_for(spec: Spec, mesh: Artifact) -> Model:
    from reprolab.fem import Model

    return _recent(_models, spec, mesh, lambda: Model(spec, layout_for(spec, mesh)))


def _recent[T](kept: dict[str, T], spec: Spec, mesh: Artifact, make: Callable[[], T]) -> T:
    sections: dict[str, Any] = dict.fromkeys(("problem", "prior", "inputs", "solver"), True)
    used = spec.model_dump_json(
        include=sections | {"evaluation": {"quantities", "norm"}, "data": {"at", "axes"}}
    )
    key = mesh.content_hash() + str(mesh.facts()) + used
    found = kept.pop(key, None)
    while len(kept) >= _KEPT:
        del kept[next(iter(kept))]
    kept[key] = found or make()
    return kept[key]
