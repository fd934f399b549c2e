"""The mesh's own error, by the corrector: a Newton step in the next higher degree."""

from dataclasses import dataclass

import numpy as np

from reprolab.base.arrays import Array
from reprolab.fem.engine.engine import Labels
from reprolab.fem.engine.equations import Equations
from reprolab.fem.model import Model
from reprolab.fem.solvers import corrector
from reprolab.fields.layout import Layout, carried
from reprolab.mesh.mapping import lagrange
from reprolab.spec.model import Spec

# About 3 GB of the higher degree, in its cells' matrix entries and by dimension in its unknowns.
_MOST_ENTRIES = 40_000_000
_MOST_UNKNOWNS = {1: 5_000_000, 2: 600_000, 3: 200_000}
_MIXED = 4  # several states need a direct solver, and so this much more room


@dataclass(frozen=True)
class MeshErrors:
    states: Array  # (samples, states): relative, in L2
    quantities: Array  # (samples, quantities): the better value less ours


def higher_spec(spec: Spec) -> Spec:
    """A few samples do not repay compiling lanes, or a solution to start from."""
    problem = spec.problem
    states = {
        name: state.model_copy(update={"degree": state.degree + 1})
        for name, state in getattr(problem, "states", {}).items()
    }
    raised = {"states": states} if states else {"degree": problem.degree + 1}
    solver = spec.solver.model_copy(update={"lanes": False, "warm_start": False})
    return spec.model_copy(update={"problem": problem.model_copy(update=raised), "solver": solver})


def fits_in_memory(layout: Layout) -> bool:
    """By sizes alone, so that every machine decides alike."""
    dimension, unknowns, in_a_cell = layout.mesh.dimension, 0.0, 0.0
    for state in layout.states:
        unknowns += state.size * (1 + 1 / state.degree) ** dimension
        nodes = lagrange(layout.mesh.cell_type, state.degree + 1).dim
        in_a_cell += state.components * nodes
    most = _MOST_UNKNOWNS[dimension] / (_MIXED if len(layout.states) > 1 else 1)
    return unknowns <= most and len(layout.mesh.cells) * in_a_cell**2 <= _MOST_ENTRIES


class MeshError:
    def __init__(self, model: Model) -> None:
        self._model, spec = model, higher_spec(model.spec)
        self._higher = Model(spec, layout := Layout(spec, model.mesh))
        pairs = zip(model.layout.states, layout.states, strict=True)
        self._transfers = [(low, layout.transfer(low, high)) for low, high in pairs]

    def __call__(self, m: Array, u: Array, labels: Labels = None) -> MeshErrors:
        """`u` are the solutions."""
        higher, norm = self._higher, self._higher.norm("L2")
        parts = [carried(matrix, part, u).reshape(len(u), -1) for part, matrix in self._transfers]
        ours = np.hstack(parts)

        def improve(equations: Equations, row: int) -> tuple[Array, list[float]]:
            step = corrector.correct(equations, norm, ours[row])
            # One step falls short where the mesh is far off and the problem far from linear.
            better = step.estimate if step.reliable else higher.solution(equations, None, ours[row])
            return better, equations.metric(norm, better).errors(better - ours[row], better)

        better, errors = map(np.array, zip(*higher.each(improve, m, labels), strict=True))
        return MeshErrors(errors, higher.measure(m, better) - self._model.measure(m, u))
