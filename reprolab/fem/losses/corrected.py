"""The relative error that is left after the corrector, one Newton step from the prediction.

Jha (CMAME 419, 2024) proposes the corrector, and leaves training through it to future work. The
error is not squared. Newton's method converges quadratically, so it is already of the order of the
prediction's squared error, and the two can be added with a weight near 1.

With the step s = -A^-1 H(v) from the prediction v, a change dv moves the corrected state by
-A^-1 D(H)[s, dv]. So the gradient takes one solve with the transposed factors of the step, and one
assembly of the residual's second derivative. `ResidualProducts` defines H and D(H).
"""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.engine.equations import Equations
from reprolab.fem.losses.scales import mean_jacobian, units_above_round_off
from reprolab.fem.solvers.corrector import newton_step
from reprolab.fem.solvers.sensitivity import Adjoint
from reprolab.fem.steady import SteadyModel


class CorrectedError:
    """Maps predictions of solved samples to |corrected - u| / size, or NaN if no step exists.

    `m` and `u` are some solved samples, which show whether a state vanishes.
    """

    def __init__(self, model: SteadyModel, units: Array, m: Array, u: Array) -> None:
        self._model = model
        self._units = units_above_round_off(model, units, m, u, mean_jacobian(model, m, u))

    @np.errstate(all="ignore")
    def __call__(self, m: Array, predicted: Array, u: Array, sizes: Array) -> tuple[Array, Array]:
        model = self._model
        z = np.hstack([m, predicted])
        errors = np.full(len(m), np.nan)
        steps, adjoints = np.zeros_like(z), np.zeros_like(u)

        def correct_sample(equations: Equations, row: int) -> None:
            corrected = newton_step(equations, predicted[row])
            difference = (corrected - u[row]) / (self._units * sizes[row])
            error = np.linalg.norm(difference)
            by_corrected = difference / (self._units * sizes[row] * (error or 1))
            adjoint = Adjoint(equations, predicted[row], is_linearized=True)
            adjoints[row] = adjoint.solve(by_corrected[None])[0]
            steps[row, model.inputs.size :] = corrected - predicted[row]
            errors[row] = error

        model.engine.try_each(correct_sample, m, range(len(m)))
        return errors, -model.products.state_gradients(z, adjoints, [steps])
