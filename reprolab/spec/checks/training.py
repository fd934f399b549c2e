"""Checks the fields of a spec's `optimizer` section that name the user's files.

Each check yields faults: a location in the spec (a study's YAML file), and a message.
"""

from collections.abc import Callable, Iterator

from reprolab.spec.checks.files import check_python_function
from reprolab.spec.parsing.validation import SpecFault
from reprolab.spec.sections.network import Linear, Network
from reprolab.spec.sections.optimizer import Optimizer


def _check_functions(optimizer: Optimizer) -> Iterator[SpecFault]:
    for field, path in optimizer.python_files.items():
        yield from check_python_function("optimizer", path, function=field, field=field)


def _check_network_takes_steps(network: Network, optimizer: Optimizer) -> Iterator[SpecFault]:
    if isinstance(network, Linear):
        for field in optimizer.files:
            yield (
                ("optimizer", field),
                "has no effect on a linear network, which is fitted by least squares. Remove it, "
                "or choose another network.kind",
            )


CHECKS: tuple[Callable[..., Iterator[SpecFault]], ...] = (
    _check_functions,
    _check_network_takes_steps,
)
