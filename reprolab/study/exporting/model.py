"""Export a trained network, and keep the file only if it predicts what the network does.

The file maps the PDE's inputs m to its states u, and holds the transforms, the bases and the
weights. `torch.export` records the operations, and `formats` writes them.
"""

import io
import json
import logging
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.export import Dim, ExportedProgram

from reprolab.base.arrays import Array
from reprolab.base.files import atomic_write
from reprolab.errors import ReprolabError
from reprolab.fields.layout import Layout
from reprolab.operators.standalone import StandaloneOperator
from reprolab.study.exporting.description import describe_layout
from reprolab.study.exporting.formats import ArrayFunction, ModelFormat, torch_argument
from reprolab.study.networks.index import StoredNetwork
from reprolab.study.networks.predictor import Predictor

_TRACED_BATCH_SIZE = 2  # torch would take a size of 1 for a constant
_CHECKED_BATCH_SIZES = (1, 7)  # a single sample is a special case in many layers
# The file may differ from the network by this fraction of a state's variation, which is its largest
# distance from the mean training solution. It is a choice, a hundred times the usual round-off.
_TOLERANCE = 1e-4
_RELATIVE_ROUND_OFF = 1e-13  # of a state's size, for one that hardly varies
_MAX_CAUSE_LENGTH = 300  # characters; torch's messages may go on for pages
_ABOUT = (
    "A neural operator that predicts the states of a PDE from its inputs, without a correction or "
    "an error estimate. Each input and state is float64, with a first axis of any number of "
    "samples. Far outside an input's `training_range`, predictions may be far off with no warning. "
    "A sample gives NaN if its input is not finite, or outside the range of a transform that the "
    "network inverts."
)
_ABOUT_SHAPES = (
    " The inputs move the body by the spec's `geometry.morph`, and all `points` are those of the "
    "unmoved mesh. The file does not check the shape, so inputs that invert a cell still give "
    "numbers, which mean nothing."
)


def export_model(
    stored: StoredNetwork, study_name: str, file_format: ModelFormat, path: Path
) -> tuple[Layout, float]:
    """Write the network to `path`, or raise an error that says why it cannot be exported.

    Return the layout of its fields, and the largest difference between the file's predictions and
    the network's, as a fraction of the states' variation.
    """
    predictor = Predictor(stored, with_corrector=False)
    layout = predictor.layout
    m = _trial_inputs(predictor, sum(_CHECKED_BATCH_SIZES))
    expected = predictor(m)
    description = _describe(predictor, stored, study_name)
    subject = f"{path}: network {stored.number} ({stored.spec.network.kind}) cannot be exported"
    with atomic_write(path) as temporary:
        with _explaining_failure(subject, stored, advice=""):
            program = _record(StandaloneOperator(predictor.network, layout), layout, m)
        advice = " A .pt2 file can hold more operations." if path.suffix == ".onnx" else ""
        with _explaining_failure(f"{subject} as {path.suffix}", stored, advice):
            file_format.write(program, layout, description, temporary)
            predicted = _predict_in_batches(file_format.load(temporary, layout), layout, m)
        difference = _largest_difference(predicted, expected, predictor)
        if not difference <= _TOLERANCE:
            raise ReprolabError(
                f"{subject}: the file's predictions differ from the network's by {difference:.2g} "
                f"of their variation, and the limit is {_TOLERANCE:g}. A network does that if it "
                "draws random numbers, or lets the samples of a batch affect each other."
            )
    return layout, difference


def _trial_inputs(predictor: Predictor, count: int) -> Array:
    """Return rows of m across the training range. A results folder need not hold the samples."""
    network = predictor.network
    centre = network.input_mean
    if network.input.takes_w:
        centre = predictor.transforms.apply(centre)
    random = np.random.default_rng(0)
    blocks = []
    for field in predictor.layout.inputs:
        low, high = predictor.warn_if_extrapolating.trained_range(field)
        middle = centre[field.row_slice].clip(low, high)
        # A basis filters out most of the noise in a field, so each sample also has its own level.
        fractions = random.random((count, 1)) - random.random((count, field.size))
        blocks.append(middle + fractions * np.where(fractions > 0, high - middle, middle - low))
    return np.hstack(blocks)


