"""The finite element models that a worker keeps between tasks."""

from __future__ import annotations

from typing import TYPE_CHECKING

from reprolab.artifact import Artifact
from reprolab.mesh import Mesh
from reprolab.spec.model import Spec

if TYPE_CHECKING:
    from reprolab.fem.model import Model

_KEPT = 2
_models: dict[str, Model] = {}


def model_for(spec: Spec, mesh: Artifact) -> Model:
    from reprolab.fem.model import Model

    used = spec.model_dump_json(
        include={"problem": True, "prior": True, "solver": True, "evaluation": {"quantities"}}
    )
    key = mesh.content_hash() + str(mesh.facts()) + used
    model = _models.pop(key, None)
    while len(_models) >= _KEPT:
        del _models[next(iter(_models))]
    _models[key] = model or Model(spec, Mesh.load(mesh))
    return _models[key]
