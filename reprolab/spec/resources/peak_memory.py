"""Estimates the peak memory of one process of a study, including the finer models that it builds.

Two finite element models stay in memory: the study's own, and the *enriched* one, with elements of
the next higher degree, which estimates the discretization error. Others are temporary and come one
after another: a locally refined mesh that tests a peak value for a singularity, a mesh of halved
cells for the discretization error of statistics, and the models of a design optimization.

A spec is a study's YAML file, and an `Outline` has the counts of its mesh. Its `box` has the cells
along each axis of a similar grid. A `Footprint` has the estimated `bytes` of a process with one
model, of which `model_bytes` are the model's own. A model for `few_samples` keeps only one
factorization at a time. A *state* is an unknown field.
"""

import math
from dataclasses import replace

from reprolab.spec.checks.singular_peaks import peak_quantities
from reprolab.spec.mesh_outline import Outline
from reprolab.spec.model import Spec
from reprolab.spec.resources.footprint import Footprint, estimate_footprint
from reprolab.spec.sections.inputs import design_inputs, has_random_input
from reprolab.spec.sections.network import Transolver

# A finer model is built only within these limits, which are chosen to keep it to about 3 GB.
_MAX_CELL_ENTRIES = 100_000_000  # of all its element matrices
_MAX_UNKNOWNS = {1: 5_000_000, 2: 600_000, 3: 460_000}  # by dimension
# Several unknown fields need a direct solver, so `_MAX_UNKNOWNS` is then divided by this.
_COUPLED_MEMORY_FACTOR = {1: 4, 2: 4, 3: 9}
# If a 3D mesh of halved cells would have more unknowns than this, and the elements' degree is above
# 1, the enriched model is used in its place. The value is a choice.
MAX_HALVED_UNKNOWNS_3D = 150_000
# The cells that local refinement around a peak adds, by dimension. The count for 3D is that of the
# bracket in the tutorial.
_PEAK_TEST_CELLS = {1: 20, 2: 500, 3: 19_000}
# The most modes of a reduced corrector, and the most samples that give its basis and its Jacobians.
MAX_REDUCED_MODES = 160
MAX_REDUCED_BASIS_SAMPLES = 512
MAX_LINEARIZED_SAMPLES = 128
_TORCH_BYTES = 500e6  # roughly what importing torch and Lightning takes
_GROWTH_STEP = 1.1  # The limit of adaptive refinement is searched to within this factor.


def can_build_finer_model(
    dimension: int, states: int, unknowns: float, cell_entries: float
) -> bool:
    """Return whether a finer model of these sizes is built, whatever memory the machine has.

    `states` counts its unknown fields, and `cell_entries` the entries of all its element matrices.
    """
    max_unknowns = _MAX_UNKNOWNS[dimension] / (
        _COUPLED_MEMORY_FACTOR[dimension] if states > 1 else 1
    )
    return unknowns <= max_unknowns and cell_entries <= _MAX_CELL_ENTRIES


def refinement_limit(spec: Spec, outline: Outline) -> float:
    """Return the greatest factor by which adaptive refinement can multiply the cells."""
    adaptive = spec.geometry.adaptive
    if not adaptive:
        return 1

    def is_reachable(growth: float) -> bool:
        grown = _with_more_cells(outline, growth)
        is_allowed = grown.state_size(spec.problem) <= adaptive.max_unknowns
        # Adaptive refinement needs the enriched model, whose size is 0 if it is too large to build.
        return is_allowed and _enriched_model_bytes(spec, grown) > 0

    growth = 1.0
    while is_reachable(_GROWTH_STEP * growth):
        growth *= _GROWTH_STEP
    return growth


def peak_bytes(spec: Spec, outline: Outline, growth: float = 1) -> float:
    """Estimate the peak memory on a mesh with `growth` times the cells.

    The density filters of a topology optimization are not counted.
    """
    outline = _with_more_cells(outline, growth)
    main = estimate_footprint(spec, outline)
    enriched = _enriched_model_bytes(spec, outline)
    estimates_error = spec.evaluation.mesh_error_samples > 0  # that is, the discretization error
    resident = enriched if estimates_error or spec.geometry.adaptive else 0
    is_deterministic_design = bool(design_inputs(spec.distributions)) and not has_random_input(
        spec.distributions
    )

    temporary = [0.0]
    if peak_quantities(spec):  # point values and maxima that may be singular, such as stresses
        refined = _with_more_cells(outline, 1 + _PEAK_TEST_CELLS[outline.dimension] / outline.cells)
        temporary.append(estimate_footprint(spec, refined, few_samples=True).model_bytes)
    if enriched and spec.asks("propagation"):  # the study computes statistics of the solution
        # Without a halved mesh the enriched model is used, which `resident` may already count.
        temporary.append(_halved_model_bytes(spec, outline) or enriched - resident)
    if spec.has_reduced_corrector:
        temporary.append(_reduced_corrector_bytes(spec, outline))
    if is_deterministic_design:
        design_model = estimate_footprint(spec, outline, few_samples=True).model_bytes
        temporary.append(design_model + (enriched if estimates_error else 0))

    base = main.bytes
    if spec.has_network:  # the study trains a neural network
        base += _TORCH_BYTES + transolver_bytes(spec, outline) + _loss_term_bytes(spec, outline)
    elif is_deterministic_design and not estimates_error:
        base -= main.model_bytes  # With no samples to solve, the main solver is never set up.
    return base + resident + max(temporary)


