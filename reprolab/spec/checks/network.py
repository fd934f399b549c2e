"""Checks a spec's `network` section against the training data, the inputs and the mesh.

Each check yields faults: a location in the spec (a study's YAML file), and a message. Its arguments
are filled by name with the spec's sections. `outline` summarizes the mesh, `distributions` are the
inputs that vary between samples, and `frames` is the number of saved times, or 0 if steady.

Most networks map between two reduced bases, whose sizes are the *ranks*. `network.ranks` has an
entry for each basis that is used. A *derivative basis* for the inputs comes from the Jacobians of
the reduced output by the input, stacked over `basis_samples` samples, and not from principal
components. Each input is `transform(w)` of a random variable w, and a network may take w in its
place. The *state* is the PDE's solution, and `Fno` is a Fourier neural operator.
"""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

from reprolab.spec.expressions.transform import is_invertible
from reprolab.spec.mesh_outline import Outline
from reprolab.spec.parsing.validation import SpecFault
from reprolab.spec.sections.geometry import Geometry, Grid
from reprolab.spec.sections.inputs import Input
from reprolab.spec.sections.network import Data, Fno, Network, ReducedNetwork
from reprolab.spec.sections.optimizer import Optimizer
from reprolab.spec.sections.problem import ProblemSection


def with_default_ranks(arguments: dict[str, Any]) -> Network:
    """Return the network with the ranks that the user left out cut to what the data can give.

    `arguments` has the checks' arguments by name, except those whose section has a fault.
    """
    network: Network = arguments["network"]
    samples = arguments["data"].training_rows
    rows = samples + _enrichment(network)
    max_ranks = {"input_rank": rows, "output_rank": rows}
    if outline := arguments.get("outline"):
        distributions = arguments.get("distributions")
        input_size = outline.nodes if distributions is None else outline.input_size(distributions)
        max_ranks["input_rank"] = min(rows, input_size)
        max_ranks["output_rank"] = min(rows, outline.nodes)
    ranks = {
        name: min(rank, max_ranks[name])
        for name, rank in network.ranks.items()
        if name not in network.model_fields_set
    }
    jacobian_rows = _stacked_jacobian_rows(network.model_copy(update=ranks), samples)
    if "input_rank" in ranks and jacobian_rows:
        ranks["input_rank"] = min(ranks["input_rank"], jacobian_rows)
    return network.model_copy(update=ranks)


def _enrichment(network: Network) -> int:
    """Return how many rows are added to the training samples before each SVD."""
    return network.enrichment if isinstance(network, ReducedNetwork) else 0


def _stacked_jacobian_rows(network: Network, samples: int) -> int | None:
    """Return how many rows a derivative basis is computed from, or None for another basis."""
    if isinstance(network, ReducedNetwork) and network.basis == "derivative":
        return min(network.basis_samples, samples) * network.output_rank
    return None


def _check_ranks_against_data(
    network: Network, data: Data, optimizer: Optimizer
) -> Iterator[SpecFault]:
    if optimizer.start_from:  # the bases are inherited, so any number of samples will do
        return
    rows = data.training_rows  # the samples that are not set aside for validation
    jacobian_rows = _stacked_jacobian_rows(network, rows)
    for name, rank in network.ranks.items():
        location = ("network", name)
        if name == "input_rank" and jacobian_rows:
            if rank > jacobian_rows:
                yield location, f"{rank} is above the {jacobian_rows} stacked Jacobian rows"
        elif rank > rows + _enrichment(network):
            cause = f"{rank} is above the {rows} training rows of {data.samples} samples"
            if _enrichment(network):
                cause += f" and the {_enrichment(network)} rows of network.enrichment"
            yield location, cause


def _check_enrichment(network: Network, data: Data, frames: int) -> Iterator[SpecFault]:
    if not _enrichment(network):
        return
    location = ("network", "enrichment")
    if not network.ranks:
        yield location, "a network on nodal values has no basis"
    elif data.path:
        yield location, "needs samples that are drawn from the spec's inputs, not from data.path"
    elif frames:
        cause = "a linearized trajectory costs as much as a solved one"
        yield location, f"needs a steady problem, since {cause}. Raise data.samples instead"


