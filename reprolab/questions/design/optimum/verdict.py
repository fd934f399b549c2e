"""Writes the summary of a design problem: what was minimized, the optimum, and its errors.

If the search has not converged, the warnings of `cautions.py` say why, and what to do. *Fresh*
samples of the random inputs validate the design; the search (the optimization) has not seen them.
The *baselines* are the optimum with each random input at its median (nominal), and the optimum of
the neural network alone, with no PDE solve (plain). A *run* holds the results of one case, which is
one combination of the study's settings.
"""

import json
import math
from collections.abc import Iterator

from reprolab.base.text import format_percent, format_point
from reprolab.problems.notation import format_expression
from reprolab.questions.design.formulation import statistics_in_words
from reprolab.questions.design.optimizers.status import SearchStatus
from reprolab.questions.design.optimum import shape_verdict
from reprolab.questions.design.optimum.result import BaselineDesign, Optimum
from reprolab.questions.design.optimum.tracked import (
    DesignRun,
    formulation_names,
    objective_has_arbitrary_zero,
    objective_text,
    reported_constraints,
    singular_quantities,
)
from reprolab.questions.design.paper.files import FOLDER
from reprolab.questions.wording import (
    MAX_LISTED,
    Settings,
    counted,
    input_extent,
    input_settings,
    listed,
    quantity_definitions,
    random_inputs,
)

# An interval whose half-width is below this fraction of the value is not printed. The fraction is
# ten times the PDE solver's default tolerance.
_ROUND_OFF_RATIO = 1e-9
# A tenth of the search's default tolerance. Like that, it is relative to `objective.scale`.
_NEGLIGIBLE_SHIFT = 1e-5


def question(run: DesignRun) -> Iterator[str]:
    """Yield the sentences that say what is minimized, over what, and under which constraints."""
    inputs = [
        _describe_design_input(name, settings)
        for name, settings in input_settings(run).items()
        if settings.get("kind") == "design"
    ]
    objective = objective_text(run)
    constraints = [constraint.text for constraint in reported_constraints(run)]
    limits = f"subject to {' and '.join(constraints)}" if constraints else "within those bounds"
    yield f"Which values of {listed(inputs)} minimize {objective}, {limits}?"
    if names := random_inputs(run):
        noun = "input" if len(names) == 1 else "inputs"
        yield f"Statistics are taken over the random {noun} {listed(names)}."
    for text, meaning in statistics_in_words([objective, *constraints]).items():
        yield f"The term {text} is {meaning}."
    yield from quantity_definitions(run, formulation_names(run))


def answer(run: DesignRun) -> Iterator[str]:
    """Yield the optimal value, the design, and the constraints that bind it."""
    result = run.result
    if result.best.status == SearchStatus.INFEASIBLE:
        yield "No optimum was found, because no design that was tried meets the constraints."
        return
    if not result.is_converged:
        yield "No optimum was found, because the search stopped before it converged."
        return
    objective = result.best.objective  # at the final design
    value = format_estimate(objective.value, objective.half_width)
    interval = " (95% interval)" if "±" in value else ""
    condition = ", among the samples that have a solution" if result.failures else ""
    yield f"At the optimum on this mesh, {objective_text(run)} is {value}{interval}{condition}."
    yield _design_sentence(run)
    texts_by_state: dict[str, list[str]] = {}
    for constraint in reported_constraints(run):
        state = "active (at the limit)" if constraint.is_active else "met, and not active"
        state = "violated" if constraint.final.is_violated else state
        texts_by_state.setdefault(state, []).append(constraint.text)
    for state, texts in texts_by_state.items():
        subject = (
            f"constraint {texts[0]} is" if len(texts) == 1 else f"constraints {listed(texts)} are"
        )
        yield f"The {subject} {state}."


def trust(run: DesignRun) -> Iterator[str]:
    """Yield the sentences on convergence, sampling, the discretization and the network."""
    result = run.result
    if not result.is_converged:
        yield (
            "The tables and figures show the best design that was tried, on this mesh. It is not "
            "an optimum."
        )
        yield from shape_verdict.sentences(run)
        return
    cost = counted(result.solves, "PDE solve")
    if result.corrector:
        cost += f" and {result.corrector.predictions:,} predictions with the reduced corrector"
    yield (
        f"The search converged in {cost} to a local optimum, so another start may lead to a "
        "better design."
    )
    if result.fresh_samples:
        yield (
            f"The design was evaluated on {result.fresh_samples:,} fresh samples of the random "
            "inputs, which the search had not seen."
        )
    # A half-width is 0 unless the value is estimated by sampling.
    if any(item.is_active and item.final.half_width for item in reported_constraints(run)):
        yield (
            "A constraint on a statistic is met only to within the sampling error, so its estimate "
            "may lie slightly beyond the limit."
        )
    yield _discretization_sentence(run)
    yield from shape_verdict.sentences(run)
    yield _network_sentence(run)


def details(run: DesignRun) -> Iterator[str]:
    """Yield the lesser findings about a converged design, for the chapter."""
    result = run.result
    if not result.is_converged:
        return
    if result.fraction_on_bounds and result.variables:
        yield f"{result.fraction_on_bounds:.0%} of the design variables are on their bounds."
    for label, baseline in labelled_baselines(result).items():
        samples = "On the same fresh samples" if result.fresh_samples else "By a PDE solve"
        yield f"{samples}, the {label} {_describe_baseline(baseline)}."


