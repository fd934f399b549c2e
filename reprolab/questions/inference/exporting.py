"""Exporting a stored posterior for users: fields for NumPy and ParaView, and chains for ArviZ.

A `Plan` is one case of a study. Its `Layout` holds the mesh, and says where each input and each
state (an unknown of the PDE) has its values in a flat vector; a `Field` is one such input or state.
`summary` always stands for the arrays of the stored posterior, which `summary.py` lists. The traced
values are the inputs and quantities of interest of which every draw is stored, in "draws.kept" with
the shape (chains, draws, values). Of a large input, only a few *probe* values are traced.
"""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arviz_base import dict_to_dataset
from xarray import DataTree

from reprolab.base.arrays import Array
from reprolab.base.files import atomic_write
from reprolab.errors import warn
from reprolab.fields.field_sets import Field
from reprolab.fields.layout import Layout
from reprolab.questions.inference import files
from reprolab.questions.inference.observations import coordinate_names, observable_columns
from reprolab.questions.inference.traced import fully_traced, traced_columns, traced_indices
from reprolab.study.exports import export_fields
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan

# xarray treats a variable with a dimension's name as that dimension's coordinate. The file has the
# first two dimensions, and ArviZ adds the others in `extract`, `summary`, `hdi`, `eti` and `kde`.
_ARVIZ_DIMENSIONS = {"chain", "draw", "sample", "summary", "ci_bound", "plot_axis", "kde_dim"}
# The keys in `summary` of the sampler's statistics, by their names in the exported file. The misfit
# is the negative log-likelihood, up to a constant.
_SAMPLE_STATISTICS = {
    "misfit": "draws.misfit",
    "acceptance_rate": "draws.chance",
    "diverging": "draws.diverged",
}


def export_posterior(plan: Plan) -> set[Path]:
    """Write the chains, the table of observations and the fields. Return the files' paths."""
    layout = layout_for(plan)
    summary = files.summary(plan).arrays()
    chains_path = files.export_stem(plan, "chains").with_suffix(".nc")
    with atomic_write(chains_path) as scratch:
        arviz_tree(plan, layout, summary).to_netcdf(scratch, engine="h5netcdf")
    table_path = files.export_stem(plan, "observations").with_suffix(".csv")
    with atomic_write(table_path) as scratch:
        _observation_table(layout, summary).to_csv(scratch, index=False, lineterminator="\n")
    stem, mean_inputs = files.export_stem(plan, "posterior"), summary["mean"][: layout.inputs.size]
    field_paths = export_fields(plan, stem, _fields(layout, summary), shape=mean_inputs)
    return {chains_path, table_path, *field_paths}


def _fields(layout: Layout, summary: dict[str, Array]) -> dict[str, tuple[Field, Array]]:
    """Return each field to export, such as "k.mean", as its `Field` and its flat vector."""
    input_vectors = {name: summary[name] for name in ("mean", "std", "map")}
    # "map" is the posterior's mode. In these three vectors, the states follow the inputs.
    state_vectors = {name: vector[layout.inputs.size :] for name, vector in input_vectors.items()}
    input_vectors["laplace_std"] = summary["laplace.std"]  # of the Gaussian fit at the mode
    if "observed.truth" in summary:  # the inputs from which synthetic observations were made
        input_vectors["truth"] = summary["observed.truth"]
    return {
        f"{part.name}.{statistic}": (part, vector)
        for parts, vectors in ((layout.inputs, input_vectors), (layout.states, state_vectors))
        for part in parts
        for statistic, vector in vectors.items()
    }


def arviz_tree(plan: Plan, layout: Layout, summary: dict[str, Array]) -> Any:
    """Return the chains as ArviZ's `DataTree`.

    Each group is built separately, so that a user's name cannot collide with one in another group.
    """
    input_draws, quantity_draws = {}, {}
    # `kind` is "input" or "quantity", and `columns` are its positions among the traced values.
    for (kind, name), columns in traced_columns(plan.spec, layout.inputs).items():
        draws = summary["draws.kept"][..., columns]
        if kind == "quantity":
            quantity_draws[name] = draws[..., 0]
        else:
            input_draws[name] = draws if layout.inputs[name].shape else draws[..., 0]
    groups = {
        "posterior": _input_group(layout, input_draws),
        "predictions": _quantity_group(quantity_draws),
        "sample_stats": dict_to_dataset(
            {name: summary[key] for name, key in _SAMPLE_STATISTICS.items()}
        ),
        "observed_data": _observation_group("observed", summary["observed.values"]),
        "constant_data": _observation_group("noise", summary["observed.noise"]),
    }
    for group in groups.values():
        group.attrs.pop("created_at", None)  # otherwise DVC would see a new file after each run
    return DataTree.from_dict({name: group for name, group in groups.items() if group.data_vars})


def _input_group(layout: Layout, draws: dict[str, Array]) -> Any:
    """Return the inputs' dataset. An input with several values gets a dimension for them."""
    variables = _variable_names("input", draws)
    dimensions: dict[Any, Any] = {}
    coordinates: dict[Any, Any] = {}
    for name, indices in traced_indices(layout.inputs).items():
        part = layout.inputs[name]
        if part.shape:
            suffix = "value" if part in fully_traced(layout.inputs) else "probe"
            dimension = _unused_name(f"{name}_{suffix}", {*variables.values(), *coordinates})
            dimensions[variables[name]] = [dimension]
            coordinates[dimension] = indices
    data = {variables[name]: values for name, values in draws.items()}
    return dict_to_dataset(data, coords=coordinates, dims=dimensions)


def _quantity_group(draws: dict[str, Array]) -> Any:
    variables = _variable_names("quantity", draws)
    return dict_to_dataset({variables[name]: values for name, values in draws.items()})


def _observation_group(name: str, values: Array) -> Any:
    return dict_to_dataset({name: values}, dims={name: ["observation"]}, sample_dims=[])


def _variable_names(kind: str, names: Collection[str]) -> dict[str, str]:
    """Map each of the user's names to the name of its variable in the file."""
    variables = {name: name for name in names}
    for name in sorted(_ARVIZ_DIMENSIONS.intersection(names)):
        variables[name] = _unused_name(name, variables.values())
        warn(
            f"The {kind} '{name}' is named '{variables[name]}' in the chains' .nc file, because "
            f"ArviZ uses '{name}' for a dimension."
        )
    return variables


def _unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _observation_table(layout: Layout, summary: dict[str, Array]) -> pd.DataFrame:
    table = pd.DataFrame(summary["observed.points"], columns=[*coordinate_names(layout)])
    # "column" names the state or component that was observed, and "noise" is a standard deviation.
    table["column"] = np.array(list(observable_columns(layout)))[summary["observed.columns"]]
    table["observed"] = summary["observed.values"]
    table["noise"] = summary["observed.noise"]
    # These are the posterior mean and standard deviation of the model's value, without the noise.
    table["predicted"] = summary["predicted.mean"]
    table["predicted_std"] = summary["predicted.std"]
    return table
