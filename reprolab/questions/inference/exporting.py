"""A stored posterior under names that a user can find: for NumPy, ParaView and ArviZ."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arviz_base import from_dict

from reprolab.base.arrays import Array
from reprolab.base.files import replacing
from reprolab.fields.layout import Layout
from reprolab.fields.parts import Part
from reprolab.questions.inference import files
from reprolab.questions.inference.observations import column_names, coordinate_names
from reprolab.questions.inference.watched import kept_columns, listed, watched_values
from reprolab.study.exports import export_fields
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan


def export(plan: Plan) -> set[Path]:
    layout, stored = layout_for(plan), files.summary(plan).arrays()
    with replacing(chains := files.exported(plan, "chains").with_suffix(".nc")) as scratch:
        _tree(plan, layout, stored).to_netcdf(scratch, engine="h5netcdf")
    with replacing(table := files.exported(plan, "observations").with_suffix(".csv")) as scratch:
        _write_observations(scratch, layout, stored)
    fields = export_fields(plan, files.exported(plan, "posterior"), _fields(layout, stored))
    return {chains, table, *fields}


def _fields(layout: Layout, stored: dict[str, Array]) -> dict[str, tuple[Part, Array]]:
    of_inputs = {name: stored[name] for name in ("mean", "std", "map")}
    of_states = {name: row[layout.inputs.size :] for name, row in of_inputs.items()}
    of_inputs["laplace_std"] = stored["laplace.std"]
    of_inputs |= {"truth": stored["observed.truth"]} if "observed.truth" in stored else {}
    return {
        f"{part.name}.{name}": (part, row)
        for parts, rows in ((layout.inputs, of_inputs), (layout.states, of_states))
        for part in parts
        for name, row in rows.items()
    }


def _tree(plan: Plan, layout: Layout, stored: dict[str, Array]) -> Any:
    columns, values = kept_columns(plan.spec, layout.inputs), watched_values(layout.inputs)
    groups: dict[str, dict[str, Array]] = {"posterior": {}, "predictions": {}}
    dimensions, coordinates = {"observed": ["observation"], "noise": ["observation"]}, {}
    for (kind, name), span in columns.items():
        draws = stored["draws.kept"][..., span]
        if kind == "quantity":
            groups["predictions"][name] = draws[..., 0]
        elif not layout.inputs[name].shape:
            groups["posterior"][name] = draws[..., 0]
        else:
            axis = f"{name}_{'value' if layout.inputs[name] in listed(layout.inputs) else 'probe'}"
            groups["posterior"][name] = draws
            dimensions[name], coordinates[axis] = [axis], values[name]
    groups["sample_stats"] = {
        "misfit": stored["draws.misfit"],
        "acceptance_rate": stored["draws.chance"],
        "diverging": stored["draws.diverged"],
    }
    groups["observed_data"] = {"observed": stored["observed.values"]}
    groups["constant_data"] = {"noise": stored["observed.noise"]}
    tree = from_dict(
        {name: group for name, group in groups.items() if group},
        coords=coordinates,
        dims=dimensions,
        pred_dims={},
    )
    for node in tree.subtree:
        node.attrs.pop("created_at", None)  # or DVC would see a new file at each run
    return tree


def _write_observations(path: Path, layout: Layout, stored: dict[str, Array]) -> None:
    table = pd.DataFrame(stored["observed.points"], columns=[*coordinate_names(layout)])
    table["column"] = np.array(list(column_names(layout)))[stored["observed.columns"]]
    table["observed"], table["noise"] = stored["observed.values"], stored["observed.noise"]
    table["predicted"], table["predicted_std"] = stored["predicted.mean"], stored["predicted.std"]
    table.to_csv(path, index=False, lineterminator="\n")
