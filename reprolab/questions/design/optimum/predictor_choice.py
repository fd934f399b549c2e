"""Decides what predicts the responses in a stage of a design search, if anything does.

That is the network, or the network followed by its reduced corrector. The *misfit* of either is its
error over the responses' standard deviation, measured against solves. Costs are nominal and never
timed, so a seed repeats, and a resumed search decides alike.
"""

# The largest misfit at which predictions are used. A control variate then still halves the
# variance, since 0.7^2 is about 1/2.
MAX_NETWORK_MISFIT = 0.7
PREDICTIONS_PER_SOLVE = 16  # in the control variate; a choice, made on specs/heaters.yaml

# Proposing steps takes about as many predictions again, and a gradient about doubles their cost.
_CORRECTIONS_PER_SOLVE = 4 * PREDICTIONS_PER_SOLVE
_MAX_COST_FRACTION = 0.7  # a choice: the forecast is rough, so it must promise to save 30%


def corrector_pays(cost: float, network_misfit: float, corrector_misfit: float) -> bool:
    """Tell whether the corrector lowers the cost of a given sampling error.

    That cost is proportional to the cost of a sample times its variance. `cost` is that of
    correcting one prediction, in solves.
    """
    with_corrector = (1 + _CORRECTIONS_PER_SOLVE * cost) * _relative_variance(corrector_misfit)
    return with_corrector < _MAX_COST_FRACTION * _relative_variance(network_misfit)


def _relative_variance(misfit: float) -> float:
    """Return the variance of an estimate with such predictions, over that of solves alone."""
    return misfit**2 + 1 / PREDICTIONS_PER_SOLVE if misfit <= MAX_NETWORK_MISFIT else 1
