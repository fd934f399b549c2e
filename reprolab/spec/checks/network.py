"""Checks of the network against the data, the inputs and the mesh."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

from reprolab.spec.geometry import Geometry, Grid
from reprolab.spec.inputs import Input
from reprolab.spec.network import Data, Fno, Network, Optimizer, Reduced
from reprolab.spec.outline import Outline
from reprolab.spec.problem import Equation
from reprolab.spec.transform import is_invertible
from reprolab.spec.validation import Fault


def with_fitting_ranks(known: dict[str, Any]) -> Network:
    network: Network = known["network"]
    most = dict.fromkeys(network.ranks, known["data"].training_rows)
    if (shape := known.get("shape")) is not None:
        inputs = shape.input_size(known["laws"]) if "laws" in known else shape.nodes
        sizes = {"input_rank": inputs, "output_rank": shape.nodes}
        most = {name: min(rows, sizes[name]) for name, rows in most.items()}
    fitted = {
        name: min(rank, most[name])
        for name, rank in network.ranks.items()
        if name not in network.model_fields_set
    }
    return network.model_copy(update=fitted)


def _ranks_fit_rows(network: Network, data: Data) -> Iterator[Fault]:
    rows = data.training_rows
    for name, rank in network.ranks.items():
        if isinstance(network, Reduced) and network.basis == "derivative" and name == "input_rank":
            if rank > (stacked := min(network.basis_samples, rows) * network.output_rank):
                yield ("network", name), f"{rank} is above the {stacked} stacked Jacobian rows"
        elif rank > rows:
            yield (
                ("network", name),
                f"{rank} is above the {rows} training rows of {data.samples} samples",
            )


def _ranks_fit_mesh(
    network: Network, problem: Equation, laws: dict[str, Input], shape: Outline
) -> Iterator[Fault]:
    sizes = {
        "input_rank": (shape.input_size(laws), "inputs"),
        "output_rank": (shape.state_size(problem), "state"),
    }
    for name, rank in network.ranks.items():
        if rank > sizes[name][0]:
            yield (
                ("network", name),
                "{} is above the {} values of the {}".format(rank, *sizes[name]),
            )


def _input_field(network: Network, laws: dict[str, Input]) -> Iterator[Fault]:
    for law in laws.values() if network.input == "w" else ():
        if not is_invertible(law.transform):
            yield (
                ("network", "input"),
                f"cannot invert the transform {law.transform}: w must occur once, under "
                "arithmetic, odd powers, exp, log, sqrt, sinh, tanh or atan",
            )
    if getattr(network, "basis", None) == "derivative" and network.input != "w":
        yield ("network", "basis"), "a derivative basis whitens the Gaussian field; add input: w"


def _derivatives(network: Network, optimizer: Optimizer) -> Iterator[Fault]:
    if len(network.ranks) < 2:
        if optimizer.jacobian_weight > 0:
            yield (
                ("optimizer", "jacobian_weight"),
                f"needs two bases, which this {network.kind} network lacks",
            )
        if getattr(network, "basis", None) == "derivative":
            yield ("network", "basis"), "a network on nodal values has no basis"


def _fno(network: Network, geometry: Geometry, problem: Equation) -> Iterator[Fault]:
    if isinstance(network, Fno):
        if not isinstance(geometry, Grid):
            yield ("network", "kind"), "fno needs a geometry of kind grid"
        if any(state.degree > 2 for state in problem.unknowns(1).values()):
            yield ("network", "kind"), "fno needs evenly spaced values, so a degree of 1 or 2"
        if find_spec("neuralop") is None:
            yield ("network", "kind"), "fno needs the extra: pip install neuraloperator"


CHECKS: tuple[Callable[..., Iterator[Fault]], ...] = (
    _ranks_fit_rows,
    _ranks_fit_mesh,
    _input_field,
    _derivatives,
    _fno,
)
