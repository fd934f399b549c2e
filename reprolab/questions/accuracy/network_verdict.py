"""Puts a network's errors into words.

A network's *plain* prediction, `nn` in field names, is its output. The *corrected* one follows one
Newton step on the PDE. The *controls* take that step without a network: from zero, or from the mean
or the nearest training solution. A *run* is one finished case, and an `Answer` is a run with its
typed `result`. It has an `audit` if the user supplied the solutions: their distance from ours.
Errors are in percent, and `offset_free` holds those relative to the variation (`error_scale.py`).
"""

import math
from collections.abc import Callable, Iterator

from reprolab.base.text import format_percent
from reprolab.questions.accuracy.error_scale import ErrorScale, exceeds_variation
from reprolab.questions.accuracy.result import (
    ESTIMATE_FACTOR,
    ROUND_OFF_PERCENT,
    EstimateQuality,
    NetworkErrors,
    SampleSetErrors,
)
from reprolab.report.findings import Row
from reprolab.spec.resources.limits import AUDIT_TOLERANCE
from reprolab.study.published import CITATION
from reprolab.study.records.runs import Answer, Run
from reprolab.study.records.training_summary import AuditSummary

_NORM_NAMES = {"nodal": "Euclidean norm of the nodal values", "L2": "L2 norm", "H1": "H1 norm"}
_NORM = ErrorScale(is_variation=False)


def is_transient(run: Run) -> bool:
    return "time.end" in run.params


def state_question(run: Run, with_cost: bool) -> list[str]:
    cost = ", and is it worth its cost" if with_cost else ""
    equation = "the equations of each time step" if is_transient(run) else "the discretized PDE"
    return [
        "How accurately does a neural network predict the PDE's solution for inputs that it was "
        f"not trained on{cost}?",
        'A "plain" prediction is the network\'s output, and a "corrected" one is that output '
        f"after one Newton step on {equation} (the corrector).",
    ]


def describe_errors(errors: SampleSetErrors, scale: ErrorScale) -> Iterator[str]:
    """Yield the mean errors of the plain and the corrected prediction."""
    shown = errors.offset_free if scale.is_variation else errors
    worst = ", taking each sample's least accurate field" if errors.states else ""
    yield (
        f"The plain prediction's error is {scale.describe(shown.nn_mean)}, on average over "
        f"{errors.test_samples:,} test samples{worst}."
    )
    if not math.isfinite(shown.corrected_mean):
        yield "The corrected prediction has no mean error, as the Newton step failed on a sample."
    elif errors.corrected_mean < ROUND_OFF_PERCENT:
        yield "The corrected prediction equals the finite element solution, up to round-off."
    else:
        yield f"The corrected prediction's error is {scale.describe(shown.corrected_mean)}."
    if errors.of_variation and not scale.is_variation:
        yield from _compare_with_variation(errors)
    yield from describe_single_step(errors, scale)


def describe_single_step(errors: SampleSetErrors, scale: ErrorScale) -> Iterator[str]:
    """Say what one Newton step leaves, if the corrected error includes more than that."""
    error = errors.single_step_mean_of_variation if scale.is_variation else errors.single_step_mean
    if error is not None:
        yield (
            "The corrected error includes further steps or a solve for "
            f"{errors.estimates.continued_count:,} of the {errors.test_samples:,} samples. A "
            f"single Newton step from the prediction {_describe_step(error, scale)}."
        )


def _compare_with_variation(errors: SampleSetErrors) -> Iterator[str]:
    """Say so if an error that looks small beside the norm is larger than the variation."""
    relative = errors.offset_free
    if exceeds_variation(errors.nn_mean, relative.nn_mean):
        subject = "the plain error is"
        if relative.corrected_mean > 100:
            subject = "the plain and the corrected error are both"
        yield f"The solution varies so little in space that {subject} larger than that variation."


def describe_control(errors: SampleSetErrors, scale: ErrorScale) -> str:
    """Give the error of the Newton step from the better of two guesses that need no network."""
    (guess, error), *_ = _training_controls(errors)
    start = f"With no network, one Newton step from {guess}"
    if _is_linear(errors):
        return (
            "The PDE is linear for these inputs: with no network, one Newton step from zero or "
            "from the mean solution also gives the finite element solution up to round-off."
        )
    both = (error, errors.error_after_one_step)
    if scale.is_variation and all(ROUND_OFF_PERCENT <= value < math.inf for value in both):
        # The controls are stored relative to the norm alone. A ratio avoids a second scale.
        ratio = error / errors.error_after_one_step
        is_one_step = errors.single_step_mean is None
        own = "the corrected prediction" if is_one_step else "one from the prediction"
        comparison, factor = ("less", ratio) if ratio >= 1 else ("more", 1 / ratio)
        return (
            f"{start} is {comparison} accurate than {own}, by a factor of about "
            f"{two_digits(factor)}."
        )
    return f"{start} {_describe_step(error)}."