def _describe(predictor: Predictor, stored: StoredNetwork, study_name: str) -> str:
    description = {
        "about": _ABOUT + (_ABOUT_SHAPES if predictor.layout.morph else ""),
        "study": study_name,
        "number": stored.number,
        "validation_error_percent": 100 * stored.network.metadata()["validation_error"],
        "spec": stored.network.metadata()["spec"],
        **describe_layout(predictor.layout),
    }
    for field in predictor.layout.inputs:
        # Each end is one number, or one for each of the input's values.
        ends = map(np.squeeze, predictor.warn_if_extrapolating.trained_range(field))
        description["fields"][field.name]["training_range"] = list(ends)
    return json.dumps(description, default=lambda array: array.tolist())


def _record(module: StandaloneOperator, layout: Layout, m: Array) -> ExportedProgram:
    """Record the module's operations, for any number of samples."""
    example = torch_argument(layout.inputs.split_by_name(m[:_TRACED_BATCH_SIZE]))
    module(example)  # lets layers build what they cache
    shapes: Any = torch.export.ShapesCollection()
    samples = Dim("samples")
    for tensor in example.values() if isinstance(example, dict) else [example]:
        shapes[tensor] = {0: samples}
    try:
        return torch.export.export(module, (example,), dynamic_shapes=shapes, strict=False)
    except Exception as error:
        # `len(x)` fixes the batch size, except in strict mode, which understands less of Python.
        try:
            return torch.export.export(module, (example,), dynamic_shapes=shapes, strict=True)
        except Exception:
            raise error from None


def _predict_in_batches(predict: ArrayFunction, layout: Layout, m: Array) -> Array:
    blocks = []
    for batch in np.split(m, np.cumsum(_CHECKED_BATCH_SIZES)[:-1]):
        inputs = layout.inputs.split_by_name(batch)
        states = predict({name: np.ascontiguousarray(values) for name, values in inputs.items()})
        blocks.append([states[state.name].reshape(len(batch), -1) for state in layout.states])
    return np.block(blocks)


def _largest_difference(predicted: Array, expected: Array, predictor: Predictor) -> float:
    """Return the largest difference in any state, relative to that state's variation."""
    deviations = np.abs(expected - predictor.network.output_mean)
    differences = []
    for state in predictor.layout.states:
        values = expected[:, state.row_slice]
        round_off = _RELATIVE_ROUND_OFF * np.abs(values).max()
        scale = max(deviations[:, state.row_slice].max(), round_off / _TOLERANCE) or 1.0
        differences.append(np.abs(predicted[:, state.row_slice] - values).max() / scale)
    return float(np.max(differences))


@contextmanager
def _explaining_failure(subject: str, stored: StoredNetwork, advice: str) -> Iterator[None]:
    """Silence the exporters, which print whole graphs, and turn their errors into one message."""
    previous_level = logging.root.manager.disable
    logging.disable()
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            yield
    except (ReprolabError, OSError, MemoryError):
        raise
    except Exception as error:
        place = _line_in(stored.spec.files.get("network"), error)
        raise ReprolabError(f"{subject}: {place}{_cause_of(error)}{advice}") from error
    finally:
        logging.disable(previous_level)


def _line_in(user_file: Path | None, error: Exception) -> str:
    """Return a prefix such as "net.py:12: " if the error arose in the user's file."""
    frames = traceback.extract_tb(error.__traceback__)
    name = user_file.name if user_file else None
    lines = [frame.lineno for frame in frames if Path(frame.filename).name == name]
    return f"{name}:{lines[-1]}: " if lines else ""


def _cause_of(error: BaseException) -> str:
    """Return the reason for an exporter's error, as whole sentences."""
    while error.__cause__:
        error = error.__cause__
    text = str(error).strip()
    if "data-dependent" in text:
        return (
            "it branches on the values of a tensor, and a file holds one fixed sequence of "
            "operations. Use torch.where in place of `if`."
        )
    if "Constraints violated" in text:
        return (
            "its operations depend on the number of samples. Write x.shape[0] in place of "
            "len(x), and do not loop over the samples."
        )
    if ".numpy()" in text:
        return "it computes with NumPy, and a file can hold only torch's operations."
    if unknown := re.search(r"No ONNX function found for .*?op='(.+?)'", text):
        return f"ONNX has no form of the operation {unknown[1]}."
    return text.partition("\n")[0][:_MAX_CAUSE_LENGTH].rstrip(".") + "."
