"""The finite elements that a spec asks for."""

from reprolab.fem.evolving.model import Evolving
from reprolab.fem.model import Model
from reprolab.fem.steady import Steady
from reprolab.fields.layout import Layout
from reprolab.spec.model import Spec


def build_model(spec: Spec, layout: Layout) -> Model:
    return Evolving(spec, layout) if spec.time else Steady(spec, layout)
