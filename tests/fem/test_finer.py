"""The same random samples on finer and coarser meshes, and the leading modes of a random field.

A sample's "latent" row holds the random variables from which `LatentGaussian` makes its inputs m.
"""

import pickle

import numpy as np
import pytest
from helpers import make_problem

from reprolab.fem import build_refinable_model
from reprolab.fem.refinement.finer import changes_on_finer, halve_cells
from reprolab.inputs.latent import LatentGaussian
from reprolab.mesh import with_true_shape

# A 3 mm square whose conductivity is a log-normal random field.
RANDOM_FIELD = {
    "geometry": {"kind": "grid", "cells": [6, 6], "size": [3e-3, 3e-3]},
    "prior": {"length": 1.5e-3, "std": 0.5},
    "problem": {"diffusivity": "exp(m)", "source": 1e6, "dirichlet": {"bottom": 0}},
    "evaluation": {"quantities": {"heat": {"integrand": "u"}, "spread": {"integrand": "m^2"}}},
}


def refinable_model(folder, **changes):
    """Return the model of `RANDOM_FIELD`, with these sections replaced, as a study would see it."""
    plain = make_problem(folder, **RANDOM_FIELD | changes)._model
    return build_refinable_model(plain.spec, plain.layout)


@pytest.mark.parametrize("count", [5, 100])
def test_leading_modes_are_uncorrelated_and_hold_the_most_variance(tmp_path, count):
    field = make_problem(tmp_path, **RANDOM_FIELD)._model.prior.fields["m"]
    projections = field.leading_modes(count)  # each row maps the field to one mode's coefficient
    covariance = field.nodal_covariance(np.eye(49))
    modes = projections @ covariance
    assert modes @ projections.T == pytest.approx(np.eye(min(count, 49)), abs=1e-9)
    eigenvalues = np.sort(np.linalg.eigvals(covariance @ field.mass).real)[::-1]
    variances = (modes @ field.mass * modes).sum(axis=1)
    assert variances[:3] == pytest.approx(eigenvalues[:3], rel=0.02)


@pytest.mark.parametrize("periodic", [[], ["x"]])
def test_a_refined_field_has_the_fine_distribution_and_follows_the_coarse_field(tmp_path, periodic):
    geometry = RANDOM_FIELD["geometry"] | {"cells": [4, 3], "periodic": periodic}
    coarse = make_problem(tmp_path, **RANDOM_FIELD | {"geometry": geometry})._model
    random = np.random.default_rng(0)
    coarse_latent = LatentGaussian(coarse.prior).draw(random, 2000)
    fine, fine_latent = halve_cells(coarse, coarse.mesh, coarse_latent, random)

    projections = fine.prior.fields["m"].leading_modes(1000)
    assert np.abs(np.cov(projections @ fine_latent.T) - np.eye(len(projections))).max() < 0.13
    coarse_corner = LatentGaussian(coarse.prior).raw_values(coarse_latent)[:, 0]
    fine_corner = LatentGaussian(fine.prior).raw_values(fine_latent)[:, 0]
    assert np.corrcoef(coarse_corner, fine_corner)[0, 1] > 0.85


def test_refinement_rounds_a_polygonal_hole_and_smooths_a_ragged_region(tmp_path):
    plate = {"kind": "plate", "holes": [{"center": [0.5, 0.5], "radius": 0.3}], "mesh_size": 0.2}
    areas = {"area": {"integrand": 1}, "low": {"integrand": 1, "region": "low"}}
    with pytest.warns(match="misplaces"):
        model = refinable_model(
            tmp_path,
            geometry=plate | {"regions": {"low": "y < 0.13"}},
            prior={"length": 0.5, "std": 0.5},
            evaluation={"quantities": areas},
        )
    random = np.random.default_rng(0)
    changes = model.changes_on_refinement(LatentGaussian(model.prior).draw(random, 2), random)
    original = changes.values[0]
    finest = original + changes.of_mesh[:, 0].sum(axis=0)
    exact = np.array([1 - np.pi * 0.3**2, 0.13])
    assert (np.abs(finest - exact) < np.array([0.07, 0.5]) * np.abs(original - exact)).all()


