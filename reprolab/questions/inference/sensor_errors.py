"""The discretization error at the sensors, and how far it moves the posterior.

The likelihood treats the finite element solution as exact. That is harmless only if its error at
the observed points is small compared with the noise. The error is estimated at the posterior's
mode, by solving again with elements of the next higher degree.

The model's inputs m are a transform of random variables w, which in turn are a function of the
latent vector that MCMC samples. The state u is the solution. A `Plan` is one case of a study,
and a *layout* says where the entries of u lie on the mesh.
"""

import numpy as np

from reprolab.base.arrays import Array
from reprolab.errors import InputError, SolveError
from reprolab.inputs.latent import LatentGaussian
from reprolab.inputs.random_streams import generator
from reprolab.model.finite_element import FiniteElementModel
from reprolab.model.results import DiscretizationErrors
from reprolab.questions.inference import files
from reprolab.questions.inference.attached_sensors import describe_attachments
from reprolab.questions.inference.chains.laplace import APPROXIMATION
from reprolab.questions.inference.moving_sensors import MovingSensors, sensors_for
from reprolab.questions.inference.observations import Observations, observable_columns
from reprolab.questions.inference.sensor_verdict import ATTACHED_NOTE, NEAR_MISS_NOTE
from reprolab.study.job import ArraysAndMetadata
from reprolab.study.models import model_for
from reprolab.study.plan import Plan
from reprolab.study.work_cache import FolderCache


def errors_at_sensors(plan: Plan, observations: Observations) -> ArraysAndMetadata:
    """Return the `error` and `noise` of the worst observation, and the posterior's `shift`.

    The worst observation has the largest error over its noise, and the metadata `column` names the
    field that it observes. The shift is in the posterior's standard deviations.

    If no estimate is possible, there are no arrays, and the metadata `skipped` gives the reason.
    If the shape varies, the metadata also say which sensors move with a surface.
    """
    arrays, metadata = _estimate(plan, observations)
    if plan.spec.geometry.morph:
        attached, near_miss = describe_attachments(observations, model_for(plan))
        metadata = {**metadata, ATTACHED_NOTE: attached, NEAR_MISS_NOTE: near_miss}
    return arrays, metadata


def _estimate(plan: Plan, observations: Observations) -> ArraysAndMetadata:
    model = model_for(plan)
    if not model.can_refine:
        return {}, {"skipped": "higher-order elements would need too much memory"}
    # This is the Laplace approximation of the finite element model's ("exact") posterior.
    laplace = FolderCache(files.samples_folder(plan) / "exact").arrays(APPROXIMATION)
    size = model.inputs.size
    # "centre" is the concatenation [w, m, u] at the mode. Each part becomes a batch of one row.
    w, m, u = np.split(laplace["centre"][None], [size, 2 * size], axis=1)
    try:
        estimate = model.discretization_error(m, u, ["the most probable input"])  # a label
        errors_by_source = _errors_by_source(model, observations, estimate, m, u)
        errors = errors_by_source.pop("total")
        gradient = _latent_gradient(model, observations, errors / observations.noise**2, w, u)
    except (InputError, SolveError) as error:
        return {}, {"skipped": str(error)}

    # The errors add this gradient to that of the negative log posterior. To first order, the mode
    # then moves by the inverse Hessian times the gradient. In the posterior's standard deviations,
    # that is sqrt(g' H^-1 g), computed here in the subspace that the data inform. The rows of
    # "directions" span that subspace, and "precision" is H in its coordinates.
    subspace_gradient = laplace["directions"] @ gradient
    shift = np.sqrt(subspace_gradient @ np.linalg.solve(laplace["precision"], subspace_gradient))
    errors_over_noise = np.abs(errors) / observations.noise
    # The exact shift cannot exceed this bound, but the stored Hessian is only approximate.
    max_shift = float(np.linalg.norm(errors_over_noise))
    worst = errors_over_noise.argmax()
    values = {
        "error": abs(errors[worst]),
        "noise": observations.noise[worst],
        "shift": min(shift, max_shift),
    }
    for source, part in errors_by_source.items():
        values[f"{source}_error"] = abs(part[worst])
    column = list(observable_columns(model.layout))[observations.columns[worst]]
    return {name: np.array(value) for name, value in values.items()}, {"column": column}


def _errors_by_source(
    model: FiniteElementModel,
    observations: Observations,
    estimate: DiscretizationErrors,
    m: Array,
    u: Array,
) -> dict[str, Array]:
    """Return each observation's "total" error and, with time steps, those of "mesh" and "time"."""
    # `corrections` are the estimated exact states minus the computed ones. They are in the
    # higher-degree ("enriched") elements, and the matrix evaluates them at the sensors.
    parts = {"total": estimate, **estimate.parts}
    if not model.layout.morph:
        matrix = observations.matrix(model.enriched_layout)
        return {source: matrix @ part.corrections[0] for source, part in parts.items()}
    enriched = MovingSensors(observations, model, enriched=True)
    readings = enriched.read(m, estimate.exact - estimate.corrections)
    if not readings.is_inside.all():
        raise InputError(
            f"in the next higher degree, {enriched.describe_outside(readings.is_inside)}"
        )
    # The two meshes move differently, so even the same state gives them different readings.
    of_geometry = readings.values[0] - MovingSensors(observations, model).read(m, u).values[0]
    return {
        source: readings.by_states @ part.corrections[0] + (source != "time") * of_geometry
        for source, part in parts.items()
    }


def _latent_gradient(
    model: FiniteElementModel, observations: Observations, weights: Array, w: Array, u: Array
) -> Array:
    """Return the gradient in the latent vector of the observations' weighted sum, by an adjoint."""
    prior = LatentGaussian(model.prior)
    m = prior.transforms.apply(w)
    sensors = sensors_for(observations, model)
    if isinstance(sensors, MovingSensors):
        readings = sensors.read(m, u)
        (m_gradient,) = model.jacobians(m, u, (weights @ readings.by_states)[None])
        m_gradient = m_gradient + sensors.input_gradients(m, weights @ readings.by_displacements)
    else:
        (m_gradient,) = model.jacobians(m, u, (sensors.T @ weights)[None])
    # Any latent vector with this w gives the same derivative, so the generator does not matter.
    latent = prior.from_raw_values(w, generator(0, "chains", 0))
    return np.asarray(prior.vjp(latent, m_gradient)[0])
