"""One spec's finite elements, one flat field at a time: what the phases and `Problem` share."""

from functools import cached_property

import numpy as np

from reprolab.arrays import Array
from reprolab.errors import SolveError, warn
from reprolab.fem import corrector, solver
from reprolab.fem.bound import EnergyBound
from reprolab.fem.diffusivity import Diffusivity
from reprolab.fem.domain import Domain
from reprolab.fem.norms import Norm
from reprolab.fem.prior import GaussianPrior
from reprolab.fem.quantities import Functional, functional
from reprolab.fem.results import Correction, QuantityEstimate
from reprolab.fem.system import System
from reprolab.mesh import Mesh
from reprolab.spec.expressions import evaluate_at
from reprolab.spec.model import Spec
from reprolab.spec.problem import ReactionDiffusion


class Model:
    def __init__(self, spec: Spec, mesh: Mesh) -> None:
        self.spec, self.mesh = spec, mesh
        self.system = System(spec.problem, spec.solver, Domain(mesh))
        self.quantities: dict[str, Functional] = {
            name: functional(name, quantity, self.system)
            for name, quantity in spec.evaluation.quantities.items()
        }
        self._diffusivity = None
        if isinstance(spec.problem, ReactionDiffusion):
            self._diffusivity = Diffusivity(self.system, spec.problem.diffusivity)
        self._norms: dict[str, Norm] = {}

    def norm(self, name: str) -> Norm:
        if name not in self._norms:
            self._norms[name] = Norm(name, self.system.space)
        return self._norms[name]

    @cached_property
    def prior(self) -> GaussianPrior:
        return GaussianPrior(self.spec.prior, self.system.parameter_space)

    @cached_property
    def energy(self) -> EnergyBound:
        return EnergyBound(self.system, self._diffusivity)

    @cached_property
    def _start(self) -> Array | None:
        if not self.spec.solver.warm_start:
            return None
        return solver.reference_state(
            self.system, evaluate_at(self.spec.prior.transform, self.mesh.points, w=0.0)
        )

    def warm_up(self) -> None:
        """Do the one-off work now, so that it is not timed as part of a first sample."""
        _ = self._start

    def solve(self, m: Array) -> Array:
        start = self._start
        self._use(m)
        try:
            last, _ = solver.solve(self.system, start)
        except SolveError as failure:
            self.system.check(np.zeros(self.system.space.size))  # the likelier cause, if it is one
            raise SolveError(f"the solve did not converge: {failure}") from None
        u = self.system.advance(last.u, last.update)
        self.system.check(u)
        self._warn_of_dips()
        return u

    def step(self, m: Array, guess: Array) -> Array:
        """The corrector alone, for callers that want no estimates."""
        self._use(m)
        return corrector.newton_step(self.system, guess)

    @np.errstate(over="ignore", invalid="ignore")
    def correct(
        self,
        m: Array,
        guess: Array,
        tolerance: float | None = None,
        bound: bool = False,
        quantities: bool = True,
        norm: str = "nodal",
    ) -> Correction:
        start = None if tolerance is None else self._start
        self._use(m)
        if tolerance is None:
            done = corrector.correct(self.system, guess, self.norm(norm))
        else:
            try:
                done = corrector.correct_to(self.system, guess, self.norm(norm), tolerance, start)
            except SolveError as failure:
                raise SolveError(
                    f"neither correcting nor solving afresh reached {tolerance:g}: {failure}"
                ) from None
            self.system.check(done.u)
        u, better, stepped = done.u, done.estimate, done.steps > 0
        if done.reliable and not bound:
            self._warn_of_dips()
        estimates = {}
        for name, measure in self.quantities.items() if quantities else ():
            predicted, corrected = measure(guess), measure(u)
            remainder = measure(better) - corrected if stepped else np.inf
            estimates[name] = QuantityEstimate(
                predicted, corrected, corrected - predicted + remainder, remainder
            )
        return Correction(
            u=u,
            guess_error=self.norm(norm).relative(guess, better if done.reliable else u)
            if stepped
            else np.inf,
            error=done.error,
            reliable=done.reliable,
            worse=done.worse,
            steps=done.steps,
            fell_back=done.fell_back,
            bound=(self.energy(u) if stepped else np.inf) if bound else None,
            quantities=estimates,
        )

    def check_guess(self, m: Array, guess: Array) -> None:
        self.system.set_parameter(m)
        self.system.check(guess)

    def _warn_of_dips(self) -> None:
        if self._diffusivity is not None and self._diffusivity.dips():
            warn(
                f"the diffusivity {self._diffusivity.text} is positive at the nodes but not "
                "between them, so the solution may mean nothing."
            )

    def _use(self, m: Array) -> None:
        self.system.set_parameter(m)
        self.system.check()
