"""A user's own torch module as the trainable part of a neural operator (`kind: python`).

The user's file has a function, `build(inputs, outputs, **parameters)` unless the settings name
another. It returns a module from (samples, inputs) to (samples, outputs). `inputs` and `outputs`
count the coefficients of the PDE's input and solution in a reduced basis, or their nodal values.
If the function has a parameter `mesh`, that gets a `NetworkMesh`.

The file may read data and import modules beside it. To be reproducible, a study runs a snapshot: a
copy of the file and of all that it reads, which a manifest lists. `UserCode.running` directs the
code's reads to that copy, and `locate_user_errors` turns its exceptions into errors that name its
line.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from reprolab.base.snapshots import CodeSnapshot
from reprolab.base.user_code import UserCode, locate_user_errors
from reprolab.errors import InputError
from reprolab.fields.layout import Layout
from reprolab.operators.kinds.network_mesh import NetworkMesh
from reprolab.operators.kinds.shape import CoreShape
from reprolab.spec.sections.network import PythonNetwork

_TRIAL_BATCH_SIZE = 2  # the least that batch normalization accepts in training mode
_REDUCED_NOTE = "(It maps basis coefficients. For values on the mesh, set network.reduced: false.)"


@dataclass(frozen=True)
class _BuildArguments:
    """All that another process needs to build the module again."""

    snapshot: CodeSnapshot
    settings: PythonNetwork
    shape: CoreShape


def run_trial(settings: PythonNetwork, inputs: int, outputs: int, layout: Layout | None) -> bool:
    """Build the module and call it in eval and train mode, to record which files it reads.

    Return False, with no module built, if it needs the mesh and there is no `layout`.
    """
    code = UserCode(settings.path)
    with torch.random.fork_rng(devices=[]), locate_user_errors(settings.path), code.running():
        torch.manual_seed(settings.seed)
        function = code.load_definition(settings.function)
        if layout is None and _asks_for_mesh(function, settings):
            return False
        module = _call_user_function(function, settings, inputs, outputs, layout)  # in eval mode
        module(torch.zeros(_TRIAL_BATCH_SIZE, inputs))
    return True


def build(settings: PythonNetwork, shape: CoreShape) -> nn.Module:
    code = UserCode(settings.path)
    with locate_user_errors(settings.path), code.running():
        function = code.load_definition(settings.function)
        module = _call_user_function(function, settings, shape.inputs, shape.outputs, shape.layout)
    reads_other_files = code.manifest and not code.manifest.is_empty
    if reads_other_files and not isinstance(module, torch.jit.ScriptModule):
        # `forward` may read files and import modules too, so it must also run in the snapshot.
        vars(module)["forward"] = partial(_run_forward, code, module.forward)
        # Pickle cannot find the classes of a snapshot's modules, so unpickling rebuilds the module.
        arguments = _BuildArguments(CodeSnapshot(settings.path), settings, shape)
        vars(module)["__reduce_ex__"] = partial(_reduce_for_pickle, module, arguments)
    return module


def _asks_for_mesh(function: Callable[..., Any], settings: PythonNetwork) -> bool:
    """Tell whether a parameter `mesh` is left after the two sizes and the spec's `parameters`."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # a compiled function may have no signature
        return False
    names = [each.name for each in parameters[2:] if each.kind != each.VAR_KEYWORD]
    return "mesh" in names and "mesh" not in settings.parameters


@torch.no_grad()
def _call_user_function(
    function: Callable[..., Any],
    settings: PythonNetwork,
    inputs: int,
    outputs: int,
    layout: Layout | None,
) -> nn.Module:
    """Return the user's module in training mode, after checking the shape of its output."""
    keywords = dict(settings.parameters)
    if layout is not None and _asks_for_mesh(function, settings):
        keywords["mesh"] = NetworkMesh.from_layout(layout)
    module = function(inputs, outputs, **keywords)
    if not isinstance(module, nn.Module):
        raise InputError(
            f"{settings.function} must return a torch.nn.Module, not {type(module).__name__}"
        )
    input_shape = (_TRIAL_BATCH_SIZE, inputs)
    expected_shape = (_TRIAL_BATCH_SIZE, outputs)
    try:
        output_shape = tuple(module.eval()(torch.zeros(input_shape)).shape)
        if output_shape != expected_shape:
            raise InputError(
                f"the module maps shape {input_shape} to {output_shape}; expected {expected_shape}"
            )
    except Exception as error:
        if "mesh" in keywords and settings.reduced:
            error.add_note(_REDUCED_NOTE)
        raise
    return module.train()


def _run_forward(code: UserCode, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    # Skip the detection of files that C libraries open, which would slow every call.
    with code.running(observe_arguments=False):
        return forward(*args, **kwargs)


def _reduce_for_pickle(
    module: nn.Module, arguments: _BuildArguments, _protocol: int
) -> tuple[Any, ...]:
    tensors = dict(module.named_parameters()) | dict(module.named_buffers())
    return _rebuild_module, (arguments, tensors, module.training)


def _rebuild_module(
    arguments: _BuildArguments, tensors: dict[str, torch.Tensor], is_training: bool
) -> nn.Module:
    settings = arguments.settings.model_copy(update={"path": arguments.snapshot.restore()})
    with torch.random.fork_rng(devices=[]):  # copying must not disturb the caller's seed
        module = build(settings, arguments.shape)
    for name, tensor in (*module.named_parameters(), *module.named_buffers()):
        tensor.data = tensors[name].data
        tensor.requires_grad_(tensors[name].requires_grad)
    return module.train(is_training)
