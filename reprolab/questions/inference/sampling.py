"""The `infer` phase of a study, which computes and stores the posterior of each case.

A case is one combination of the study's settings. A `Plan` holds its settings (`spec`) and the
paths of its files, and the `Job` computes those of its files that are missing. For each case the
phase stores the observations, samples the posterior of the PDE's inputs by MCMC, estimates the
discretization error at the sensors (the observed points), and exports the draws for users.

The posterior of the finite element model is called "exact". If the case has a neural network, the
posteriors of the network alone ("plain") and of the network "corrected" by one Newton step are
sampled too, to show how much they differ.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from reprolab.base.progress import print_final_line
from reprolab.errors import InputError, SolveError, prefix_errors, warn
from reprolab.inputs.random_streams import generator
from reprolab.questions.corrected_network import corrected_network_for
from reprolab.questions.inference import files
from reprolab.questions.inference.chains.procedure import (
    Chains,
    SamplerName,
    StoppingCriteria,
    sample_posterior,
)
from reprolab.questions.inference.exporting import export_posterior
from reprolab.questions.inference.moving_sensors import observe, sensors_for
from reprolab.questions.inference.observation_sources import observations_for, with_noise_levels
from reprolab.questions.inference.observations import Observations
from reprolab.questions.inference.posterior import Method, Posterior
from reprolab.questions.inference.posterior_warnings import MAX_R_HAT, posterior_warnings
from reprolab.questions.inference.result import read_result
from reprolab.questions.inference.section import Inference
from reprolab.questions.inference.sensor_errors import errors_at_sensors
from reprolab.questions.inference.sensor_verdict import NEAR_MISS_NOTE
from reprolab.questions.inference.summary import summarize
from reprolab.questions.inference.traced import fully_traced
from reprolab.study.job import ArraysAndMetadata, Job, task_of
from reprolab.study.models import layout_for, model_for, predictor_for
from reprolab.study.plan import Plan, TrainedCase
from reprolab.study.work_cache import FolderCache, cache_for

# When to stop sampling a network's posterior, which only serves the comparison. The budget counts
# solves, or predictions for the plain network. The values are choices: 400 effective samples give
# its means to 0.05 standard deviations.
_COMPARISON_CRITERIA = StoppingCriteria(min_ess=400, max_r_hat=1.05, budget=100_000)


def run_inference(job: Job, plans: list[Plan]) -> None:
    """Bring the inference files of these cases up to date, and print their warnings."""
    job.complete(
        "observations",
        (task_of(plan, files.observations(plan), partial(_observe, plan)) for plan in plans),
    )
    for plan in plans:
        # The sampler runs in this process, and hands pieces of its chains to the workers.
        job.complete_in_process(
            [task_of(plan, files.summary(plan), partial(_sample_all, job, plan))]
        )
        estimate = partial(errors_at_sensors, plan, _stored_observations(plan))
        task = task_of(plan, files.sensor_errors(plan), estimate)
        job.complete("the discretization error at the sensors", [task], is_short_round=True)
        # Write the exports, and protect them and the chains from the clean-up of unused files.
        job.needed_files |= {*files.samples_folder(plan).rglob("*.npz"), *export_posterior(plan)}
        subject = f", network {plan.number}" if plan.spec.has_network else ""
        near_miss = files.sensor_errors(plan).metadata().get(NEAR_MISS_NOTE)
        for message in filter(None, [near_miss, *posterior_warnings(read_result(plan))]):
            warn(f"{job.study.name}{subject}: {message}")


def posterior_for(plan: Plan, method: Method) -> Posterior:
    """Build a case's posterior from its stored observations."""
    model = model_for(plan)
    observations = _stored_observations(plan)
    return Posterior(
        model,
        sensors_for(observations, model),
        observations.values,
        observations.noise,
        cache=FolderCache(files.samples_folder(plan) / method),
        seed=plan.spec.data.seed,
        method=method,
        load_network=(lambda: predictor_for(plan).network)
        if isinstance(plan, TrainedCase)  # a plan with a network
        else None,
        corrected=corrected_network_for(plan) if method == "exact" else None,
    )


