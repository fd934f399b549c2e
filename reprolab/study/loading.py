"""Loading a spec file, with its checks against the meshes that it names."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from reprolab.errors import naming
from reprolab.mesh import build_mesh
from reprolab.mesh.outline import outline
from reprolab.spec.model import Spec
from reprolab.spec.network import Data
from reprolab.spec.study import Study, read_study


def survey(sections: dict[str, Any], trains: bool = True) -> Data:
    from reprolab.study import stored_data  # few specs need it, and stages must start quickly

    return stored_data.survey(sections, trains)


def load_study(path: Path, settings: Sequence[str] = (), trains: bool = True) -> Study:
    """An InputError lists every fault, with file, line and field.

    Unless the caller `trains`, a data set may have any number of rows.
    """
    study = read_study(path, settings, outline, partial(survey, trains=trains))
    observed = {
        case.spec.model_dump_json(include={"geometry", "problem", "inference"}): case.spec
        for case in study.cases
        if case.spec.inference
    }
    for spec in observed.values():
        _check_observations(spec, path)
    return study


def _check_observations(spec: Spec, path: Path) -> None:
    from reprolab.fields.layout import Layout
    from reprolab.fields.observations import observations_for

    assert spec.inference is not None
    layout = Layout(spec, build_mesh(spec.geometry))
    with naming(path) if spec.inference.synthetic else nullcontext():
        observations_for(spec.inference, layout)