def variable_label(key: str) -> str:
    """Turn the key "a/0003", for one of an input's several values, into "a[3]"."""
    name, _, index = key.partition("/")
    return f"{name}[{int(index)}]" if index else name


def labelled_baselines(result: Optimum) -> dict[str, BaselineDesign]:
    """Return the baselines that were computed, by their names in the verdict and the tables."""
    baselines = {
        "optimum at nominal inputs": result.nominal,
        "plain network's optimum": result.plain,
    }
    return {label: baseline for label, baseline in baselines.items() if baseline}


def format_estimate(value: float, half_width: float) -> str:
    """Format a value and its interval, with as many digits as the interval resolves."""
    if half_width == math.inf:
        return f"{value:.4g}, with no interval"
    if not half_width > _ROUND_OFF_RATIO * abs(value):
        return f"{value:.6g}"
    digits = max(2, math.ceil(math.log10(abs(value) / half_width)) + 2) if value else 2
    return f"{value:.{digits}g} ± {half_width:.2g}"


def _describe_design_input(name: str, settings: Settings) -> str:
    def bound(field: str) -> str:
        value = json.loads(settings[field])  # one number, or one for each region
        return format_point(value) if isinstance(value, list) else f"{value:g}"

    bounds = f"from {bound('low')} to {bound('high')}"
    if (transform := settings.get("transform", "w")) != "w":
        bounds = f"{format_expression(transform)} with w {bounds}"
    return f"{name} ({', '.join(filter(None, [input_extent(settings), bounds]))})"


def _design_sentence(run: DesignRun) -> str:
    """Give the design if it has few values. `idle` has an entry for each design input."""
    variables = run.result.variables
    is_complete = {key.partition("/")[0] for key in variables} == run.result.idle.keys()
    if not is_complete:
        if run.run_count > 1:  # the figures and design.npz hold only the best case
            return f"The optimal design is in the folder {FOLDER}/."
        return "The optimal design is drawn in the report, and design.npz has its values."
    if len(variables) > MAX_LISTED:
        return f'The table "Design" (design.csv) has the design\'s {len(variables):,} values.'
    values = (f"{variable_label(key)} = {variables[key].value:.6g}" for key in sorted(variables))
    return f"The optimal design has {listed(values)}."


def _discretization_sentence(run: DesignRun) -> str:
    result = run.result
    if singular_quantities(run):  # those that grow without bound as the mesh is refined
        return "The optimum holds for this mesh alone, because of the singularity."
    if not result.discretization_shifts:
        return "The discretization error of the optimum was not estimated."
    # To first order, the optimal value changes as the Lagrangian does at a fixed design. The first
    # shift is what higher-order elements add to the objective, and a constraint's `tightening` is
    # how far they move it toward a violation.
    constraints = list(reported_constraints(run))
    shift = next(iter(result.discretization_shifts.values())) + math.sumprod(
        [constraint.multiplier for constraint in constraints],
        [constraint.tightening for constraint in constraints],
    )
    objective = result.best.objective
    if abs(shift) <= _NEGLIGIBLE_SHIFT * objective.scale:
        return "No discretization error was detected: higher-order elements give the same optimum."
    amount = f"{shift:+.2g}"
    # A percentage means nothing if the zero is arbitrary, as in degrees Celsius or Fahrenheit.
    if abs(shift) < abs(objective.value) and not objective_has_arbitrary_zero(run):
        amount += f" ({format_percent(100 * abs(shift / objective.value))})"
    refinement = "higher-order elements"
    if "time.end" in run.params:
        refinement += " and half the time step"
    return (
        f"The discretization error is not included: {refinement} would change the optimal value "
        f"by about {amount}."
    )


def _describe_baseline(baseline: BaselineDesign) -> str:
    """Return the rest of a sentence whose subject is the baseline: "has an objective of..."."""
    failed = baseline.failed_samples
    if not math.isfinite(baseline.objective):
        return f"cannot be solved for {failed:,} of them" if failed else "cannot be solved"
    text = f"has an objective of {format_estimate(baseline.objective, baseline.half_width)}"
    if failed:
        text += f" without the {failed:,} samples that have no solution there"
    if baseline.violated_constraints:
        text += f", and violates {counted(baseline.violated_constraints, 'constraint')}"
    if baseline.status != SearchStatus.CONVERGED:
        text += "; its search did not converge"
    return text


def _network_sentence(run: DesignRun) -> str:
    result = run.result
    if not run.training:
        return "All values come from finite element solves, with no network."
    if not result.fresh_samples:
        return (
            "The design does not depend on the network, which saves nothing without random "
            "inputs: setting network.kind to none gives the same design."
        )
    uses_corrector = result.corrector and result.corrector.is_used
    network = "The network, improved by the reduced corrector," if uses_corrector else "The network"
    if result.is_network_led:
        return (
            f"{network} proposed the search's steps and PDE solves corrected them, so the "
            "reported values do not contain the network's error."
        )
    if uses_corrector:
        return (
            f"{network} was a control variate for the search. The reported values are from solves."
        )
    if result.failures:
        return (
            "The search used PDE solves alone, because the network cannot tell which samples have "
            "no solution."
        )
    return "The search used PDE solves alone, because the network was not accurate enough."
