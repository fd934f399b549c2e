"""One spec's finite elements on batches of flat rows: what the phases and `Problem` share."""

from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.calls import own_turn
from reprolab.errors import InputError, SolveError, warn
from reprolab.fem.engine.engine import Labels, Runner
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Norm
from reprolab.fem.engine.system import System
from reprolab.fem.kinds.reaction_diffusion import Diffusion
from reprolab.fem.measures.bound import EnergyBound
from reprolab.fem.measures.diffusivity import Diffusivity
from reprolab.fem.measures.quantities import Functional, functional
from reprolab.fem.priors.prior import Prior, central_inputs
from reprolab.fem.results import Correction, QuantityEstimate
from reprolab.fem.solvers import corrector, solver
from reprolab.fem.solvers.sensitivity import Sensitivity
from reprolab.fields.layout import Layout
from reprolab.fields.transforms import Transforms
from reprolab.spec.held import HeldSpec
from reprolab.spec.model import Spec


class Model:
    def __init__(self, spec: Spec, layout: Layout) -> None:
        self.spec, self.layout, self.mesh = spec, layout, layout.mesh
        self._held = HeldSpec(spec)
        self.system = system = System(spec.problem, spec.solver, layout)
        self.transforms = Transforms(spec.laws, layout.inputs)
        self.norm = cache(lambda name: Norm(name, system))
        self.quantities: dict[str, Functional] = {
            name: functional(name, quantity, system)
            for name, quantity in spec.evaluation.quantities.items()
        }
        is_diffusion = isinstance(system.kind, Diffusion)
        self._diffusivity = Diffusivity(system, system.kind) if is_diffusion else None  # type: ignore[arg-type]
        self._central = (
            central_inputs(self.transforms) if spec.has_prior else np.ones(layout.inputs.size)
        )
        self.each = Runner(system, self._central)

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled forms and factors cannot travel, so a copy is built anew."""
        return _rebuilt, (self._held, self.layout)

    @cached_property
    def prior(self) -> Prior:
        if not self.spec.has_prior:
            raise InputError("sampling needs a prior, and this spec has stored data alone")
        return Prior(self.spec.laws, self.system.variables, self.spec.solver.lanes)

    @cached_property
    def energy(self) -> EnergyBound:
        return EnergyBound(self.system, self._diffusivity)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.system)

    @cached_property
    def start(self) -> Array | None:
        """The solution at the central inputs. Starting there, no solve depends on another."""

        def from_scratch(equations: Equations, _: int) -> Array:
            return solver.solve(equations, self.norm("nodal"), [])[0].u

        if self.spec.solver.warm_start and self.spec.has_prior:
            with suppress(InputError, SolveError):
                return self.each(from_scratch, self._central[None])[0]
        return None

    def solve(self, m: Array, labels: Labels = None) -> Array:
        start = self.start
        return np.array(self.each(lambda equations, _: self.solution(equations, start), m, labels))

    def solution(
        self, equations: Equations, start: Array | None, guess: Array | None = None
    ) -> Array:
        """A task for `each`."""
        try:
            last, _ = solver.solve(equations, self.norm("nodal"), [guess, start])
        except SolveError as failure:
            self.system.check(equations.m, np.zeros(self.system.space.size))  # the likelier cause
            raise SolveError(f"the solve did not converge: {failure}") from None
        u = equations.advance(last.u, last.update)
        self.system.check(equations.m, u)
        self._warn_of_dips(equations.m, u)
        return u

    def measure(self, m: Array, u: Array) -> Array:
        """(samples, quantities)."""
        values = [list(map(measure, m, u)) for measure in self.quantities.values()]
        return np.reshape(values, (len(values), len(m))).T

    def step(self, m: Array, guesses: Array, strict: bool = True, labels: Labels = None) -> Array:
        """The corrector alone. Unless `strict`, a guess that has no step stays as it is."""

        def step_one(equations: Equations, row: int) -> Array:
            with suppress(*() if strict else (SolveError,)):
                return corrector.newton_step(equations, guesses[row])
            return np.asarray(guesses[row])

        return np.array(self.each(step_one, m, labels))

    def jacobians(self, m: Array, u: Array, outputs: Array, labels: Labels = None) -> list[Array]:
        """d(outputs @ u)/dm at the solutions u."""
        return self.each(
            lambda equations, row: self.sensitivity.at(equations, u[row])(outputs), m, labels
        )

    def correct(
        self,
        m: Array,
        guesses: Array,
        bound: bool = False,
        quantities: bool = True,
        norm: str = "nodal",
    ) -> list[Correction]:
        def correct_one(equations: Equations, row: int) -> Correction:
            done = corrector.correct(equations, self.norm(norm), guesses[row])
            return self._described(equations, guesses[row], done, bound, quantities)

        return self.each(correct_one, m)

    def correct_to(
        self, m: Array, guesses: Array, tolerance: float, bound: bool = False, norm: str = "nodal"
    ) -> list[Correction]:
        start = self.start

        def correct_one(equations: Equations, row: int) -> Correction:
            try:
                done = corrector.correct_to(
                    equations, self.norm(norm), guesses[row], tolerance, start
                )
            except SolveError as failure:
                raise SolveError(
                    f"neither correcting nor solving afresh reached {tolerance:g}: {failure}"
                ) from None
            self.system.check(equations.m, done.u)
            return self._described(equations, guesses[row], done, bound, quantities=True)

        return self.each(correct_one, m)

    @np.errstate(over="ignore", invalid="ignore")
    def _described(
        self,
        equations: Equations,
        guess: Array,
        done: corrector.Corrected,
        bound: bool,
        quantities: bool,
    ) -> Correction:
        m, u, metric = equations.m, done.u, done.metric
        if done.reliable and not bound:
            self._warn_of_dips(m, u)
        estimates = {}
        for name, measure in self.quantities.items() if quantities else ():
            predicted, corrected = measure(m, guess), measure(m, u)
            remainder = measure(m, done.estimate) - corrected if metric else np.inf
            estimates[name] = QuantityEstimate(
                predicted, corrected, corrected - predicted + remainder, remainder
            )
        best = done.estimate if done.reliable else u
        return Correction(
            u=u,
            guess_error=max(metric.errors(guess - best, best)) if metric else np.inf,
            error=max(done.errors),
            reliable=done.reliable,
            worse=done.worse,
            steps=done.steps,
            fell_back=done.fell_back,
            bound=(self.energy(equations, u) if metric else np.inf) if bound else None,
            quantities=estimates,
            errors=dict(zip(self.layout.states.names, done.errors, strict=True)),
        )

    def _warn_of_dips(self, m: Array, u: Array) -> None:
        if self._diffusivity is not None and self._diffusivity.dips(m, u):
            warn(
                f"the diffusivity {self._diffusivity.text} is positive at the nodes but not "
                "between them, so the solution may mean nothing."
            )


@own_turn()
def _rebuilt(held: HeldSpec, layout: Layout) -> Model:
    return Model(held.restored(), layout)
