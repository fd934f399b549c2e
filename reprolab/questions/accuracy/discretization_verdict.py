"""Puts a case's discretization error into words: its size, what limits the estimate, and warnings.

The error is estimated with elements of the next higher degree. A *run* is one finished case, and an
`Answer` is a run with its typed `result`. Its `params` are its settings, and its `notes` are its
results that are text. A *state* is one field of the solution. `offset_free` holds the errors
relative to the variation (see `error_scale.py`). A quantity's `true` value is that on this mesh,
and `mesh_error` is its discretization error. A *singular* quantity grows without bound as the mesh
is refined.
"""

from collections.abc import Iterator

from reprolab.base.text import format_percent
from reprolab.questions.accuracy.error_scale import (
    MAX_DISCRETIZATION_PERCENT,
    ErrorScale,
    exceeds_variation,
    is_negligible,
    scale_of,
)
from reprolab.questions.accuracy.result import (
    AccuracyResult,
    AdaptiveRefinement,
    DiscretizationResult,
    SampleSetErrors,
)
from reprolab.questions.wording import counted
from reprolab.spec.problem_kinds import problem_kinds
from reprolab.study.records.runs import Answer, Run

# A quantity's discretization error is mentioned if it exceeds both this percentage of its value and
# this multiple of the state's error. The value is taken less its `offset`, the part that is due to
# a reference level such as a wall's 300 K. Both limits are choices that keep the verdict short.
_MIN_QUANTITY_PERCENT = 0.5
_MIN_QUANTITY_TO_STATE_RATIO = 3


def cautions(run: Answer[AccuracyResult]) -> Iterator[str]:
    """Yield the warnings about the mesh that bear on all of a run's results."""
    result, errors = run.result, run.result.discretization
    if result.refinement and not result.refinement.reached:
        yield f"refinement {run.notes['refinement']}"
    if errors and _is_too_large(errors):
        size = _describe_size(errors, scale_of(result))
        if "variation" in size:  # warnings come before the summary that defines it
            size += " (the norm after subtracting the spatial average)"
        size += _at_design(run)
        network = " No network or correction removes it." if result.network else ""
        yield f"the discretization error is {size}.{network} {_remedy(run, errors)}."
    # A "cut" is a coefficient that jumps inside cells. It is "grave" if results may be far off.
    if note := run.notes.get("grave_cut"):
        yield note


def describe_error(run: Answer[AccuracyResult]) -> Iterator[str]:
    """Yield the size of the discretization error, or why it is unknown, and what to refine."""
    result, errors = run.result, run.result.discretization
    if result.refinement and result.refinement.reached:  # the error met the user's target
        yield _describe_refinement(run, result.refinement)
    if errors is None:
        beside_network = ", and may be far larger than the network's" if result.network else ""
        if reason := run.notes.get("skipped"):
            yield f"The discretization error is unknown{beside_network}: {reason}."
        else:
            yield (
                f"The discretization error was not estimated{beside_network}. For an estimate, "
                "set evaluation.mesh_error_samples to 1 or more."
            )
        return
    if is_negligible(errors):
        yield "No discretization error was detected: higher-order elements give the same result."
        return
    scale = scale_of(result)
    size = _describe_size(errors, scale) + _at_design(run)
    yield f"The discretization error of the solution field is {size}."
    yield from _explain_error_above_target(run, errors)
    yield from _describe_space_and_time(errors, scale)
    # A network that learned from stored solutions was not tested against this mesh's.
    if result.network and not run.audit and not _is_too_large(errors):
        yield _compare_with_network(errors, result.network.test)


def describe_method(run: Answer[AccuracyResult]) -> Iterator[str]:
    """Yield how the error was estimated, unless `describe_error` has said all there is to say."""
    errors = run.result.discretization
    if errors and not (run.result.solution and is_negligible(errors)):
        steps = "" if errors.in_time is None else " and smaller time steps"
        yield (
            "The field's discretization error is an estimate in the L2 norm and not a bound: it "
            f"comes from higher-order elements{steps}{describe_samples(run, errors)}."
        )


def describe_limits(run: Answer[AccuracyResult]) -> Iterator[str]:
    """Yield what the estimate leaves out, and the quantities that are less accurate."""
    result, errors = run.result, run.result.discretization
    if errors and is_negligible(errors) and not result.solution:
        yield "The estimate leaves out any error in how the mesh represents the inputs."
    if note := run.notes.get("cut"):
        yield note
    if not errors or result.solution:  # A single solve lists each quantity with its error.
        return
    has_polygons = run.params.get("geometry.holes", "[]") != "[]" and not (
        {"geometry.curved", "geometry.refine"} & run.params.keys()  # Defaults are not recorded.
    )
    if has_polygons and not any(name.startswith("geometry.morph") for name in run.params):
        yield "The estimate leaves out the error of meshing the round holes as polygons."
    yield from _describe_inaccurate_quantities(run, errors)


def describe_samples(run: Answer[AccuracyResult], errors: DiscretizationResult) -> str:
    """Return a clause that says for which inputs the error was estimated."""
    if run.result.solution:
        return ""
    samples = f"for {counted(errors.samples, 'sample')} of the inputs"
    if at_design := _at_design(run):
        return at_design if run.input_kinds == {"design"} else f"{at_design} and {samples}"
    return f", {samples}"


def _at_design(run: Answer[AccuracyResult]) -> str:
    """A network's test samples vary the design. Without one, the design is the search's start."""
    return (
        "" if run.result.network or "design" not in run.input_kinds else ", at the initial design"
    )


