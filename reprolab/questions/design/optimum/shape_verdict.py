"""Says what the checks of an optimal shape found. `shapes.py` computes them.

The *gain* is the fall of the objective from the initial design to the final one. A *run* holds the
results of one case, and `result.shape` is None unless the design moves the mesh.
"""

from collections.abc import Iterator

from reprolab.base.text import format_percent, format_point
from reprolab.questions.design.optimizers.status import SearchStatus
from reprolab.questions.design.optimum.result import COLLAPSED_SIZE, Optimum, ShapeCheck
from reprolab.questions.design.optimum.tracked import DesignRun, objective_text, singular_quantities
from reprolab.questions.wording import counted

# A gain survives if higher-order elements confirm this fraction of it. It is a choice.
_MIN_SURVIVING_FRACTION = 0.9
# A gain below this fraction of the objective's scale is within the search's default tolerance.
_NEGLIGIBLE_GAIN = 1e-4

_REMESH = "Mesh a body that is nearer to this shape, and design again from there"


def sentences(run: DesignRun) -> Iterator[str]:
    """Yield the summary's sentences on the gain and on the cells."""
    shape = run.result.shape
    if shape is None:
        return
    if run.result.best.status != SearchStatus.INFEASIBLE and not singular_quantities(run):
        yield _gain_sentence(run, shape)
    cells = _cells_sentence(shape)
    if shape.rejected_designs:
        cells += (
            f" The search stepped back from {counted(shape.rejected_designs, 'design')} that "
            "inverted a cell or had no solution."
        )
    yield cells


def lost_gain_warning(run: DesignRun) -> str | None:
    """Return a warning if much of the gain is discretization error."""
    gains = _gains(run.result)
    if gains is None or not _is_lost(run.result, *gains):
        return None
    gain, finer_gain = gains
    if finer_gain > 0:
        finding = f"only {format_percent(100 * finer_gain / gain)} of the shape's gain survives"
    else:
        finding = "the final shape is NO BETTER than the initial one"
    return (
        f"{finding} with higher-order elements. The search may have exploited the discretization "
        "error. Refine the mesh or raise the degree, or give the shape less freedom, and design "
        "again."
    )


def unchecked_warning(run: DesignRun) -> str | None:
    """Return a warning if the check of the gain was wanted, but could not be made."""
    result = run.result
    if result.shape is None or result.shape.finer_gain is not None:
        return None
    if run.params.get("evaluation.mesh_error_samples") == "0":
        return None
    return (
        "the shape could not be checked with higher-order elements, so its gain may be "
        "discretization error. Either memory is short, or the finer problem has no solution, as "
        "when the motion folds the body between this mesh's nodes. In that case, refine the mesh "
        "or give the shape less freedom."
    )


def distortion_warning(result: Optimum) -> str | None:
    """Return a warning if the final shape has a badly distorted cell."""
    shape = result.shape
    if shape is None or not shape.is_distorted:
        return None
    text = f"the final shape badly distorts the cells near {_place(shape)}, which costs accuracy."
    # The warning that the search did not converge gives the same remedy.
    return text if inversion_cause(result) else f"{text} {_REMESH}."


def inversion_cause(result: Optimum) -> str | None:
    """Return the cause and the remedy, if the search ended where a cell is about to invert."""
    shape = result.shape
    if shape is None or result.best.status == SearchStatus.CONVERGED:
        return None
    if shape.size_ratio >= COLLAPSED_SIZE or not shape.rejected_designs:
        return None
    return (
        f"The mesh cannot follow the shape any further: a cell near {_place(shape)} is about to be "
        f"inverted, and better shapes may lie beyond that. {_REMESH}"
    )


def _place(shape: ShapeCheck) -> str:
    return f"{format_point(list(shape.place.values()))} of the unmoved mesh"


def _gains(result: Optimum) -> tuple[float, float] | None:
    """Return the gain on this mesh and with higher-order elements, if they are known."""
    shape = result.shape
    if shape is None or shape.gain is None or shape.finer_gain is None:
        return None
    return None if result.best.status == SearchStatus.INFEASIBLE else (shape.gain, shape.finer_gain)


def _is_negligible(result: Optimum, gain: float) -> bool:
    return gain <= _NEGLIGIBLE_GAIN * result.best.objective.scale


def _is_lost(result: Optimum, gain: float, finer_gain: float) -> bool:
    return not _is_negligible(result, gain) and finer_gain < _MIN_SURVIVING_FRACTION * gain


def _gain_sentence(run: DesignRun, shape: ShapeCheck) -> str:
    gains = _gains(run.result)
    if gains is None:
        return (
            "The shape was not checked with higher-order elements, so its gain may come from "
            "exploiting the discretization error."
        )
    gain, finer_gain = gains
    pricing = ""
    if shape.starts_infeasible:
        pricing = " (whose violation of the constraints is priced at their Lagrange multipliers)"
    if _is_negligible(run.result, gain):
        return f"The final shape is no better than the initial one{pricing}, so no gain is checked."
    outcome = "does NOT survive in full" if _is_lost(run.result, *gains) else "survives"
    return (
        f"The gain {outcome} on finer elements: from the initial shape{pricing}, "
        f"{objective_text(run)} falls by {gain:.4g} on this mesh, and "
        f"{'falls' if finer_gain >= 0 else 'rises'} by {abs(finer_gain):.4g} with higher-order "
        "elements."
    )


def _cells_sentence(shape: ShapeCheck) -> str:
    if shape.size_ratio < COLLAPSED_SIZE:
        return (
            "The final shape distorts the mesh badly: a part of a cell has collapsed to "
            f"{shape.size_ratio:.1g} times its unmoved size."
        )
    size = f"{format_percent(100 * shape.size_ratio)} of its unmoved size"
    stretch = f"{shape.stretch_ratio:.3g} times as much one way as another"
    has_directions = len(shape.place) > 1
    if shape.is_distorted:
        text = f"The final shape distorts the mesh badly: a part of a cell has only {size}"
        return f"{text}, and a cell is stretched {stretch}." if has_directions else f"{text}."
    text = f"In the final shape, every cell has at least {size}"
    return f"{text}, and is stretched at most {stretch}." if has_directions else f"{text}."