def describe_needless_accuracy(errors: SampleSetErrors, discretization: float) -> Iterator[str]:
    """Say so if the network beats a control whose error the mesh would hide anyway."""
    (_, error), *_ = _training_controls(errors)
    if errors.beats_controls and error < discretization:
        yield (
            "That is already below the discretization error, so on this mesh the network's further "
            "accuracy is of little use."
        )


def _training_controls(errors: SampleSetErrors) -> list[tuple[str, float]]:
    """Return the guesses from training solutions, with their errors after a step, best first."""
    controls = [("the mean of the training solutions", errors.controls.mean_corrected_mean)]
    if (error := errors.controls.nearest_corrected_mean) is not None:
        controls.append(("the nearest training solution", error))
    return sorted(controls, key=lambda control: control[1])


def _is_linear(errors: SampleSetErrors) -> bool:
    """Return whether one Newton step reached the solution from each of three different guesses."""
    controls = errors.controls
    after = errors.error_after_one_step, controls.zero_corrected_mean, controls.mean_corrected_mean
    return all(error < ROUND_OFF_PERCENT for error in after)


def _describe_step(percent: float, scale: ErrorScale = _NORM) -> str:
    if percent < ROUND_OFF_PERCENT:
        return "gives the finite element solution up to round-off"
    if not math.isfinite(percent):
        return "fails on some samples"
    return f"leaves an error of {scale.describe(percent)}"


def describe_controls(run: Answer[NetworkErrors]) -> str:
    """Give the errors of all controls, relative to the norm as in the tables."""
    errors = run.result.test
    if _is_linear(errors):
        return describe_control(errors, _NORM)
    start = "in each time step, from the initial state," if is_transient(run) else "from zero"
    from_zero = _describe_step(errors.controls.zero_corrected_mean)
    text = describe_control(errors, _NORM)
    for guess, error in _training_controls(errors)[1:]:
        text += f" One from {guess} {_describe_step(error)}."
    text += f" One Newton step {start} {from_zero}."
    if errors.single_step_mean is not None:
        text += f" One from the network's prediction {_describe_step(errors.single_step_mean)}."
    if run.run_count > 1:
        text += f" These are measured on the test samples of network {run.number}."
    return text


def describe_reference(run: Run) -> str:
    """Say against what the network's errors are measured, and in which norm."""
    reference = "finite element solutions on the same mesh"
    if run.audit:
        reference = "the solutions stored in the data set"
    norm = _NORM_NAMES[run.params.get("evaluation.norm", "nodal")]
    return f"The network's errors are measured against {reference}, in the {norm}."


def describe_out_of_distribution(network: NetworkErrors, scale: ErrorScale) -> Iterator[str]:
    if (errors := network.out_of_distribution) is None:
        return
    shown = errors.offset_free if scale.is_variation else errors
    corrected = f"the corrected error is {format_percent(shown.corrected_mean)}"
    if errors.corrected_mean < ROUND_OFF_PERCENT:
        corrected = "the corrected error is at round-off"
    elif not math.isfinite(errors.corrected_mean):
        corrected = "the Newton step fails on some"
    yield (
        f"On {errors.test_samples:,} inputs from outside the training distribution, the plain "
        f"error is {scale.describe(shown.nn_mean)} and {corrected}."
    )
    yield from describe_single_step(errors, scale)


def passes_audit(audit: AuditSummary) -> bool:
    return audit.max <= 100 * AUDIT_TOLERANCE


def describe_audit(audit: AuditSummary) -> str:
    if not passes_audit(audit):
        return (
            "The stored solutions disagree with the spec's problem, and that disagreement is part "
            "of the corrected prediction's error."
        )
    return f"The stored solutions solve the spec's problem: {_audit_distances(audit)}."


def audit_warning(run: Run, audit: AuditSummary) -> str:
    solve = "solve" if audit.median > 100 * AUDIT_TOLERANCE else "all solve"
    sentences = (
        f"the stored solutions do NOT {solve} the spec's problem: {_audit_distances(audit)}.",
        "The Newton step therefore moves predictions away from the stored solutions.",
        run.notes.get("cause", ""),
        "Make the spec and the data agree before you use corrected predictions.",
    )
    return " ".join(filter(None, sentences))


