"""Whether delayed acceptance screens its proposals with a model of middle fidelity, and how often.

The *screen* is a neural network followed by its reduced corrector. It is far more accurate than the
network, and cheaper than a solve. A draw then takes several of the network's proposals in a row,
and the screen accepts or rejects each. One solve tests only the end of this subchain. That is
multilevel delayed acceptance (Lykkegaard, Dodwell, Fox, Mingas and Scheichl, SIAM/ASA Journal on
Uncertainty Quantification, 2023), which leaves the exact posterior invariant for any screen.

It pays if solves would reject most of the network's proposals. Costs are in units of a solve.
"""

from dataclasses import replace

import numpy as np

from reprolab.questions.inference.chains.discrepancy import Discrepancy
from reprolab.questions.inference.chains.kernels import KernelSettings, Screening
from reprolab.questions.inference.chains.laplace import APPROXIMATION
from reprolab.questions.inference.chains.runner import ChainRunner
from reprolab.questions.inference.chains.target import Arrays, Target

# These are choices.
_MAX_SUBCHAIN_LENGTH = 8
_MIN_GAIN = 1.2  # the factor by which screening must be forecast to save time
_TRIAL_DRAWS = 12  # of each chain


def add_screening(
    runner: ChainRunner, settings: KernelSettings, acceptance: float, sampler: str
) -> tuple[KernelSettings, float]:
    """Add screening to tuned settings if it saves time, given their `acceptance` rate.

    Also return the acceptance rate at which unscreened proposals would be as efficient.
    """
    (measured,) = runner.run("the reduced corrector's error", {"screen": _measure_screen})
    lengths = np.arange(1, _MAX_SUBCHAIN_LENGTH + 1)
    costs = 1 + lengths * measured["cost"]
    unscreened = _effective_fraction(acceptance)
    # With an exact screen, a draw moves unless all of the subchain's proposals are rejected.
    forecasts = [_effective_fraction(1 - (1 - acceptance) ** length) for length in lengths] / costs
    best = int(np.argmax(forecasts))
    if not forecasts[best] > _MIN_GAIN * unscreened:
        return settings, acceptance

    errors = measured["errors"]
    no_slopes = np.zeros((0, errors.shape[1]))
    discrepancy = Discrepancy.fit(no_slopes, np.zeros((len(errors), 0)), errors)
    screened = replace(settings, screening=Screening(int(lengths[best]), discrepancy))
    draws = runner.advance(
        "trying the reduced corrector", f"{sampler}-screen", screened, _TRIAL_DRAWS
    )
    efficiency = _effective_fraction(float(draws["chance"].mean())) / float(costs[best])
    if not efficiency > unscreened:
        return settings, acceptance
    return screened, 2 * efficiency / (1 + efficiency)  # this inverts `_effective_fraction`


def _effective_fraction(acceptance: float) -> float:
    """Return the effective samples per draw, if each accepted proposal is an independent sample."""
    return acceptance / (2 - acceptance)


def _measure_screen(target: Target) -> Arrays:
    """Return the screen's `cost`, and the exact residuals less its own at the chains' starts."""
    approximation = target.stored(APPROXIMATION)
    target.forward.start_near(approximation["mode_state"])
    exact_residuals, _ = target.forward(approximation["starts"])
    errors = exact_residuals - target.screen(approximation["starts"])
    return {"cost": np.array(target.screen_cost), "errors": errors}
