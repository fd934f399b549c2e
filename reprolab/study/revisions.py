"""The list of every change to what reprolab computes, and the stored results that each affects.

The revision is a number that rises with each such change. Every stored file of a study carries the
revision that made it. It is computed again only if a later change here names its part (its kind of
file, such as "mesh" or "networks") and applies to its spec. A spec holds the settings of a case,
and a study has one case for each combination of the settings that it varies.

In the descriptions, the state is the PDE's solution, and its offset is a constant that is added to
all of it, such as 293 K for a temperature.

tests/study/test_stored_values.py fails on a change of numbers that is not declared here.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from reprolab.spec.levels import may_have_an_offset
from reprolab.spec.model import Spec
from reprolab.study import revision_scopes as scopes

FIRST_REVISION = 1  # the revision of release 0.1, whose files carry none
# The first revision whose files hold the warnings of their computation.
FIRST_REVISION_WITH_WARNINGS = 7

# Groups of parts. "data" are the solved samples, "audits" compare a user's solutions with ours,
# "evaluations" are a neural network's test errors, and "controls" those of simple guesses instead.
# "mesh_errors" are estimates of the discretization error. "bases" are SVD bases of the samples, and
# "derivatives" the samples' Jacobians. "correctors" are trained reduced correctors. "designs",
# "propagations" and "inferences" are results of optimization, uncertainty propagation and Bayesian
# inference. One more part is the "report", whose summary in words is the "verdict".
TRAINING_PARTS = ("mesh", "data", "bases", "derivatives", "networks", "correctors")
_USING_JACOBIANS = ("derivatives", "correctors", "evaluations", "controls", "designs")
_USING_QUANTITIES = ("correctors", "evaluations", "mesh_errors", "propagations", "inferences")
_USING_SOLVES = ("data", "audits", *_USING_JACOBIANS, *_USING_QUANTITIES)
NUMERICAL_PARTS = tuple(dict.fromkeys((*TRAINING_PARTS, *_USING_SOLVES)))


@dataclass(frozen=True)
class Change:
    """One change to what reprolab computes.

    Attributes
    ----------
    revision
        The first revision that has the change.
    description
        What a user is told about a study from before it. "Its" means the study's.
    parts
        The parts that it changes directly. Files made from those follow, by their content hashes.
    applies_to
        Tells whether it may affect a spec. By default it affects all.
    invalidates
        False if older results are still correct, though they differ. They are then kept.
    """

    revision: int
    description: str
    parts: tuple[str, ...]
    applies_to: Callable[[Spec], bool] = lambda _: True
    invalidates: bool = True


CHANGES = (
    Change(
        2,
        "its mesh may have been wrong, for a partitioned file or a very small or large plate",
        ("mesh",),
        scopes.has_mesh_file_or_rescaled_plate,
    ),
    Change(
        2,
        "integrals may not have had the quadrature that the spec asks for",
        ("data", *_USING_JACOBIANS),
        scopes.is_not_simple_diffusion,
    ),
    Change(
        2,
        "an unsymmetric Jacobian may have been taken for symmetric, depending on the units",
        _USING_JACOBIANS,
        scopes.is_not_simple_diffusion,
    ),
    Change(
        2,
        "its design may have stopped early on a small domain",
        ("designs",),
        scopes.may_have_small_design_domain,
    ),
    Change(2, "estimates, tolerances and probes are checked more strictly", ("evaluations",)),
    Change(2, "the verdict names a best network for each problem", ("report",)),
    Change(3, "the verdict gives the discretization error", ("report",)),
    Change(
        4,
        "its mesh may have had wrong sets, if parts shared a name or nodes marked a boundary",
        ("mesh",),
        scopes.has_mesh_file,
    ),
    Change(
        4,
        "its flow may have been wrong, if a pressure on a boundary lost mass or a wall that slips "
        "or slides leaked at a corner",
        _USING_SOLVES,
        scopes.is_flow,
    ),
    Change(
        4,
        "its solutions may have been wrong where a coefficient jumps between tetrahedra",
        _USING_SOLVES,
        scopes.may_have_jump_in_equation,
    ),
    Change(
        4,
        "its Python form may have given wrong solutions, if it divided a conditional's integers or "
        "called a measure with a tag, as in dx(1), or a wrong compliance, if a load shared a "
        "bracket with u or the residual is L - a",
        _USING_SOLVES,
        scopes.has_python_form,
    ),
    Change(
        4, "its HDF5 arrays were read wrongly if they are packed", ("data",), scopes.has_hdf5_data
    ),
    Change(
        4,
        "its stored arrays may have been read without `axes`",
        ("data",),
        scopes.has_data_with_axes,
    ),
    Change(
        4,
        "its quantities may have been wrong where an integrand jumps between tetrahedra",
        _USING_QUANTITIES,
        scopes.may_have_jump_in_quantity,
    ),
    Change(
        4,
        "its forces and fluxes may have been wrong, except on a fixed boundary at rest",
        _USING_QUANTITIES,
        scopes.has_flux_or_force,
    ),
    Change(
        4,
        "its network may have taken round-off for a feature, if an input never varied",
        ("bases", "networks"),
        scopes.has_nonsmooth_transform,
    ),
    Change(4, "its audit skipped most rows, and faults that a large offset hides", ("audits",)),
    Change(4, "its intervals were too narrow where rare events matter", ("propagations",)),
    Change(4, "its posterior's standard errors may have been too small", ("inferences",)),
    Change(4, "stored models serve several clients, and the verdict is stricter", ("report",)),
    Change(
        5,
        "on a large mesh, error estimates are computed only to the accuracy that they need",
        ("evaluations", "mesh_errors"),
        scopes.may_have_large_mesh,
    ),
    Change(
        6,
        "statistics take fewer solves, and include the discretization error",
        ("propagations",),
    ),
    Change(7, "every warning reaches the verdict", ("report",)),
    Change(
        7,
        "its mesh was refined too little, as errors were relative to the state with its offset",
        ("mesh",),
        scopes.has_adaptive_mesh,
    ),
    Change(
        7,
        "its CAD mesh may have lacked a void or a contact, or have mixed up its parts' names",
        ("mesh",),
        scopes.has_cad_file,
    ),
    Change(
        7,
        "its mesh lacked any sets of edges and points in the file",
        ("mesh",),
        scopes.has_mesh_file,
    ),
    Change(
        7,
        "any load that switches in time was sampled at the steps, so a pulse had the wrong energy",
        _USING_SOLVES,
        scopes.may_have_switch_in_time,
    ),
    Change(
        7,
        "a quantity with a time window was sampled at the steps",
        (*_USING_QUANTITIES, "designs"),
        scopes.has_quantity_with_time_window,
    ),
    Change(
        7,
        "a flux or force may have lost the reaction at a periodic end",
        (*_USING_QUANTITIES, "designs"),
        scopes.has_periodic_flux_or_force,
    ),
    Change(
        7,
        "the state's offset may have hidden errors, or loosened the goal of its statistics",
        ("audits", "evaluations", "mesh_errors", "propagations"),
        may_have_an_offset,
    ),
    Change(
        7,
        "its network's training depended on the state's offset",
        ("bases", "derivatives", "networks"),
        scopes.may_train_with_offset,
    ),
    Change(
        7,
        "its L-BFGS training stopped at a multiple of 20 steps",
        ("networks",),
        scopes.has_partial_lbfgs_stride,
    ),
    Change(
        7,
        "the interval of a small probability may have missed a failure region",
        ("propagations",),
        scopes.asks_for_small_probability,
    ),
    Change(
        7,
        "a quantity that is zero but for round-off was given Sobol indices",
        ("propagations",),
        scopes.asks_for_sobol_indices,
    ),
    Change(
        7,
        "its network's statistics may have used another case's network.input",
        ("propagations",),
        scopes.has_network,
    ),
    Change(
        7,
        "its design's tolerances depended on the state's offset and on the variables' range",
        ("designs",),
        scopes.has_design_objective,
    ),
    Change(
        8,
        "the interval of its mean field may be wider than needed",
        ("propagations",),
        invalidates=False,
    ),
    Change(
        8,
        "its chains had a longer warm-up than needed",
        ("inferences",),
        scopes.asks_for_delayed_acceptance,
        invalidates=False,
    ),
    Change(
        9,
        "its corrector stopped after one Newton step, even where that step was not reliable",
        ("evaluations",),
        scopes.has_network,
        invalidates=False,
    ),
)
LATEST_REVISION = max(change.revision for change in CHANGES)


def changes_since(revision: int, spec: Spec, parts: Iterable[str]) -> list[Change]:
    """Return the changes after this revision that may invalidate any of these parts of a case."""
    return [
        change for change in _changes_affecting(spec, parts, after=revision) if change.invalidates
    ]


def last_changed(spec: Spec, *parts: str) -> int:
    """Return the last revision that may have changed the numbers in these parts of a case.

    Unlike `oldest_valid_revision`, it also counts the changes that leave older results valid.
    """
    changes = _changes_affecting(spec, parts, after=FIRST_REVISION)
    return max((change.revision for change in changes), default=FIRST_REVISION)


def _changes_affecting(spec: Spec, parts: Iterable[str], after: int) -> list[Change]:
    relevant_parts = set(parts) - _unused_parts(spec)
    return [
        change
        for change in CHANGES
        if change.revision > after
        and relevant_parts.intersection(change.parts)
        and change.applies_to(spec)
    ]


def oldest_valid_revision(spec: Spec, *parts: str) -> int:
    """Return the oldest revision whose files for these parts are still valid."""
    return max(
        (change.revision for change in changes_since(FIRST_REVISION, spec, parts)),
        default=FIRST_REVISION,
    )


def outdated_warning(
    cases: Iterable[tuple[int, Spec]], parts: Iterable[str] = NUMERICAL_PARTS
) -> str | None:
    """Return a warning if later changes may affect these cases, each a revision and a spec."""
    descriptions = dict.fromkeys(  # each once, in order
        change.description
        for revision, spec in cases
        for change in changes_since(revision, spec, parts)
    )
    if not descriptions:
        return None
    return (
        "made by an earlier release, and this one may compute otherwise "
        f"({'; '.join(descriptions)}). Running the study again keeps all that still holds."
    )


def _unused_parts(spec: Spec) -> set[str]:
    is_used = {
        "audits": spec.has_stored_solutions,
        "derivatives": spec.needs_jacobians,
        "correctors": spec.has_reduced_corrector,
        "designs": spec.asks("design"),
        "propagations": spec.asks("propagation"),
        "inferences": spec.asks("inference"),
    }
    return {part for part in is_used if not is_used[part]}