def test_a_coarser_model_correlates_with_the_original(tmp_path):
    model = refinable_model(tmp_path, geometry=RANDOM_FIELD["geometry"] | {"cells": [25, 24]})
    coarser = model.coarser()
    assert model.can_coarsen
    assert len(coarser.model.mesh.cells) == 13 * 12
    m = model.prior.sample(0, "user", range(30))
    _, quantities = model.solve_with_quantities(m)
    assert np.corrcoef(coarser.evaluate(m)[:, 0], quantities[:, 0])[0, 1] > 0.99


def test_fixed_inputs_stay_fixed_on_finer_meshes_and_in_a_pickle(tmp_path):
    uniform = {"kind": "uniform", "low": 1, "high": 2}
    model = refinable_model(
        tmp_path,
        prior=None,
        inputs={"k": uniform | {"at": "cells"}, "p": uniform},
        problem={"diffusivity": "k", "source": "p", "dirichlet": {"bottom": 0}},
        evaluation={"quantities": {"moment": {"integrand": "k*x"}}},
    )
    values = np.linspace(1, 2, model.inputs["k"].size)
    fixed = model.with_fixed_inputs({"k": values})
    random = np.random.default_rng(0)
    changes = fixed.changes_on_refinement(LatentGaussian(fixed.prior).draw(random, 2), random)
    assert np.abs(changes.of_mesh).max() < 1e-12 * changes.values.min()
    assert (pickle.loads(pickle.dumps(fixed)).prior.fixed["k"] == values).all()
    assert not model.prior.fixed


# The diffusivity is negative below 93 K, where the discrete equations have spurious roots.
KELVIN_PLATE = {
    "geometry": {
        "kind": "plate",
        "size": [0.1, 0.1],
        "mesh_size": 0.02,
        "holes": [{"center": [0.05, 0.05], "radius": 0.02}],
    },
    "prior": None,
    "inputs": {"h": {"kind": "uniform", "low": 400, "high": 600}},
    "problem": {
        "diffusivity": "40*(1 + (u - 293)/200)",
        "dirichlet": {"holes": 373},
        "flux": {"outer": "h*(293 - u)"},
    },
}


def test_a_cold_start_on_a_finer_mesh_does_not_end_at_a_spurious_root(tmp_path):
    coarse = make_problem(tmp_path, **KELVIN_PLATE)._model
    mesh = with_true_shape(coarse.mesh, coarse.spec.geometry)
    random = np.random.default_rng(0)
    fine, latent = halve_cells(coarse, mesh, LatentGaussian(coarse.prior).draw(random, 8), random)
    m = LatentGaussian(fine.prior).inputs(latent)
    u = fine.solve(m)
    assert u.min() > 293 and u.max() == pytest.approx(373)
    assert u == pytest.approx(fine.solve_from(m, np.full_like(u, 350)), abs=1e-6)


def test_a_finer_mesh_keeps_to_the_root_of_the_coarser_one(tmp_path):
    """The two roots are u = +-sqrt(a) on every mesh, and no coefficient rules either out."""
    spec = {
        "geometry": {"kind": "grid", "cells": [3]},
        "prior": None,
        "inputs": {"a": {"kind": "uniform", "low": 3, "high": 5}},
        "problem": {"diffusivity": 1, "reaction": "u^2 - a"},
        "solver": {"initial": "a - 3.9"},  # leads to the positive root at the central a = 4
        "evaluation": {"quantities": {"heat": {"integrand": "u"}}},
    }
    model = make_problem(tmp_path, **spec)._model
    changes = changes_on_finer(model, np.array([[-1.0], [1.0]]), np.random.default_rng(0))
    assert (changes.values > 0).all() and np.abs(changes.of_mesh).max() < 1e-8
