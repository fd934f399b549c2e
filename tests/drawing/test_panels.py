"""Tests that a spread of round-off is not drawn as a pattern."""

from types import SimpleNamespace

import numpy as np
import pytest

from reprolab.drawing.panels import Panel, without_round_off


@pytest.mark.parametrize(
    ("mean", "std", "is_zero"), [(300, 1e-13, True), (300, 1e-4, False), (1e-11, 1e-13, False)]
)
def test_a_spread_counts_as_round_off_only_beside_its_own_mean(mean, std, is_zero):
    field = SimpleNamespace(row_slice=slice(1, 3))
    panel = Panel("standard deviation", None, field, np.array([5, std, 0]))
    drawn = without_round_off(panel, np.array([1e9, mean, mean]))
    assert drawn.row[1] == (0 if is_zero else std)
