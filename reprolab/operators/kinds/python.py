"""A user's own torch module, from a function in a Python file."""

import torch
from torch import nn

from reprolab.base.user_code import blaming, load_function
from reprolab.errors import InputError
from reprolab.operators.kinds.shape import Shape
from reprolab.spec.network import PythonNetwork


def build(network: PythonNetwork, shape: Shape) -> nn.Module:
    function = load_function(network.path, network.function)
    with blaming(network.path), torch.no_grad():
        module = function(shape.inputs, shape.outputs, **network.parameters)
        if not isinstance(module, nn.Module):
            raise InputError(
                f"{network.function} must return a torch.nn.Module, not {type(module).__name__}"
            )
        found = tuple(module.eval()(torch.zeros(2, shape.inputs)).shape)
        if found != (2, shape.outputs):
            raise InputError(
                f"the module maps shape {(2, shape.inputs)} to {found}; expected "
                f"{(2, shape.outputs)}"
            )
    return module.train()
