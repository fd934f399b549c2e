"""Solve the same samples on ever finer meshes and time steps, to reveal the discretization error.

A sample is given by its "latent" row: the random variables from which `LatentGaussian` makes the
inputs `m`. A random field has more of them on a finer mesh. The extra ones are drawn conditionally
on the coarse field, so the refined sample has the finer mesh's distribution and stays close to the
coarse one. This is the coupling of multilevel Monte Carlo (Giles, Acta Numerica, 2015).

The quantities are the user's scalar outputs, and arrays of them have shape (samples, quantities).
"Work" is the cost of one solve as estimated from its size, roughly in microseconds. A model's
`spec` holds the user's settings, its `layout` the mesh and the numbering of the unknowns, and its
`prior` the distribution of the inputs.
"""

import gc
from contextlib import suppress
from dataclasses import replace

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, SolveError, ignore_warnings, prefix_errors
from reprolab.fem.cost import unknowns_of, work_of
from reprolab.fem.functionals.enrichment import fits_in_memory
from reprolab.fem.model import FemModel
from reprolab.fem.refinement.splitting import (
    project_to_geometry,
    split_cells,
    vertex_prolongation,
)
from reprolab.fem.refinement.trial_models import trial_model
from reprolab.fem.steady import SteadyModel
from reprolab.fem.transient.model import TransientModel
from reprolab.fields.derived.cut_cells import may_jump_inside_cells
from reprolab.fields.layout import Layout
from reprolab.fields.mesh_transfer import state_transfer
from reprolab.inputs.latent import LatentGaussian
from reprolab.mesh import Mesh, with_true_shape
from reprolab.mesh.sets.conditions import add_sets_from_conditions
from reprolab.model.results import RefinementChanges
from reprolab.spec.resources.peak_memory import MAX_HALVED_UNKNOWNS_3D
from reprolab.spec.sections.geometry import Geometry

# The first halving is always made. These choices limit the time that further ones take.
_MAX_WORK = 300_000
_MAX_WORK_FOR_ALL_SAMPLES = _MAX_WORK / 10  # above it, only `_FEW_SAMPLES` are solved
_FEW_SAMPLES = 4
_USUAL_HALVINGS = 2
_MAX_HALVINGS = 5
# The changes count as converging if the second is at most this fraction of the first. It is a
# choice a little above 1/2, which is first-order convergence.
_MAX_CHANGE_RATIO = 0.6
# A change below these is noise. The first is 100 times the solver's default tolerance, and applies
# to a quantity less its offset (the part due to an arbitrary zero, as of a temperature). The second
# allows for round-off in the whole value.
_RELATIVE_SOLVER_NOISE = 1e-8
_RELATIVE_ROUND_OFF = 1e-11


def changes_on_finer(
    model: FemModel, latent: Array, random: np.random.Generator
) -> RefinementChanges:
    """Return how the quantities change with each halving of the cells, and of the time steps.

    Raises an InputError or a SolveError that says why, if not even one refinement can be solved.
    """
    if not model.can_refine:
        raise InputError("a finer mesh would need too much memory")
    if model.resolution_warnings:  # of features so narrow that halved cells would miss them too
        raise InputError(model.resolution_warnings[0].rstrip("."))
    m = LatentGaussian(model.prior).inputs(latent)
    u, values = model.solve_with_quantities(m)
    with ignore_warnings():  # the finer models would repeat this one's warnings
        is_enriched = _prefers_higher_degree(model)
        if is_enriched:
            with prefix_errors("in the next higher degree"):
                errors = model.discretization_error(m, u)
            # Take the mesh's part of a transient error, or a steady one whole, as one halving.
            of_mesh = errors.parts.get("mesh", errors).quantities[None]
        else:
            noise = _noise_level(model, m, u, values)
            of_mesh = _changes_on_halved_cells(model, latent, u, values, noise, random)
        gc.collect()  # the finer models hold much memory, and some of MPI's few communicators
        by_step_size = [values]
        if isinstance(model, TransientModel):
            with prefix_errors("in shorter steps"):
                by_step_size += [model.quantities_in_split_steps(m, split) for split in (2, 4)]
    return RefinementChanges(values, of_mesh, np.diff(by_step_size, axis=0), is_enriched)


def halve_cells(
    model: FemModel, mesh: Mesh, latent: Array, random: np.random.Generator
) -> tuple[FemModel, Array]:
    """Return a model on cells of half the size, and the samples' latent rows for it.

    `mesh` is the model's mesh, or the same cells with their true curved shape.
    """
    spec = model.spec
    mesh, parents = split_cells(mesh)  # `parents` has the coarse cell of each fine one
    mesh = _reselect_sets(project_to_geometry(mesh, spec.geometry), spec.geometry)
    # A trial model skips the set-up that would pay off only for many samples.
    finer = trial_model(spec, Layout(spec, mesh), model.quantities)

    def inherit(name: str, values: Array) -> Array:
        """Give each fine cell its parent's value, if the input has one value for each cell."""
        return values[..., parents] if model.inputs[name].location == "cells" else values

    if fixed := model.prior.fixed:  # the untransformed values w of inputs that no sample varies
        finer = finer.with_fixed_inputs({name: inherit(name, w) for name, w in fixed.items()})
    prolongation = vertex_prolongation(model.layout, finer.layout, parents)
    columns = []
    for name, span in model.prior.whitened_spans.items():  # each input's columns of `latent`
        coarse = latent[:, span]
        if name in model.prior.fields:  # a Gaussian random field
            coarse_field = model.prior.fields[name]
            columns.append(
                finer.prior.fields[name].draw_refined(coarse_field, coarse, prolongation, random)
            )
        else:
            columns.append(coarse if name in fixed else inherit(name, coarse))  # fixed: no columns
    return finer, np.hstack(columns)


