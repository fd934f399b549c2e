"""Noticing what falls between the steps, which halving them need not show."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import warn
from reprolab.fields.layout import TIME, Layout
from reprolab.spec.expressions import evaluate_at, operations, parse, variables
from reprolab.spec.fields import NORMAL
from reprolab.spec.model import Spec
from reprolab.spec.problem import Equation

_TOLERATED, _HEAT_TOLERATED = 0.2, 0.03
_WATCHED = 4  # vertices
_PLACES, _FINER, _MOST_STEPS = 64, 64, 2**12


def warn_of_short_pulses(spec: Spec, layout: Layout, m: Array, times: Array) -> None:
    """Integrates how far each expression is from its median: by the steps, and far more finely."""
    if len(times) > _MOST_STEPS:
        times = times[: _MOST_STEPS + 1]
    points, sizes = layout.mesh.points[:: 1 + layout.mesh.nodes // _PLACES], np.diff(times)
    known = {part.name: m[part.span].mean() for part in layout.inputs} | {"u": 1.0}
    known |= dict.fromkeys(NORMAL, 0.5)
    within = times[:-1, None] + sizes[:, None] * np.arange(1, _FINER + 1) / _FINER
    for location, text in spec.problem.expressions("problem"):
        if TIME not in variables(text) or len(sizes) < 4:
            continue
        values = evaluate_at(text, points, t=within[..., None], **known)
        away = np.nansum(np.abs(values - np.median(values[:, -1], axis=0)), axis=2)
        used, true = sizes @ away[:, -1], sizes @ away.mean(axis=1)
        if (
            abs(used - true)
            > _TOLERATED * true
            > 1e-12 * np.nansum(np.abs(values[:, -1]).T @ sizes)
        ):
            warn(
                f"{'.'.join(map(str, location))}: it changes too quickly for the steps, which see "
                f"{used / true:.0%} of its change. Raise time.steps. The step's estimated error "
                "may leave this out."
            )


class CapacityWatch:
    """A peak in the capacity, such as a latent heat, that the state may pass within one step."""

    def __init__(self, problem: Equation, layout: Layout) -> None:
        """`layout` is a step's."""
        self._text, self._layout = getattr(problem, "capacity", "1"), layout
        is_plain = set(operations(parse(self._text))) <= {"+", "-", "*", "neg", "**"}
        self.is_needed = "u" in variables(self._text) and not is_plain

    def __call__(self, m: Array, u: Array) -> None:
        """For one sample: a step's inputs, and its states at steps that follow each other."""
        mesh = self._layout.mesh
        nodes = np.argsort(np.ptp(u[:, : mesh.nodes], axis=0))[-_WATCHED:]
        cells = [int((mesh.cells == node).any(axis=1).argmax()) for node in nodes]
        known = {
            part.name: m[part.start + (nodes if part.degree else part.cells[cells, 0])]
            for part in self._layout.inputs
            if part.name in variables(self._text)
        }
        u, rises = u[:, nodes], np.diff(u[:, nodes], axis=0)
        within = u[:-1] + np.linspace(0, 1, 4 * _FINER + 1)[:, None, None] * rises
        capacities = evaluate_at(self._text, mesh.points[nodes], u=within, **known)
        used, true = (
            (some.mean(axis=0) * np.abs(rises)).sum() for some in (capacities[[0, -1]], capacities)
        )
        if abs(used - true) > _HEAT_TOLERATED * true:
            warn(
                "problem.capacity: u passes a peak of it too quickly for the steps, so the heat "
                "is wrong, and mesh_error may not show it. Raise time.steps, or write a form with "
                "domain.rate of the enthalpy, which is conserved in steps of any size."
            )