def _check_loss_weights(network: Network, optimizer: Optimizer, frames: int) -> Iterator[SpecFault]:
    for name in ("h1_weight", "residual_weight", "corrected_weight"):
        if not getattr(optimizer, name) or network.kind == "none":
            continue
        location = ("optimizer", name)
        if network.kind == "linear":
            yield location, "a linear network is fitted by least squares. Use another kind"
        elif frames and name != "h1_weight":
            yield location, "needs a steady problem, and this spec has a time section"


def _check_output_norm(network: Network, optimizer: Optimizer) -> Iterator[SpecFault]:
    if getattr(network, "output_norm", "nodal") == "nodal":
        return
    for name in optimizer.files:  # the user's code and earlier weights assume the basis's own norm
        cause = "cannot be combined with network.output_norm: H1. Use optimizer.h1_weight instead"
        yield ("optimizer", name), cause


def _check_reduced_corrector(network: Network, frames: int) -> Iterator[SpecFault]:
    if network.reduced_corrector and frames:
        cause = "needs a steady problem, and this spec has a time section"
        yield ("network", "reduced_corrector"), f"{cause}. Remove it to correct by Newton's method"


def _check_ranks_against_mesh(
    network: Network,
    problem: ProblemSection,
    distributions: dict[str, Input],
    outline: Outline,
    frames: int,
) -> Iterator[SpecFault]:
    spaces = {
        "input_rank": (outline.input_size(distributions), "inputs"),
        "output_rank": (outline.state_size(problem) * max(frames, 1), "state"),
    }
    for name, rank in network.ranks.items():
        size, space = spaces[name]
        # Defaults are skipped, since they have not been cut if the data section has a fault.
        if name in network.model_fields_set and rank > size:
            yield ("network", name), f"{rank} is above the {size} values of the {space}"


def _check_network_input(network: Network, distributions: dict[str, Input]) -> Iterator[SpecFault]:
    if network.input != "w":
        if getattr(network, "basis", None) == "derivative":
            yield (
                ("network", "basis"),
                "a derivative basis whitens the Gaussian field; add input: w",
            )
        return
    for distribution in distributions.values():
        if not is_invertible(distribution.transform):
            yield (
                ("network", "input"),
                f"cannot invert the transform {distribution.transform}: w must occur once, under "
                "arithmetic, odd powers, exp, log, sqrt, sinh, tanh, erf or atan",
            )


def _check_jacobians_have_bases(network: Network, optimizer: Optimizer) -> Iterator[SpecFault]:
    """Training on Jacobians, and a derivative basis, need both an input and an output basis.

    The kind "none" means that the study trains no network.
    """
    if len(network.ranks) == 2 or network.kind == "none":
        return
    if optimizer.jacobian_weight > 0:
        cause = f"needs two bases, which this {network.kind} network lacks"
        yield ("optimizer", "jacobian_weight"), cause
    if getattr(network, "basis", None) == "derivative":
        yield ("network", "basis"), "a network on nodal values has no basis"


def _check_fourier_neural_operator(
    network: Network, geometry: Geometry, problem: ProblemSection
) -> Iterator[SpecFault]:
    if not isinstance(network, Fno):
        return
    location = ("network", "kind")
    if not isinstance(geometry, Grid):
        yield location, "fno needs a geometry of kind grid"
    elif geometry.adaptive:
        yield location, "fno needs an even grid. Refine it by a number of halvings"
    if any(state.degree > 2 for state in problem.unknowns(1).values()):  # in any dimension
        yield location, "fno needs evenly spaced values, so a degree of 1 or 2"
    if find_spec("neuralop") is None:
        yield location, "fno needs the extra: pip install neuraloperator"


CHECKS: tuple[Callable[..., Iterator[SpecFault]], ...] = (
    _check_ranks_against_data,
    _check_ranks_against_mesh,
    _check_enrichment,
    _check_loss_weights,
    _check_output_norm,
    _check_reduced_corrector,
    _check_network_input,
    _check_jacobians_have_bases,
    _check_fourier_neural_operator,
)
