"""Converts between the inputs' raw values w and the values m = transform(w) that the PDE sees.

The spec (a study's YAML file) gives each input a transform. That is a formula in w and the
position, such as exp(w) for a positive coefficient. A *row* holds the values of all the inputs of
one sample, one input after another.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fields.field_sets import Field, FieldSet
from reprolab.spec.expressions.parser import evaluate_at
from reprolab.spec.expressions.transform import invert, transform_derivative
from reprolab.spec.sections.inputs import Input


@dataclass(frozen=True)
class Transforms:
    """The transforms of all the inputs. Its methods take and return arrays of rows."""

    specs: dict[str, Input]  # each input's spec, which holds its transform
    inputs: FieldSet  # where each input's values lie, in a row and on the mesh

    def apply(self, w: Array) -> Array:
        """Return m."""
        return self._map_inputs(
            w, lambda transform, field, values: evaluate_at(transform, field.points, w=values)
        )

    def invert(self, m: Array) -> Array:
        """Return w, or raise an InputError if a value is outside its transform's range."""
        return self._map_inputs(
            m, lambda transform, field, values: invert(transform, values, field.points, field.name)
        )

    def derivative(self, w: Array) -> Array:
        """Return dm/dw, entry by entry."""
        return self._map_inputs(
            w,
            lambda transform, field, values: transform_derivative(transform, values, field.points),
        )

    def _map_inputs(self, rows: Array, function: Callable[[str, Field, Array], Array]) -> Array:
        """Apply `function(transform, field, values)` to each input's columns."""
        blocks = [
            function(self.specs[field.name].transform, field, rows[..., field.row_slice])
            for field in self.inputs
        ]
        if not blocks:
            return rows
        return np.concatenate(blocks, axis=-1) if len(blocks) > 1 else blocks[0]
