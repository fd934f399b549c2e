"""Which quantities could be singular."""

from reprolab.spec.evaluation import Maximum, PointValue, state_names
from reprolab.spec.expressions import leaves, parse
from reprolab.spec.model import Spec
from reprolab.spec.problem import point_of
from reprolab.spec.stresses import definitions


def peaks_of(spec: Spec) -> list[str]:
    """Values at a place: of a gradient, or of anything if a force acts at a point."""
    has_point_forces = any(map(point_of, getattr(spec.problem, "traction", ())))
    defined, states, found = definitions(spec.problem, 3, spec.laws), spec.problem.unknowns(3), []
    for name, quantity in spec.evaluation.quantities.items():
        if isinstance(quantity, PointValue | Maximum):
            known = state_names(quantity, states, 3)
            axes = [known[one][2] for one in leaves(parse(quantity.of), defined) & known.keys()]
            if any(has_point_forces or axis is not None for axis in axes):
                found.append(name)
    return found
