"""Write a recorded torch program as `.pt2` or ONNX, and load such a file as a NumPy function.

Both formats carry a description, as JSON under the key `DESCRIPTION_KEY`.
"""

import os
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Protocol

import torch
from torch.export import ExportedProgram

from reprolab.base.arrays import Array
from reprolab.errors import InputError, ReprolabError
from reprolab.fields.layout import Layout

DESCRIPTION_KEY = "reprolab.json"
_ONNX_PACKAGES = ("onnx", "onnxscript", "onnxruntime")
_ONNX_OPSET = 18  # the oldest that torch's exporter writes without a conversion
_ONNX_MAX_BYTES = 2**31  # the limit of a Protocol Buffers message

type ArrayFunction = Callable[[dict[str, Array]], dict[str, Array]]  # from inputs to states


class ModelFormat(Protocol):
    """A kind of file. The `layout` has the names of the inputs and of the states."""

    def write(self, program: ExportedProgram, layout: Layout, description: str, path: Path) -> None:
        """Write the program and its description."""

    def load(self, path: Path, layout: Layout) -> ArrayFunction:
        """Load the file as its users would."""


def format_for(path: Path) -> ModelFormat:
    """Return the format that the file's name asks for, if it is known and installed."""
    if path.suffix == ".pt2":
        return _Pt2()
    if path.suffix != ".onnx":
        raise InputError(f"{path}: the model's name must end in .onnx or .pt2")
    if missing := [name for name in _ONNX_PACKAGES if find_spec(name) is None]:
        raise ReprolabError(
            f"{path}: ONNX needs {', '.join(missing)}. Run `reprolab install onnx`, or export to "
            "a .pt2 file, which needs nothing more."
        )
    # ONNX Runtime sends usage data to its makers, unless this is set before it is imported.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    return _Onnx()


def torch_argument(inputs: dict[str, Array]) -> torch.Tensor | dict[str, torch.Tensor]:
    """Return the argument of a torch program: the only input, or else a dict of them."""
    tensors = {name: torch.tensor(values) for name, values in inputs.items()}
    return tensors if len(tensors) > 1 else next(iter(tensors.values()))


class _Pt2:
    def write(self, program: ExportedProgram, layout: Layout, description: str, path: Path) -> None:
        for node in program.graph.nodes:  # A stack trace would reveal this machine's folders.
            node.meta.pop("stack_trace", None)
        torch.export.save(program, path, extra_files={DESCRIPTION_KEY: description})

    def load(self, path: Path, layout: Layout) -> ArrayFunction:
        program = torch.export.load(path)
        _require_standard_operators(program)
        module = program.module()

        def predict(inputs: dict[str, Array]) -> dict[str, Array]:
            u = module(torch_argument(inputs))
            states = u if isinstance(u, dict) else {layout.states.names[0]: u}
            return {name: values.numpy(force=True) for name, values in states.items()}

        return predict


def _require_standard_operators(program: ExportedProgram) -> None:
    """Refuse an operator that only this process knows, with which the file would load only here."""
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            if getattr(node.target, "namespace", "aten") not in ("aten", "prims", "higher_order"):
                raise ValueError(f"it calls {node.target}, an operator that is not part of torch")


class _Onnx:
    def write(self, program: ExportedProgram, layout: Layout, description: str, path: Path) -> None:
        import onnx
        import onnxscript.optimizer

        # The exporter's optimizer drops the addition of a small constant and the multiplication by
        # one near 1, which in SI units may be the whole signal.
        converted: Any = torch.onnx.export(
            program,
            input_names=layout.inputs.names,
            output_names=layout.states.names,
            opset_version=_ONNX_OPSET,
            optimize=False,
            verbose=False,
        )
        onnxscript.optimizer.remove_unused_nodes(converted.model)
        weights = converted.model.graph.initializers.values()
        if sum(weight.const_value.nbytes for weight in weights) >= _ONNX_MAX_BYTES:
            raise ValueError("its weights and bases exceed the 2 GiB that an ONNX file can hold")
        model = converted.model_proto
        for node in model.graph.node:  # Their stack traces would reveal this machine's folders.
            del node.metadata_props[:]
        _name_batch_axis(model)
        model.doc_string = f"A neural operator. The metadata '{DESCRIPTION_KEY}' describes it."
        onnx.helper.set_model_props(model, {DESCRIPTION_KEY: description})
        onnx.save(model, path)

    def load(self, path: Path, layout: Layout) -> ArrayFunction:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        options.log_severity_level = 4  # Errors are raised as well, so they need not be logged.
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
        names = layout.states.names
        return lambda inputs: dict(zip(names, session.run(names, inputs), strict=True))


def _name_batch_axis(model: Any) -> None:
    """Call the batch size "samples", in place of the symbol that torch gave it."""
    graph = model.graph
    symbol = graph.input[0].type.tensor_type.shape.dim[0].dim_param
    for value in (*graph.input, *graph.output, *graph.value_info):
        for axis in value.type.tensor_type.shape.dim:
            if axis.dim_param == symbol:
                axis.dim_param = "samples"