def _audit_distances(audit: AuditSummary) -> str:
    return (
        f"over {audit.samples:,} samples, their relative distance from its finite element "
        f"solutions has a median of {format_percent(audit.median)} and a maximum of "
        f"{format_percent(audit.max)}"
    )


def step_warnings(networks: list[Answer[NetworkErrors]]) -> Iterator[str]:
    """Yield warnings if one Newton step did not improve every prediction of every network."""
    # A reduced corrector takes the Newton corrector's place, and has warnings of its own. But the
    # corrected errors are shown beside it, so the first warning applies to every network.
    without_reduced = [run for run in networks if not run.result.test.reduced]
    if continued := _count_samples(networks, lambda estimates: estimates.continued_count):
        text = (
            f"one Newton step was not enough for {continued}, so the Newton corrector took further "
            "steps or solved afresh. The corrected errors and times include that work. The "
            'controls and as_torch("corrector") take a single step, so compare them with '
            "single_step_mean."
        )
        if _count_samples(without_reduced, lambda estimates: estimates.continued_count):
            text += " A more accurate network, or network.reduced_corrector, may spare that work."
        yield text
    # More steps do not help towards another solution, of which `missed_verdict.py` warns.
    curable = [run for run in without_reduced if not run.result.underestimated_count]
    if worse := _count_samples(curable, lambda estimates: estimates.worse_count):
        yield (
            f"the corrector failed or did not reduce the error for {worse}. Correct with a "
            "tolerance, which repeats the Newton step: pass tolerance= to correct(), or "
            "--tolerance to reprolab predict."
        )


def _count_samples(
    networks: list[Answer[NetworkErrors]], count_of: Callable[[EstimateQuality], int | None]
) -> str | None:
    """Return words such as "3 of the network's 20 test predictions", or None if there are none."""
    test_sets = [errors for run in networks for errors in run.result.sets.values()]
    count = sum(count_of(errors.estimates) or 0 for errors in test_sets)
    whose = f"the {len(networks)} networks'" if len(networks) > 1 else "the network's"
    total = sum(errors.test_samples for errors in test_sets)
    return f"{count:,} of {whose} {total:,} test predictions" if count else None


def accuracy_warning(errors: SampleSetErrors) -> str | None:
    if not errors.is_worse_than_mean:
        return None
    factor = two_digits(errors.nn_mean / errors.controls.mean_guess_mean)
    return (
        "the network predicts worse than the mean of its training solutions, which ignores the "
        f"inputs: its plain error is {factor} times as large. Train it longer or on more samples, "
        "or do without it."
    )


def describe_claims(claims: list[Row]) -> Iterator[str]:
    """Say how many of the paper's claims hold, given the rows of their table."""
    if tested := [row for row in claims if row["verdict"] != "not tested"]:
        failed = [row["claim"] for row in tested if row["verdict"] != "holds"]
        yield (
            f"This study repeats an example of a paper ({CITATION}), and confirms "
            f"{len(tested) - len(failed)} of the {len(tested)} claims that it could test. "
            "The claims concern trends and bounds, and not the published numbers themselves."
        )
        yield from (f'This claim of the paper does not hold here: "{claim}".' for claim in failed)


def describe_error_estimates(networks: list[Answer[NetworkErrors]]) -> Iterator[str]:
    """Yield a sentence on how often the corrector's error estimates are right, if that is known."""
    percentages = [
        percentage
        for run in networks
        for errors in run.result.sets.values()
        for percentage in (
            errors.estimates.nn_estimate_within,
            errors.estimates.corrected_estimate_within,
        )
        if percentage is not None
    ]
    if not percentages:
        return
    if min(percentages) == 100:
        samples = "every test sample"
    else:
        least = math.floor(10 * min(percentages)) / 10
        samples = f"{least:g}% or more of each network's test samples"
    if any(run.result.out_of_distribution for run in networks):
        samples += ", both inside and outside the training distribution"
    yield (
        "The Newton step also estimates each prediction's error, without knowing the solution. "
        f"These estimates are within a factor of {ESTIMATE_FACTOR} of the true error for {samples}."
    )


def two_digits(value: float) -> str:
    """Round to two significant digits, which is as many as a timing supports."""
    return f"{float(f'{value:.2g}'):,.10g}"
