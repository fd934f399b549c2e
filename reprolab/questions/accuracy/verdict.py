"""What the errors and costs come to, in a few sentences."""

import math
from collections.abc import Iterator

from reprolab.base.text import percent
from reprolab.questions.accuracy import failures
from reprolab.questions.accuracy.result import Accuracy, MeshErrors, NetworkErrors
from reprolab.questions.accuracy.tables import Networks
from reprolab.report.findings import Findings, Row
from reprolab.spec.limits import AUDIT_TOLERANCE
from reprolab.study.runs import Answer, Run
from reprolab.study.training import Audit

_COARSE = 5.0  # percent: a mesh's own error that earns a warning
_ROUND_OFF, _ROUGH = 1e-7, 0.5  # percent


def is_in_time(run: Run) -> bool:
    return "time.end" in run.params


def add_errors(run: Answer[Accuracy], everyone: list[Answer[Accuracy]], found: Findings) -> None:
    mesh, network = run.result.mesh, run.result.network
    if network:
        errors = network.test
        worst = " (in its worst state)" if errors.states else ""
        each = " in each time step" if is_in_time(run) else ""
        found.verdict.append(
            f"{_subject(run, everyone)} is off by {percent(errors.nn_mean)}{worst} on average over "
            f"{errors.test_samples} test samples, and by {percent(errors.corrected_mean)} after "
            f"one Newton step{each}. Without any network, that step gives "
            f"{percent(errors.controls.mean_corrected_mean)} from the training mean."
        )
    if run.result.failures:
        found.verdict.append(run.about(failures.sentence(run.result.failures)))
    if run.audit:
        _add_audit(run, run.audit, found)
    found.warnings += map(run.doubt, run.notes.get("peaks", "").splitlines())
    if run.result.central:
        found.verdict.append(run.about(_of_central(run.result)))
    if refinement := run.result.refinement:
        if refinement.reached:
            found.verdict.append(run.about(f"Refinement {run.notes['refinement']}"))
        else:
            found.warnings.append(run.doubt(f"refinement {run.notes['refinement']}"))
    if mesh and mesh.mean > _COARSE:
        warning = f"the {_size(mesh)}, and no network or correction removes it. {_cure(run, mesh)}."
        found.warnings.append(run.doubt(warning))
    elif mesh:
        sentence = _of_mesh(mesh, None if run.audit else network)
        found.verdict.append(sentence if network else run.about(sentence))
    elif reason := run.notes.get("skipped"):
        found.verdict.append(f"The mesh's own error is unknown, and may be far larger: {reason}.")
    if cut := run.notes.get("grave_cut"):
        found.warnings.append(run.doubt(cut))
    elif cut := run.notes.get("cut"):
        found.verdict.append(run.about(cut))
    if mesh and (roughest := _of_quantities(mesh, run.result.singular)):
        found.verdict.append(run.about(roughest))
    if network:
        found.verdict.append(_of_costs(run, network))


def add_findings(networks: Networks, claims: list[Row], found: Findings) -> None:
    """Those about all networks together."""
    sets = [errors for run in networks for errors in run.result.sets.values()]
    if worse := sum(errors.estimates.worse_count for errors in sets):
        found.warnings.append(
            f"the step failed or made things worse for {worse} predictions. Correct with a "
            "tolerance."
        )
    if tested := [row for row in claims if row["verdict"] != "not tested"]:
        failed = [row["claim"] for row in tested if row["verdict"] != "holds"]
        found.verdict.append(
            f"{len(tested) - len(failed)} of the paper's {len(tested)} tested claims hold."
            + "".join(f' Not: "{claim}".' for claim in failed)
        )


def further(run: Answer[NetworkErrors]) -> Iterator[str]:
    from_zero = run.result.test.controls.zero_corrected_mean
    start = "in each time step, from the initial state," if is_in_time(run) else "from zero"
    yield run.about(f"One Newton step {start} is off by {percent(from_zero)}.")
    if shifted := run.result.shifted:
        yield run.about(
            f"Out of distribution the network is off by {percent(shifted.nn_mean)}, and by "
            f"{percent(shifted.corrected_mean)} when corrected."
        )


def of_estimates(networks: Networks) -> Iterator[str]:
    shares = [
        share
        for run in networks
        for errors in run.result.sets.values()
        for share in (
            errors.estimates.nn_estimate_within,
            errors.estimates.corrected_estimate_within,
        )
        if share is not None
    ]
    if shares:
        some = f"{math.floor(10 * min(shares)) / 10:g}% or more of each network's samples"
        which = "every sample" if min(shares) == 100 else some
        yield f"Error estimates are within a factor 1.5 of the truth for {which}."


