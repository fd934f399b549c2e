"""What the losses take from a few solved samples: a typical Jacobian, and the states' scales."""

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.fem.assembly.assemblers import with_values
from reprolab.fem.engine.norms import Metric
from reprolab.fem.steady import SteadyModel


def mean_jacobian(model: SteadyModel, m: Array, u: Array) -> csr_array:
    """Return the mean of the samples' Jacobians.

    Unlike the Jacobian at the mean, it stays regular if each sample's degenerates somewhere, as
    that of a power law does where the gradient vanishes.
    """
    assemble = model.system.jacobian
    total = sum(assemble(row).data for row in model.system.variables.row(m, u))
    return with_values(assemble.pattern, np.asarray(total) / len(m))


def units_above_round_off(
    model: SteadyModel, units: Array, m: Array, u: Array, jacobian: csr_array
) -> Array:
    """Return the units, with a physical scale for each state that is round-off in the samples.

    The pressure of a shear flow is zero, but any error in the velocity disturbs its estimate.
    """
    magnitudes = abs(jacobian)
    typical = np.abs(u - model.reference_states(m, u)).mean(axis=0)
    metric = Metric(model.norm("nodal"), lambda a, b: (magnitudes @ a, magnitudes @ b), typical)
    roots = model.states.repeat_per_entry(np.sqrt([state.size for state in model.states]))
    return np.asarray(np.maximum(units, metric.vanishing_scales * roots))
