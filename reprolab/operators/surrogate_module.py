"""The torch module that `Surrogate.as_torch` hands to users.

It maps the inputs m of a PDE to the predicted solution u. Around the plain `NeuralOperator` it adds
named inputs and states, a warning for inputs outside the training range, and the step from m to w
for a network that was trained on w, the random variables of which m is a transform.

A state is one unknown field of the PDE, and the spec holds the study's settings. A *row* holds all
inputs or all states of one sample, in the order that the `Layout` gives.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from reprolab.base.api_lock import api_lock
from reprolab.base.arrays import Array
from reprolab.base.differentiable import RowFunction, is_tracing, to_numpy
from reprolab.fields.field_sets import FieldValues
from reprolab.fields.layout import Layout
from reprolab.fields.tensors import tensors_to_rows
from reprolab.operators.inverse_transform import InverseTransforms
from reprolab.operators.network_input import NetworkInput
from reprolab.operators.neural_operator import NeuralOperator
from reprolab.spec.model import Spec

if TYPE_CHECKING:
    from reprolab.fields.morph import Morph


class SurrogateModule(NeuralOperator):
    """A trained neural operator as a torch module, differentiable in its inputs and weights.

    Get one from `Surrogate.as_torch`. It computes in float64 until `.float()` is called, except
    that the Fourier layers of an FNO always compute in float32.

    Attributes
    ----------
    core : torch.nn.Module
        The trainable part. It maps encoded inputs to encoded states. The encodings are fixed affine
        maps, such as the projection onto a reduced basis.

    Examples
    --------
    >>> import reprolab
    >>> module = reprolab.load_surrogate("results/tiny").as_torch()
    >>> next(module.core.parameters()).dtype
    torch.float64
    """

    def __init__(
        self,
        spec: Spec,
        layout: Layout,
        arrays: dict[str, Array],
        warn_if_extrapolating: Callable[[Array], bool],
    ) -> None:
        super().__init__(spec, layout, arrays)  # `arrays` holds the trained weights and encoders
        self.use_float64()
        self._layout = layout
        self._input = NetworkInput.from_spec(spec, layout)
        self._to_w = InverseTransforms(self._input.transforms) if self._input.takes_w else None
        self._warn_if_extrapolating = warn_if_extrapolating
        self._has_warned = False

    def forward(self, m: FieldValues) -> FieldValues:
        """Predict the solution, without correcting it.

        Parameters
        ----------
        m : Tensor or dict of Tensor
            The inputs in the units of the spec, by name if there are several. A field has the
            shape (values,) for one sample and (samples, values) for a batch.

        Returns
        -------
        Tensor or dict of Tensor
            The states, with the floating-point type and the device of `m`. Their shapes and units
            are those that calling the `Surrogate` gives.

        Raises
        ------
        InputError
            If `geometry.morph` gives no valid body for a sample, as when it inverts a cell. That
            is not checked under `torch.compile` or in a traced module.

        Warns
        -----
        ReprolabWarning
            The first time that an input lies far outside its training range. There is no warning
            under `torch.compile` or `torch.func`.

        Examples
        --------
        >>> import reprolab, torch
        >>> module = reprolab.load_surrogate("results/tiny").as_torch()
        >>> m = torch.full((121,), 0.25, requires_grad=True)
        >>> module(m).mean().backward()
        >>> m.grad.shape
        torch.Size([121])
        """
        states = self._layout.states
        m_rows, is_single = tensors_to_rows(self._layout.inputs, m, "m")
        if not len(m_rows):  # some layers cannot reshape an empty batch
            return states.from_rows(m_rows[:, :1].repeat(1, states.size))
        if self._layout.morph and not _is_recording():
            _ShapeCheck.apply(self._layout.morph, m_rows.detach())
        # Warn only once, or an optimization loop would repeat the warning at every step.
        if not self._has_warned and _has_readable_values(m_rows):
            with api_lock():  # only one thread at a time may run reprolab's own code
                self._has_warned = self._warn_if_extrapolating(to_numpy(m_rows))
        rows = m_rows.to(self.input_encoder.mean)  # to the module's floating-point type and device
        if self._to_w is not None:
            rows = self._to_w(rows)
            if _has_readable_values(rows) and not rows.isfinite().all():
                self._input.from_m(to_numpy(m_rows))  # raises an error that names the value
        u = super().forward(rows).to(m_rows)
        return states.from_rows(u[0] if is_single else u)


class _ShapeCheck(RowFunction):
    """Checks each row's body. As a torch function, it sees the values under `torch.func` too."""

    @staticmethod
    def forward(morph: "Morph", m_rows: Tensor) -> Tensor:
        with api_lock():
            morph.check_each(to_numpy(m_rows).reshape(-1, m_rows.shape[-1]))
        return m_rows.clone()


def _is_recording() -> bool:
    """Tell whether torch is compiling or tracing operations, to replay them on other values."""
    return bool(torch.compiler.is_compiling() or torch._C._get_tracing_state() or is_tracing())


def _has_readable_values(tensor: Tensor) -> bool:
    """Tell whether torch runs eagerly, and not inside a compiler, a tracer or a transform."""
    return not (
        _is_recording()
        or torch._C._are_functorch_transforms_active()
        or torch._C._functorch.is_legacy_batchedtensor(tensor)
    )
