"""Warn a user whose input lies far outside the range on which a network was trained.

The inputs m of the PDE are named scalars or fields, and a row holds all their values for one
sample. The range of each comes from one of three sources:

1. The extremes that training recorded, if the samples came from a user's data set.
2. The input's distribution in the spec (the study's YAML settings), if the samples were drawn.
3. The mean and the scale of the network's encoder, if an earlier release trained it on a data set
   and recorded no extremes.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import ReprolabError, ignore_warnings, warn
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout
from reprolab.operators.encoder import INPUT_RMS_LENGTH
from reprolab.operators.trained_network import TrainedNetwork
from reprolab.spec.model import Spec
from reprolab.spec.sections.inputs import FieldInput
from reprolab.spec.snapshot import SpecSnapshot
from reprolab.study.networks.input_ranges import (
    InputRange,
    Interval,
    range_of_data,
    range_of_distribution,
    range_of_moments,
)

_DRAWS_FOR_FIELD_STD = 200  # n draws give a standard deviation to 1/sqrt(2 n), which is 5%


class ExtrapolationCheck:
    """A function of rows of inputs that warns if they are far outside the training range.

    `recorded_extremes` has each input's extremes in a user's training data, if they were recorded.
    The `layout` says which entries of a row belong to each input.
    """

    def __init__(
        self,
        spec: Spec,
        layout: Layout,
        network: TrainedNetwork,
        recorded_extremes: dict[str, Any] | None,
    ) -> None:
        self._spec = spec
        self._spec_snapshot = SpecSnapshot(spec)  # with the contents of the user's files
        self._layout = layout
        self._encoder = network.module.input_encoder
        self._recorded_extremes = recorded_extremes
        # Each input m is a transform of a random variable w, such as exp(w). If the network takes
        # w, then its encoder (which centres and scales its input) tells nothing about m.
        # If the spec declares distributions (`has_prior`), they then stand in for a data set
        # without recorded extremes.
        has_only_distributions = network.input.takes_w and spec.has_prior
        is_drawn = not spec.data.path or has_only_distributions
        self._uses_distributions = is_drawn and not recorded_extremes
        self._ranges: dict[str, InputRange] = {}  # filled by the first call
        self._has_sampled_fields = False

    def __call__(self, m: Array) -> bool:
        """Warn once for each input that is far outside in some row, and tell whether any was."""
        if not self._ranges:
            self._ranges = {field.name: self._initial_range(field) for field in self._layout.inputs}
        has_warned = False
        for field in self._layout.inputs:
            values = m[:, field.row_slice]
            if not self._ranges[field.name].is_exceeded_by(values):
                continue
            if self._uses_distributions and isinstance(
                self._spec.distributions[field.name], FieldInput
            ):
                self._sample_field_ranges()
            if message := _describe_excess(field, values, self._ranges[field.name]):
                warn(message)
                has_warned = True
        return has_warned

    def trained_range(self, field: Field) -> Interval:
        """Return about the least and the greatest value that the input took in training."""
        return self._initial_range(field).trained

    def _initial_range(self, field: Field) -> InputRange:
        if self._recorded_extremes:
            return range_of_data(self._recorded_extremes[field.name])
        if not self._uses_distributions:
            mean = self._encoder.mean_array[field.row_slice]
            return range_of_moments(mean, self._rms_deviation(field))
        settings = self._spec.distributions[field.name]
        if isinstance(settings, FieldInput):  # a Gaussian random field
            # The nominal standard deviation is the one that holds far from the boundary.
            _, nominal_std = settings.length_and_std(field.dimension)
            return range_of_distribution(settings, field, nominal_std)
        return range_of_distribution(settings, field)

    def _rms_deviation(self, field: Field) -> float:
        """Recover the root mean square deviation of an input's training values from its scaling.

        If the encoder projects on a basis, its scaling describes the norm of the whole input, and
        otherwise the size of one value. With several inputs, `units_array` has a divisor for each
        value. With one, dividing by `scale` gives the basis coordinates the root mean square length
        `INPUT_RMS_LENGTH`.
        """
        encoder = self._encoder
        has_basis = encoder.basis is not None
        if encoder.units_array is not None:
            deviation = encoder.units_array[field.start]
        else:
            deviation = encoder.scale * (INPUT_RMS_LENGTH if has_basis else 1)
        return float(deviation / np.sqrt(field.size) if has_basis else deviation)

    def _sample_field_ranges(self) -> None:
        """Replace each random field's nominal standard deviation by the greatest one on the mesh.

        Near a boundary or in a small domain, that can be several times as large. Finding it takes
        the finite elements, so this waits until a field appears to be out of range.
        """
        if self._has_sampled_fields:
            return
        self._has_sampled_fields = True
        random = np.random.default_rng(0)
        # Predicting must work where DOLFINx is not installed. The nominal ranges then stay.
        with suppress(ImportError, ReprolabError), ignore_warnings():
            from reprolab.fem import build_model

            prior = build_model(self._spec_snapshot.restore(), self._layout).prior
            for name, random_field in prior.fields.items():
                draws = (random_field.draw([random]) for _ in range(_DRAWS_FOR_FIELD_STD))
                sum_of_squares = sum(np.square(draw) for draw in draws)
                std = float(np.sqrt(np.max(sum_of_squares) / _DRAWS_FOR_FIELD_STD))
                field = self._layout.inputs[name]
                self._ranges[name] = range_of_distribution(
                    self._spec.distributions[name], field, std
                )


def _describe_excess(field: Field, values: Array, input_range: InputRange) -> str | None:
    """Describe the worst value of the first sample that is far outside the range, if any is."""
    excess = input_range.excess(values)  # positive beyond the training range plus a margin
    far_samples = np.flatnonzero((excess > 0).any(axis=1))
    if not far_samples.size:
        return None
    sample = far_samples[0]
    entry = np.argmax(excess[sample])
    value = values[sample, entry]
    low, high = (np.broadcast_to(end, field.size)[entry] for end in input_range.trained)

    # A narrow range far from zero takes more digits to tell the numbers apart.
    magnitude = max(abs(low), abs(high))
    width = (high - low) or abs(value - low)
    digits = 3 + int(np.log10(max(magnitude / width, 1)))
    at_entry = f" at entry {entry}" if field.size > 1 else ""
    in_sample = f" in sample {sample}" if len(values) > 1 else ""
    count = len(far_samples)
    in_total = f" It is far outside in {count:,} samples in all." if count > 1 else ""
    return (
        f"the input {field.name} is {value:.{digits}g}{at_entry}{in_sample}, far outside the range "
        f"on which the network was trained, about {low:.{digits}g} to {high:.{digits}g}.{in_total} "
        "The network's prediction may be far off: correct it with a tolerance, or train on a wider "
        "range."
    )
