"""Every example study that we ship runs, once it is shrunk to a small mesh and a few samples.

A spec holds the settings of one case of a study, in sections such as `geometry` and `network`.
"""

import pytest
from helpers import CHECKOUT, SPECS

from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.recording import read_metrics
from reprolab.pipeline.workers import Workers
from reprolab.questions.propagation.section import sobol_factors
from reprolab.spec.spec_file import Case, StudySpec
from reprolab.study.loading import load_spec

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("networks")]

SPEC_FILES = {
    path.stem: path
    for path in [*SPECS.glob("*.yaml"), *CHECKOUT.glob("reprolab/template/specs/*.yaml")]
}
TESTED_AT_FULL_SIZE = {"mbb", "inverter", "torsion", "best-hole"}  # in tests/questions/design
# A coarse mesh has no solution at the spec's own Reynolds numbers.
OVERRIDES = {"cavity-reduced": ["geometry.refine=0", "inputs.Re.low=4", "inputs.Re.high=5"]}
CELLS_BY_DIMENSION = {1: (32,), 2: (10, 10), 3: (3, 3, 3)}


def updated(section, **values):
    """Return a copy of the section with those of the values that it has fields for."""
    if section is None:
        return None
    known = {name: value for name, value in values.items() if hasattr(section, name)}
    return section.model_copy(update=known)


def shrink(spec):
    ranks = {name: min(rank, 12) for name, rank in spec.network.ranks.items()}
    # Some statistics, such as Sobol indices, need a minimum number of solves of their own.
    factor_count = len(sobol_factors(spec.distributions, spec.correlation))
    minimum_solves = spec.propagation.minimum_solves(factor_count) if spec.propagation else []
    max_solves = sum(minimum_solves) if len(minimum_solves) > 1 else 32
    evaluation = updated(
        spec.evaluation, out_of_distribution=updated(spec.evaluation.out_of_distribution, samples=4)
    )
    design = updated(spec.design, max_iterations=5)
    if design and design.minimize:  # it has an objective of its own, unlike the paper's example
        design = updated(design, max_solves=200, fresh_solves=64)
        evaluation = updated(evaluation, mesh_error_samples=0)
    if spec.geometry.kind == "cad":  # whose curves keep the mesh from being small
        geometry = updated(spec.geometry, mesh_size=20, refine=0)
        evaluation = updated(evaluation, mesh_error_samples=0)
    else:
        cells = CELLS_BY_DIMENSION[spec.geometry.dimension]
        geometry = updated(spec.geometry, cells=cells, mesh_size=0.1)
    return updated(
        spec,
        geometry=geometry,
        data=updated(spec.data, samples=32, test_samples=4),
        network=updated(spec.network, **ranks, basis_samples=4, width=16),
        optimizer=updated(spec.optimizer, steps=60, learning_rate=0.02, batch_size=8),
        evaluation=evaluation,
        propagation=updated(spec.propagation, max_solves=max_solves, max_predictions=100),
        inference=None,  # tests/questions/inference has smaller ones
        design=design,
    )


@pytest.mark.parametrize("name", sorted(SPEC_FILES.keys() - TESTED_AT_FULL_SIZE))
def test_every_shipped_spec_runs_at_a_small_size(tmp_path, name):
    shipped = load_spec(SPEC_FILES[name], OVERRIDES.get(name, ()))
    specs = [shrink(case.spec) for case in shipped.cases]
    distinct_specs = {spec.model_dump_json(): spec for spec in specs}.values()
    cases = tuple(Case(number, {}, spec) for number, spec in enumerate(distinct_specs, 1))
    study = StudySpec(name, SPEC_FILES[name], settings=(), cases=cases, spec_files=())
    phases = ("data", "train", "evaluate", "optimize", "propagate")
    for plan in run_phases(study, tmp_path, phases, Workers(1)).plans:
        metrics = read_metrics(plan)
        if plan.spec.has_network:  # mean errors in percent, with and without a Newton step
            assert metrics["corrected_mean"] < metrics["nn_mean"] < 100
        elif plan.spec.design:
            assert metrics["optimum/solves"] == 5
        else:
            assert 0 < metrics["propagation_solves"] <= plan.spec.propagation.max_solves