def _is_too_large(errors: DiscretizationResult) -> bool:
    return errors.offset_free.mean > MAX_DISCRETIZATION_PERCENT


def _describe_size(errors: DiscretizationResult, scale: ErrorScale) -> str:
    """Return a phrase such as "about 2% of the solution's norm", or a size for each state."""
    shown = errors.offset_free if scale.is_variation else errors
    size = scale.describe(shown.mean)
    if shown.states:  # which is empty if there is only one
        worst_first = sorted(shown.states.items(), key=lambda item: -item[1])
        listed = " and ".join(f"{format_percent(error)} in {name}" for name, error in worst_first)
        size = f"{listed}, relative to each field's {scale.noun}"
    if scale.is_variation or not errors.of_variation or not _is_too_large(errors):
        return f"about {size}"
    # The reader must learn why an error that looks small gets a warning.
    if exceeds_variation(errors.mean, errors.of_variation.mean):
        subject = "a field" if shown.states else "the solution"
        return f"about {size}, which is more than {subject} varies in space"
    return f"about {size}, which is {format_percent(errors.of_variation.mean)} of its variation"


def _describe_space_and_time(errors: DiscretizationResult, scale: ErrorScale) -> Iterator[str]:
    shown = errors.offset_free if scale.is_variation else errors
    if shown.in_space is None or shown.in_time is None:
        return
    cancel = max(shown.in_space, shown.in_time) > shown.mean
    yield (
        f"Taken separately, the error from the mesh is {format_percent(shown.in_space)} and that "
        f"from the time step {format_percent(shown.in_time)}; "
        + ("the two partly cancel." if cancel else "the two do not simply add up.")
    )


def _time_step_dominates(errors: DiscretizationResult) -> bool:
    return (errors.offset_free.in_time or 0) > (errors.offset_free.in_space or 0)


def _remedy(run: Run, errors: DiscretizationResult) -> str:
    if _time_step_dominates(errors):
        return "Raise time.steps"
    section = problem_kinds()[run.params["problem.kind"]].section
    has_default_degree = "problem.degree" not in run.params  # Defaults are not recorded.
    return section.refinement_advice(has_default_degree, errors.offset_free.states)


def _compare_with_network(errors: DiscretizationResult, network: SampleSetErrors) -> str:
    """Say which error dominates, with all of them relative to the variation."""
    discretization = errors.offset_free.mean
    corrected, subject = network.offset_free.corrected_mean, "the corrected prediction's error"
    tolerance = "a tolerance, which repeats the Newton step"
    if network.reduced:
        corrected = network.reduced.reduced_mean_of_variation
        subject, tolerance = "the error that the reduced corrector leaves", "a tolerance"
    if not discretization >= corrected:  # which includes a step that failed
        if network.estimates.underestimated_count:  # More steps keep to the other solution.
            return f"{subject.capitalize()} exceeds the discretization error."
        return (
            f"{subject.capitalize()} exceeds the discretization error. To gain accuracy, correct "
            f"with {tolerance}, or train a better network."
        )
    if discretization > network.offset_free.nn_mean:
        subject = "even the plain prediction's error"
    remedy = "refine the mesh or raise the degree"
    if _time_step_dominates(errors):
        remedy = "raise time.steps"
    return (
        f"On the test samples, the discretization error exceeds {subject}. For "
        f"a more accurate field, {remedy}; a better network would gain little."
    )


def _describe_inaccurate_quantities(
    run: Answer[AccuracyResult], errors: DiscretizationResult
) -> Iterator[str]:
    """Name the quantities, such as stresses, that are far less accurate than the state."""
    state_percent = errors.offset_free.mean
    fraction = max(_MIN_QUANTITY_PERCENT, _MIN_QUANTITY_TO_STATE_RATIO * state_percent) / 100
    changes = [
        f"{name} by {quantity.mesh_error:+.2g} from {quantity.true:.5g}"
        for name, quantity in errors.quantities.items()
        if name not in run.result.singular
        and abs(quantity.mesh_error) > fraction * abs(quantity.true - (quantity.offset or 0)) > 0
    ]
    if changes:
        where = _at_design(run).removeprefix(", ") or "on average over the samples"
        yield (
            f"Some quantities are less accurate than the solution as a whole: {where}, removing "
            f"the discretization error would change {', '.join(changes)}."
        )


def _explain_error_above_target(
    run: Answer[AccuracyResult], errors: DiscretizationResult
) -> Iterator[str]:
    """Say why the error exceeds a target for the state that adaptive refinement has met."""
    refinement = run.result.refinement
    if not (refinement and refinement.reached) or "geometry.refine.quantity" in run.params:
        return
    if errors.offset_free.mean > 100 * float(run.params["geometry.refine.error"]):
        yield (
            "That is above the target because the error varies with the inputs, and refinement "
            "estimated it on other samples of them. To meet the target on more inputs, raise "
            "geometry.refine.samples or lower geometry.refine.error."
        )


def _describe_refinement(run: Run, refinement: AdaptiveRefinement) -> str:
    # The refinement has an estimate of its own. Its target is given instead, so that the opening
    # does not hold two different values of the discretization error.
    subject = run.params.get("geometry.refine.quantity", "the solution")
    target = format_percent(100 * float(run.params["geometry.refine.error"]))
    return (
        f"Adaptive refinement stopped at {refinement.unknowns:,} unknowns, where its own estimate "
        f"of the relative error in {subject} met the target of {target}."
    )
