"""Noticing a load that falls between the steps, which halving them need not show."""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import warn
from reprolab.fields.layout import TIME, Layout
from reprolab.spec.expressions import evaluate_at, variables
from reprolab.spec.model import Spec

_TOLERATED = 0.2
_PLACES, _FINER, _MOST_STEPS = 64, 64, 2**12


def warn_of_short_pulses(spec: Spec, layout: Layout, m: Array, times: Array) -> None:
    """Integrates how far each expression is from its median: by the steps, and far more finely."""
    if len(times) > _MOST_STEPS:
        times = times[: _MOST_STEPS + 1]
    points, sizes = layout.mesh.points[:: 1 + layout.mesh.nodes // _PLACES], np.diff(times)
    known = {part.name: m[part.span].mean() for part in layout.inputs} | {"u": 1.0}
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
