"""The sizes for which a core, the trainable part of a neural operator, is built."""

from dataclasses import dataclass

from reprolab.fields.layout import Layout


@dataclass(frozen=True)
class CoreShape:
    """A core maps a tensor of shape (samples, inputs) to one of shape (samples, outputs).

    Attributes
    ----------
    inputs, outputs
        The sizes of the PDE's input and of its solution as the core sees them. Each is a number of
        coefficients in a reduced basis, or of nodal values if no basis is used for it.
    layout
        The mesh, and where on it each nodal value sits. A core on nodal values needs it.
    """

    inputs: int
    outputs: int
    layout: Layout