def _subject(run: Run, everyone: list[Answer[Accuracy]]) -> str:
    rivals = [other for other in everyone if other.training and other.problem == run.problem]
    if any(other.problem != run.problem for other in everyone):
        shared = ", ".join(
            f"{key}={value}"
            for key, value in run.labels.items()
            if all(other.labels[key] == value for other in rivals)
        )
        return f"For {shared or 'one problem'}, the best network, number {run.number},"
    if run.among > 1:
        return f"The best network in validation, number {run.number} of {run.among},"
    return "The network"


def _add_audit(run: Run, audit: Audit, found: Findings) -> None:
    distance = (
        f"over {audit.samples} samples, their median distance from its finite element "
        f"solutions is {percent(audit.median)}, and the greatest {percent(audit.max)}"
    )
    if audit.max <= 100 * AUDIT_TOLERANCE:
        found.verdict.append(f"The stored solutions solve the spec's problem: {distance}.")
        return
    solve = "solve" if audit.median > 100 * AUDIT_TOLERANCE else "all solve"
    warning = (
        f"the stored solutions do NOT {solve} the spec's problem, so correcting moves "
        f"predictions away from them: {distance}. {run.notes.get('cause', '')}"
    )
    found.warnings.append(run.doubt(warning))


def _size(mesh: MeshErrors) -> str:
    worst_first = sorted(mesh.states.items(), key=lambda state: -state[1])
    sizes = " and ".join(f"{percent(error)} in {name}" for name, error in worst_first)
    whole = f"about {sizes or percent(mesh.mean)}"
    if mesh.in_space is None or mesh.in_time is None:
        return f"mesh's own error is {whole}"
    parts = f"{percent(mesh.in_space)} from the mesh, {percent(mesh.in_time)} from the time step"
    return f"discretization's own error is {whole} ({parts})"


def _is_the_step(mesh: MeshErrors) -> bool:
    return (mesh.in_time or 0) > (mesh.in_space or 0)


def _cure(run: Run, mesh: MeshErrors) -> str:
    kind, cure = run.params["problem.kind"], "Refine the mesh or raise the degree"
    if _is_the_step(mesh):
        return "Raise time.steps"
    if kind == "elasticity" and "problem.degree" not in run.params:
        return "Linear elements may have locked: set degree: 2"
    if kind == "navier_stokes" and mesh.states["pressure"] > mesh.states["velocity"]:
        return f"{cure}; but where a boundary's velocity jumps, the pressure never converges"
    return cure


def _of_mesh(mesh: MeshErrors, network: NetworkErrors | None) -> str:
    if mesh.mean < _ROUND_OFF:
        return (
            "The mesh has no error of its own for the tested inputs, as it holds them: the next "
            "higher degree gives the same solutions."
        )
    if network is None:
        return f"The {_size(mesh)}."
    if mesh.mean < network.test.corrected_mean:
        return (
            f"The {_size(mesh)}, so the corrected network's error dominates. To gain accuracy, "
            "correct with a tolerance or train a better network."
        )
    even = ", even without correcting" if mesh.mean > network.test.nn_mean else ""
    cure = "raise time.steps" if _is_the_step(mesh) else "refine the mesh or raise the degree"
    return (
        f"The {_size(mesh)} and dominates{even}. To gain accuracy, {cure}; a better network would "
        "gain little."
    )


def _of_central(result: Accuracy) -> str:
    values = []
    for name, found in result.central.items():
        size = f"about {found.doubt:.2g}" if found.doubt < math.inf else "unknown"
        doubt = "singular" if name in result.singular else f"the mesh's error is {size}"
        values.append(f"{name} is {found.value:.5g} ({doubt})")
    return f"With every input at its centre, {', '.join(values)}."


def _of_quantities(mesh: MeshErrors, singular: dict[str, float]) -> str:
    """A stress is far less accurate than the state, and that must not pass unsaid."""
    moves = [
        f"{name} from {shift.true:.4g} to {shift.true + shift.mesh_error:.4g}"
        for name, shift in mesh.quantities.items()
        if name not in singular
        and abs(shift.mesh_error) > max(_ROUGH, 3 * mesh.mean) / 100 * abs(shift.true) > 0
    ]
    return (
        f"Quantities are rougher than the state: {mesh.refinement} moves {', '.join(moves)}."
        if moves
        else ""
    )


def _of_costs(run: Run, network: NetworkErrors) -> str:
    costs, payoff = network.costs, "it never repays its preparation"
    if math.isfinite(queries := costs.break_even_corrected):
        payoff = (
            f"it repays its {run.preparation_seconds:.0f} s of preparation after about "
            f"{float(f'{queries:.2g}'):,.0f} queries"
        )
    return (
        f"A corrected prediction takes {costs.corrected_ms:.3g} ms and our fastest solve "
        f"{costs.solve_ms:.3g} ms, so as a stand-in for solves {payoff}."
    )
