"""One spec's finite elements on batches of flat rows: what the phases and `Problem` share."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reprolab.base.arrays import Array
from reprolab.base.calls import own_turn
from reprolab.errors import InputError, SolveError, warn
from reprolab.fem.engine.engine import Labels
from reprolab.fem.engine.equations import Equations
from reprolab.fem.engine.norms import Norm
from reprolab.fem.engine.system import System
from reprolab.fem.kinds.reaction_diffusion import Diffusion
from reprolab.fem.measures.bound import Diffusivity, EnergyBound
from reprolab.fem.measures.design import DesignMeasures
from reprolab.fem.measures.mesh_error import MeshErrors, fits_in_memory, higher_spec
from reprolab.fem.measures.narrow_loads import warn_of_narrow_loads
from reprolab.fem.measures.orientation import orientation
from reprolab.fem.measures.quantities import Functional, functional
from reprolab.fem.priors.prior import Prior, central_inputs
from reprolab.fem.results import Correction, described
from reprolab.fem.solvers import corrector
from reprolab.fem.solvers.attempts import Attempts, Weights
from reprolab.fem.solvers.corrector import Corrected
from reprolab.fem.solvers.sensitivity import Adjoint, Partials
from reprolab.fem.truth import Truth
from reprolab.fields.layout import Layout, carried
from reprolab.fields.parts import Part
from reprolab.fields.transforms import Transforms
from reprolab.spec.evaluation import Compliance, Flux, Force
from reprolab.spec.held import HeldSpec
from reprolab.spec.model import Spec
from reprolab.spec.problem import PythonProblem


class Model:
    def __init__(self, spec: Spec, layout: Layout, check_loads: bool = True) -> None:
        self.spec, self.layout, self.mesh = spec, layout, layout.mesh
        self._held = HeldSpec(spec)
        self.system = system = System(spec.problem, spec.solver, layout)
        self.transforms = Transforms(spec.laws, layout.inputs)
        self.norm = cache(lambda name: Norm(name, system))
        kind = system.kind
        self._diffusivity = Diffusivity(system, kind) if isinstance(kind, Diffusion) else None
        self._central = (
            central_inputs(self.transforms) if spec.has_prior else np.ones(layout.inputs.size)
        )
        self.truth = Truth(system, self._central, spec.has_prior, self._warn_of_dips)
        self.engine = self.truth.engine
        self.partials = Partials(system)
        signs = self._orientation()
        self.quantities: dict[str, Functional] = {
            name: functional(name, quantity, system, signs)
            for name, quantity in spec.evaluation.quantities.items()
        }
        if check_loads:
            warn_of_narrow_loads(system, self._central)

    def _orientation(self) -> Array:
        quantities = self.spec.evaluation.quantities.values()
        signed = any(isinstance(one, Flux | Force | Compliance) for one in quantities)
        if signed and isinstance(self.spec.problem, PythonProblem):
            return orientation(self.system, self._central, lambda: self.truth.centre)
        return np.ones(self.system.space.size)

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled forms and factors cannot travel, so a copy is built anew."""
        return _rebuilt, (self._held, self.layout)

    @cached_property
    def prior(self) -> Prior:
        if not self.spec.has_prior:
            raise InputError("sampling needs a prior, and this spec has stored data alone")
        return Prior(self.spec.laws, self.system.variables)

    @cached_property
    def energy(self) -> EnergyBound:
        return EnergyBound(self.system, self._diffusivity)

    @cached_property
    def design_measures(self) -> DesignMeasures:
        return DesignMeasures(self.system)

    @property
    def has_room_for_mesh_error(self) -> bool:
        return fits_in_memory(self.layout)

    @property
    def width(self) -> int:
        """How many samples are solved side by side."""
        return self.engine.width

    @property
    def start(self) -> Array | None:
        return self.truth.start

    def solve(self, m: Array, labels: Labels = None) -> Array:
        return self.truth.solve(m, labels)

    @np.errstate(all="ignore")
    def try_solve(
        self,
        m: Array,
        weights: Weights | None = None,
        near: Array | None = None,
        guess: Callable[[Array], Array] | None = None,
    ) -> Attempts:
        """Solutions from the start `near`, and gradients of the function that has these `weights`.

        A row that fails gets NaN and a reason. With `guess`, which gives states for the rows of a
        mask, one Newton step stands in for a solve.
        """
        attempts = Attempts(self.engine, self.partials, m, weights)
        attempts.solve_in_step()
        if attempts.done.all():
            return attempts
        if guess is None:
            rows = np.flatnonzero(~attempts.done).tolist()
            attempts.solve_the_rest(self.truth.task(m, rows, [near] * len(m)))
        else:
            guesses = np.empty_like(attempts.u)
            guesses[~attempts.done] = guess(~attempts.done)
            attempts.solve_the_rest(
                lambda equations, row: corrector.newton_step(equations, guesses[row])
            )
        return attempts

    def mesh_error(self, m: Array, u: Array, labels: Labels = None) -> MeshErrors:
        """Of the solutions u, by the corrector: a Newton step in the next higher degree."""
        higher, transfers = self._higher
        norm = higher.norm("L2")
        ours = np.hstack(
            [carried(matrix, part, u).reshape(len(u), -1) for part, matrix in transfers]
        )

        def improve(equations: Equations, row: int) -> tuple[Array, list[float]]:
            step = corrector.correct(equations, norm, ours[row])
            # One step falls short where the mesh is far off and the problem far from linear.
            better = (
                step.estimate if step.reliable else higher.truth.safeguarded(equations, [ours[row]])
            )
            return better, equations.errors(norm, ours[row], better)

        better, errors = map(np.array, zip(*higher.engine.each(improve, m, labels), strict=True))
        return MeshErrors(errors, higher.measure(m, better) - self.measure(m, u))

    @cached_property
    def _higher(self) -> tuple["Model", list[tuple[Part, csr_array]]]:
        """And for each state, the matrix that carries it there."""
        spec = higher_spec(self.spec, self.layout.states.size)
        layout = Layout(spec, self.mesh)
        pairs = zip(self.layout.states, layout.states, strict=True)
        higher = Model(spec, layout, check_loads=False)
        higher.engine.expect_few()
        return higher, [(low, layout.transfer(low, high)) for low, high in pairs]

    def measure(self, m: Array, u: Array) -> Array:
        """(samples, quantities)."""
        values = [list(map(measure, m, u)) for measure in self.quantities.values()]
        return np.reshape(values, (len(values), len(m))).T

    def step(self, m: Array, guesses: Array, strict: bool = True, labels: Labels = None) -> Array:
        """The corrector alone. Unless `strict`, a guess that has no step stays as it is."""

        def step_one(equations: Equations, row: int) -> Array:
            try:
                return corrector.newton_step(equations, guesses[row])
            except SolveError:
                if strict:
                    raise
                return np.asarray(guesses[row])

        return np.array(self.engine.each(step_one, m, labels))

    def jacobians(self, m: Array, u: Array, outputs: Array, labels: Labels = None) -> list[Array]:
        """d(outputs @ u)/dm at the solutions u."""
        return self.engine.each(
            lambda equations, row: Adjoint(equations, u[row]).jacobian(outputs, self.partials),
            m,
            labels,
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
            return self._bounded(equations, guesses[row], done, bound, quantities)

        plain = {} if bound else self.truth.plain.correct(m, guesses, self.norm(norm))
        rest = [row for row in range(len(m)) if row not in plain]
        found = dict(zip(rest, self.engine.each(correct_one, m, rows=rest), strict=True))
        for row, done in plain.items():
            found[row] = self._described(m[row], guesses[row], done, quantities)
        return [found[row] for row in range(len(m))]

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
            return self._bounded(equations, guesses[row], done, bound, quantities=True)

        return self.engine.each(correct_one, m)

    @np.errstate(over="ignore", invalid="ignore")
    def _bounded(
        self, equations: Equations, guess: Array, done: Corrected, bound: bool, quantities: bool
    ) -> Correction:
        found = self._described(equations.m, guess, done, quantities, warns=not bound)
        if bound:
            return replace(found, bound=self.energy(equations, done.u) if done.metric else np.inf)
        return found

    @np.errstate(over="ignore", invalid="ignore")
    def _described(
        self, m: Array, guess: Array, done: Corrected, quantities: bool, warns: bool = True
    ) -> Correction:
        if done.reliable and warns:
            self._warn_of_dips(m, done.u)
        names = self.layout.states.names
        return described(m, guess, done, names, self.quantities if quantities else {})

    def _warn_of_dips(self, m: Array, u: Array) -> None:
        if self._diffusivity is not None and self._diffusivity.dips(m, u):
            warn(
                f"the diffusivity {self._diffusivity.text} is positive at the nodes but not "
                "between them, so the solution may mean nothing."
            )


@own_turn()
def _rebuilt(held: HeldSpec, layout: Layout) -> Model:
    return Model(held.restored(), layout, check_loads=False)