def _loss_term_bytes(spec: Spec, outline: Outline) -> float:
    """Return the memory of the samples in float64, which further terms of the loss hold twice."""
    optimizer = spec.optimizer
    weights = optimizer.h1_weight, optimizer.residual_weight, optimizer.corrected_weight
    has_terms = any(weights) or optimizer.loss is not None
    return 2 * 8 * spec.data.samples * outline.sample_size(spec) if has_terms else 0


def _reduced_corrector_bytes(spec: Spec, outline: Outline) -> float:
    """Return the memory of training a reduced corrector. The numbers of copies are measured."""
    samples = min(spec.data.training_rows, MAX_REDUCED_BASIS_SAMPLES)
    linearized = min(samples, MAX_LINEARIZED_SAMPLES)
    modes = min(samples, MAX_REDUCED_MODES)
    state_size, sample_size = outline.state_size(spec.problem), outline.sample_size(spec)
    for_basis = samples * sample_size + 4 * (samples + modes) * state_size
    adjoints = linearized * len(spec.evaluation.quantities)
    for_regressions = linearized * (sample_size + 8 * modes**2)
    for_regressions += (6 * modes + 2 * adjoints) * state_size
    return 8 * max(for_basis, for_regressions)


def transolver_bytes(spec: Spec, outline: Outline) -> float:
    """Estimate the memory of training a Transolver, or return 0 for another kind of network."""
    network = spec.network
    if not isinstance(network, Transolver):
        return 0
    states = spec.problem.unknowns(outline.dimension).values()
    degree = max(state.degree for state in states)
    points = outline.nodes * math.prod((degree * n + 1) / (n + 1) for n in outline.box)
    # The backward pass needs these float32 numbers at each point of each sample in a batch. A layer
    # keeps six arrays of features, and the slices' weights with and without the volumes.
    per_layer = 6 * network.width + 2 * network.heads * network.slices
    outputs = max(spec.frames, 1) * sum(state.components for state in states)
    per_point = network.layers * per_layer + 3 * network.width + 4 * outputs
    batch_size = min(getattr(spec.optimizer, "batch_size", math.inf), spec.data.training_rows)
    if spec.optimizer.residual_weight:  # that term of the loss also predicts for further inputs
        batch_size += spec.optimizer.unsolved_samples
    # Gradients and temporary arrays take about as much as two layers of one sample.
    activations = points * (batch_size * per_point + 2 * per_layer)
    # With no basis, all samples are in memory at full size, about twice while they are encoded.
    return 4 * (activations + 2 * spec.data.samples * outline.sample_size(spec))


def _enriched_model_bytes(spec: Spec, outline: Outline) -> float:
    """Return the memory of the model of the next higher degree, or 0 if it is not built."""
    enriched = spec.model_copy(update={"problem": spec.problem.with_higher_degree()})
    return _bytes_if_built(estimate_footprint(enriched, outline, few_samples=True))


def _halved_model_bytes(spec: Spec, outline: Outline) -> float:
    """Return the memory of the model on halved cells, or 0 if it is not built."""
    halved = estimate_footprint(
        spec, _with_more_cells(outline, 2**outline.dimension), few_samples=True
    )
    degree = max(state.degree for state in spec.problem.unknowns(outline.dimension).values())
    is_large = outline.dimension == 3 and halved.sizes.unknowns > MAX_HALVED_UNKNOWNS_3D
    return 0 if is_large and degree > 1 else _bytes_if_built(halved)


def _bytes_if_built(finer: Footprint) -> float:
    sizes = finer.sizes
    is_built = can_build_finer_model(
        sizes.dimension, sizes.states, sizes.unknowns, finer.cell_entries
    )
    return finer.model_bytes if is_built else 0


def _with_more_cells(outline: Outline, growth: float) -> Outline:
    """Return the outline of a mesh of the same shape, with `growth` times the cells."""
    box = tuple(cells * growth ** (1 / outline.dimension) for cells in outline.box)
    node_growth = math.prod(
        (new + 1) / (old + 1) for new, old in zip(box, outline.box, strict=True)
    )
    return replace(
        outline,
        box=box,
        nodes=round(node_growth * outline.nodes),
        cells=round(growth * outline.cells),
    )