def _stored_observations(plan: Plan) -> Observations:
    # `columns` says which component of the solution each observation measures, and `noise` is its
    # standard deviation.
    return Observations(**files.observations(plan).arrays("points", "columns", "values", "noise"))


def _observe(plan: Plan) -> ArraysAndMetadata:
    """Read the observations, or synthesize them from a sample of the prior, stored as `truth`."""
    settings = plan.spec.section(Inference)
    model = model_for(plan)
    observations = observations_for(settings, model.layout)
    if settings.synthetic is None:
        return vars(observations), {}
    # `index` numbers the true sample. "truth" and "noise" name streams of random numbers.
    seed, index = plan.spec.data.seed, settings.synthetic.truth
    truth = model.prior.sample(seed, "truth", [index])
    (true_state,) = model.solve(truth, [f"true sample {index}"])
    count = len(observations.values)
    observations = observe(observations, model, truth[0], true_state)
    true_values = observations.values
    # A grid of sensors simply has none where the body is not.
    if not len(true_values) or (settings.synthetic.points and len(true_values) < count):
        raise InputError(
            f"inference.synthetic: a sensor lies outside the moved body of true sample {index}. "
            "Place it elsewhere, or choose another truth"
        )
    # A relative noise level depends on the values, so the levels are assigned again.
    observations = replace(observations, noise=np.full_like(true_values, np.nan))
    observations = with_noise_levels(observations, settings, model.layout)
    errors = observations.noise * generator(seed, "noise", index).standard_normal(len(true_values))
    return vars(replace(observations, values=true_values + errors)) | {"truth": truth[0]}, {}


def _sample_all(job: Job, plan: Plan) -> ArraysAndMetadata:
    """Sample the exact posterior and those that it is compared with, and summarize them."""
    settings = plan.spec.section(Inference)
    has_network = plan.spec.has_network
    inputs = layout_for(plan).inputs
    subject = f"network {plan.number}, " if has_network else ""

    def sample(method: Method, criteria: StoppingCriteria, sampler: SamplerName) -> Chains:
        chains = sample_posterior(
            partial(posterior_for, plan, method),
            cache_for(plan, files.samples_folder(plan) / method, job),
            criteria,
            chains=settings.chains,
            sampler=sampler,
            # Integrating long tails, which the chains seldom visit, improves the moments. It needs
            # all inputs to be `fully_traced`, which means that every draw of them is stored.
            integrates_tails=method == "exact" and len(fully_traced(inputs)) == len(inputs),
            has_screen=method == "exact" and plan.spec.has_reduced_corrector,
            title_prefix=f"{subject}{method} posterior, ",
        )
        print_final_line(
            f"{job.study.name}: {subject}{method} posterior: {chains.diagnostics.min_ess:,.0f} "
            f"effective samples, R-hat {chains.diagnostics.max_r_hat:.3f}"
        )
        return chains

    criteria = StoppingCriteria(settings.effective_samples, MAX_R_HAT, settings.max_solves)
    with prefix_errors(f"{subject}inference"):
        # The sampler "gradients" uses the posterior's own gradients. "delayed" is delayed
        # acceptance of the network's proposals, and "auto" tries that first.
        exact = sample("exact", criteria, settings.sampler if has_network else "gradients")
    chains_by_method: dict[str, Chains] = {"exact": exact}
    if settings.compare and has_network:
        comparison_criteria = replace(
            _COMPARISON_CRITERIA,
            min_ess=min(criteria.min_ess, _COMPARISON_CRITERIA.min_ess),
            budget=min(criteria.budget, _COMPARISON_CRITERIA.budget),
        )
        # `exact.delayed` is true if delayed acceptance made the exact posterior's draws.
        samplers: dict[Method, SamplerName] = {
            "plain": "gradients",
            "corrected": "auto" if exact.delayed else "gradients",
        }
        for method, sampler in samplers.items():
            try:
                chains_by_method[method] = sample(method, comparison_criteria, sampler)
            except SolveError as error:
                warn(
                    f"network {plan.number}: the posterior of the {method} network could not be "
                    f"sampled, and is left out of the comparison: {error}"
                )
    return summarize(chains_by_method, files.observations(plan).arrays(), inputs)
