"""A stored posterior under names that a user can find: for NumPy, ParaView and ArviZ."""

from pathlib import Path
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.base.files import replacing
from reprolab.fields.layout import Layout
from reprolab.fields.observations import column_names
from reprolab.fields.paraview import write_for_paraview
from reprolab.fields.parts import Part
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan
from reprolab.study.watched import kept_columns, listed, watched_values


def write_posterior(arrays: Path, plan: Plan) -> set[Path]:
    assert plan.inference is not None
    layout, stored = layout_for(plan.spec, plan.mesh), plan.inference.file.arrays()
    fields, folder = _fields(layout, stored), arrays.parent
    Artifact(arrays).write({name: part.of(row) for name, (part, row) in fields.items()}, {})
    with replacing(paraview := arrays.with_suffix(".vtu")) as scratch:
        drawn = {name: pair for name, pair in fields.items() if pair[0].placing != "scalar"}
        write_for_paraview(scratch, ".vtu", layout, drawn)
    with replacing(chains := folder / f"chains-{plan.number:02}.nc") as scratch:
        _tree(plan, layout, stored).to_netcdf(scratch, engine="h5netcdf")
    with replacing(table := folder / f"observations-{plan.number:02}.csv") as scratch:
        _write_observations(scratch, layout, stored)
    return {arrays, paraview, chains, table}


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
    from arviz_base import from_dict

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
            groups["posterior"][name], dimensions[name], coordinates[axis] = (
                draws,
                [axis],
                values[name],
            )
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
    import pandas as pd

    table = pd.DataFrame(stored["observed.points"], columns=[*"xyz"[: layout.mesh.dimension]])
    table["column"] = np.array(list(column_names(layout)))[stored["observed.columns"]]
    table["observed"], table["noise"] = stored["observed.values"], stored["observed.noise"]
    table["predicted"], table["predicted_std"] = stored["predicted.mean"], stored["predicted.std"]
    table.to_csv(path, index=False, lineterminator="\n")
