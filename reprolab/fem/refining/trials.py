"""Models on meshes that are only tried."""

from collections.abc import Collection

from reprolab.fem.building import build_model
from reprolab.fem.measures.mesh_error import for_few_samples
from reprolab.fem.model import Model
from reprolab.fields.layout import Layout
from reprolab.spec.model import Spec


def unknowns_of(layout: Layout) -> int:
    return int(layout.states.by_frame.shape[1])


def trial_model(spec: Spec, layout: Layout, names: Collection[str | None]) -> Model:
    """For a few samples, and with those quantities alone."""
    asked = {name: one for name, one in spec.evaluation.quantities.items() if name in names}
    evaluation = spec.evaluation.model_copy(update={"quantities": asked})
    few = for_few_samples(spec, unknowns_of(layout))
    model = build_model(few.model_copy(update={"evaluation": evaluation}), layout)
    model.engine.expect_few()
    return model