def _prefers_higher_degree(model: FemModel) -> bool:
    """Return whether to raise the degree instead, because halved cells would be too expensive."""
    layout = model.layout
    if not fits_in_memory(layout, halved=True):
        return True
    halved_unknowns = 2**model.mesh.dimension * unknowns_of(layout)
    is_large = model.mesh.dimension == 3 and halved_unknowns > MAX_HALVED_UNKNOWNS_3D
    # A higher degree would add no detail to a random field, and so miss that part of the error.
    return is_large and layout.degree > 1 and not model.prior.fields


def _changes_on_halved_cells(
    model: FemModel,
    latent: Array,
    u: Array,
    values: Array,
    noise: Array,
    random: np.random.Generator,
) -> Array:
    """Return the changes as (halvings, samples, quantities), with NaN for samples left out.

    The cells are halved twice if that is affordable. They are halved more often if the changes do
    not converge, or if a coefficient jumps inside cells, where two halvings may miss it.
    """
    has_jumps_in_cells = may_jump_inside_cells(model.layout)
    # Without a warm start, the user wants the load path to choose among several solutions.
    is_nested = model.spec.solver.warm_start and not model.system.is_linear

    def solve_on_halved_cells(mesh: Mesh) -> Array:
        """Move on to the next mesh, and return the quantities on it."""
        nonlocal model, latent, u
        coarse = model.layout
        model, latent = halve_cells(model, mesh, latent, random)
        m = LatentGaussian(model.prior).inputs(latent)
        if is_nested and isinstance(model, SteadyModel):
            # From the coarser solution, Newton's method finds the root that corresponds to it.
            guesses = u[: len(m)] @ state_transfer(coarse, model.layout).T
            u = model.solve_from(m, np.ascontiguousarray(guesses))
            if np.isfinite(u).all():  # Otherwise the solve below raises an error with the cause.
                return model.quantities_at(m, u)
        u, quantities = model.solve_with_quantities(m)
        return quantities

    with prefix_errors("on a finer mesh"):
        mesh = with_true_shape(model.mesh, model.spec.geometry)
        levels = [values, solve_on_halved_cells(mesh)]  # the quantities on each mesh
    with suppress(InputError, SolveError):  # the levels so far are still useful
        while True:
            is_regular = _is_converging(levels, noise) and not has_jumps_in_cells
            if len(levels) > (_USUAL_HALVINGS if is_regular else _MAX_HALVINGS):
                break
            next_work = 2**mesh.dimension * work_of(model.spec, model.layout)
            if next_work > _MAX_WORK or not fits_in_memory(model.layout, halved=True):
                break
            if next_work > _MAX_WORK_FOR_ALL_SAMPLES:
                latent = latent[:_FEW_SAMPLES]
            level = np.full_like(values, np.nan)
            level[: len(latent)] = solve_on_halved_cells(model.mesh)
            levels.append(level)
    return np.diff(levels, axis=0)


def _noise_level(model: FemModel, m: Array, u: Array, values: Array) -> Array:
    """Return for each quantity the change, summed over the samples, that noise explains."""
    sizes = np.abs(values - model.quantity_offsets(m, u))
    noise = _RELATIVE_SOLVER_NOISE * sizes + _RELATIVE_ROUND_OFF * np.abs(values)
    return np.asarray(noise.sum(axis=0))


def _is_converging(levels: list[Array], noise: Array) -> bool:
    """Return whether a second halving changed each quantity clearly less than the first did."""
    if len(levels) < 3:
        return True
    is_solved = np.isfinite(levels[2][:, 0])
    first, second = np.abs(np.diff(levels[:3], axis=0))[:, is_solved].sum(axis=1)
    return bool((second <= _MAX_CHANGE_RATIO * first + noise).all())


def _reselect_sets(mesh: Mesh, geometry: Geometry) -> Mesh:
    """Apply the conditions that define boundaries and regions again, on the finer cells.

    A region then follows its condition more closely. A boundary also keeps the facets that it
    inherited, because the midpoint of a straight edge on a curve may fail the condition.
    """
    if not (geometry.boundaries or geometry.regions):
        return mesh
    selected = add_sets_from_conditions(mesh, geometry)
    boundaries = dict(mesh.boundaries)
    for name in geometry.boundaries:
        facets = np.concatenate([boundaries[name], selected.boundaries[name]])  # rows of vertices
        _, first_occurrences = np.unique(np.sort(facets), axis=0, return_index=True)
        boundaries[name] = facets[np.sort(first_occurrences)]
    return replace(mesh, boundaries=boundaries, regions=selected.regions)
