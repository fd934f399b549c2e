"""What a core is built for: it maps (batch, inputs) to (batch, outputs)."""

from dataclasses import dataclass

from reprolab.fields.layout import Layout


@dataclass(frozen=True)
class Shape:
    inputs: int
    outputs: int
    layout: Layout
