"""Loading a spec file, with its checks against the meshes that it names."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from reprolab.mesh.outline import outline
from reprolab.spec.sections import discovered
from reprolab.spec.study import Study, read_study
from reprolab.study.stored_data import survey


def load_study(path: Path, settings: Sequence[str] = (), trains: bool = True) -> Study:
    """An InputError lists every fault, with file, line and field.

    Unless the caller `trains`, a data set may have any number of rows.
    """
    study = read_study(path, settings, outline, partial(survey, trains=trains))
    for question in discovered():
        used = {"geometry", "problem", "time", question.name}
        specs = (case.spec for case in study.cases if question.is_asked(case.spec))
        for spec in {spec.model_dump_json(include=used): spec for spec in specs}.values():
            question.check_on_mesh(spec, path)
    return study
