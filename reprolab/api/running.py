"""`reprolab.run`, the Python form of the command `reprolab run`.

A spec describes a study: the PDE, its inputs, a network and what to compute. A lab is the folder
that holds the results, in `results/<name>/`, and the MLflow store that tracks them. The arguments
are checked in the user's process. The study then runs in a background process, with the lab as its
working folder, through the same code as the command.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from reprolab.api.background import call_in_background
from reprolab.api.paths import as_path
from reprolab.api.spec_values import map_file_names, to_plain, to_setting, to_yaml
from reprolab.api.study import Study, TrainedStudy
from reprolab.base.files import write_text
from reprolab.errors import InputError, ignore_warnings
from reprolab.pipeline.phases import phases_until, run_phases_with_lock_held, study_lock
from reprolab.pipeline.workers import Workers
from reprolab.study.loading import load_spec as load_spec

# A name becomes a file's name, which common file systems limit to 255 bytes with its suffix.
_MAX_NAME_BYTES = 250
_STORED_SPEC_HEADER = """\
# reprolab.run wrote this spec from its arguments. record.json has the values of `set`.
"""


def run(
    spec: str | PathLike[str] | Mapping[str, Any],
    *,
    set: Mapping[str, Any] | None = None,
    name: str | None = None,
    lab: str | PathLike[str] | None = None,
    workers: int | None = None,
    until: Literal["train", "report"] = "report",
) -> Study:
    """Run a study, as the command ``reprolab run`` does, and return its results.

    The results go to ``<lab>/results/<name>/`` and are tracked in MLflow. Whatever is already
    stored there is reused, so an interrupted call resumes, and a repeated one computes nothing.
    The work is done in another process, so it neither changes nor depends on this one's settings
    of torch, matplotlib or logging. Every relative path starts from the working folder, apart from
    those inside a spec file, which start from that file.

    Parameters
    ----------
    spec : str, path or dict
        A spec file, or the same fields as a dict. A dict may hold NumPy numbers and arrays, tuples
        and paths. It is stored with the results, as ``<name>.yaml``.
    set : dict, optional
        Fields to override, by their dotted names, as in ``{"prior.gamma": 0.04}``. None removes a
        field.
    name : str, optional
        The name of the study. A dict needs one. The default for a file is its stem.
    lab : str or path, optional
        The folder for the results and the MLflow store. It is created if need be. The default is
        the working folder.
    workers : int, optional
        The number of processes that compute, which changes no result. The default is
        ``$REPROLAB_WORKERS``, or else up to one for each core and at most 8.
    until : {"report", "train"}, optional
        With "train", the study stops before any network is tested. The result then has
        `validation_errors` and surrogates, but no tables. That suits a search for settings, whose
        calls should all have one `name`, so that they share the solved samples.

    Returns
    -------
    Study

    Raises
    ------
    InputError
        If an argument, the spec or a file that it names cannot be used.
    SolveError
        If more samples have no solution than the spec allows.

    Examples
    --------
    >>> import reprolab
    >>> spec = {
    ...     "geometry": {"kind": "grid", "cells": [8]},
    ...     "inputs": {"k": {"kind": "uniform", "low": 1, "high": 2}},
    ...     "problem": {"diffusivity": "k", "source": 1, "dirichlet": {"left": 0}},
    ...     "network": {"kind": "linear", "output_rank": 1},
    ... }
    >>> study = reprolab.run(spec, name="rod", set={"data.samples": 20})
    >>> study.tables["accuracy"]["samples"].tolist()
    [20]
    """
    if until not in ("train", "report"):
        raise InputError(f'until: expected "train" or "report", not {until!r:.60}')
    lab_folder = as_path("." if lab is None else lab, "lab").resolve()
    request = _Request(
        *_check_spec(spec, name, lab_folder),
        settings=_check_settings(set, lab_folder),
        worker_count=_check_worker_count(workers),
        last_phase=until,
    )
    try:
        lab_folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"lab: cannot make the folder {lab_folder}: {error.strerror}") from None
    return call_in_background(partial(_run_request, request), lab_folder)


@dataclass(frozen=True)
class _Request:
    """The checked arguments of `run`. Relative file names in them start from the lab."""

    spec: Path | dict[str, Any]  # a file whose stem is the name, or values that are to be stored
    name: str
    settings: list[str]  # overrides such as "data.samples=64", as for the command's --set
    worker_count: int | None
    last_phase: str


def _check_spec(spec: object, name: object, lab: Path) -> tuple[Path | dict[str, Any], str]:
    """Return the spec as a `_Request` holds it, and the name of the study."""
    if isinstance(spec, Mapping):
        if name is None:
            raise InputError('name: a spec that is a dict needs one, as in name="first"')
        values = map_file_names(to_plain(spec, "spec"), partial(_seen_from_lab, lab))
        return values, _check_name(name)
    if not isinstance(spec, str | PathLike):
        raise InputError(f"spec: expected the name of a spec file, or a dict, not {spec!r:.60}")
    path = as_path(spec, "spec")
    if not os.path.isfile(path):
        raise InputError(f"spec: no such file: {path!s:.200}")
    from_lab = _seen_from_lab(lab, str(path))
    if name is None or _check_name(name) == path.stem:
        return Path(from_lab), path.stem
    # A spec file's stem names its study, so another name needs a new spec that inherits this one.
    return {"extends": from_lab}, _check_name(name)


def _check_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f'name: expected text, such as "trial-3", not {name!r:.60}')
    if "/" in name or name.startswith(".") or not name.isprintable():
        raise InputError(
            f"name: {name!r} names a folder in results/, so it cannot hold a slash or a control "
            "character, or start with a dot. Use lab= to choose where the results go"
        )
    if len(name.encode()) > _MAX_NAME_BYTES:
        raise InputError(f"name: is longer than the limit of {_MAX_NAME_BYTES} bytes")
    return str.__str__(name)  # the plain text, also of a subclass of str


def _check_settings(overrides: object, lab: Path) -> list[str]:
    if overrides is None:
        return []
    if not isinstance(overrides, Mapping):
        raise InputError(
            f'set: expected a dict, such as {{"data.samples": 64}}, not {overrides!r:.60}'
        )
    values = map_file_names(to_plain(overrides, "set"), partial(_seen_from_lab, lab))
    return [to_setting(key, value) for key, value in values.items()]


def _check_worker_count(workers: object) -> int | None:
    source = "workers"
    if workers is None:
        source = "REPROLAB_WORKERS"
        if not (text := os.environ.get(source)):
            return None
        workers = int(text) if text.isdecimal() else text
    if isinstance(workers, bool) or not isinstance(workers, Integral) or int(workers) < 1:
        raise InputError(f"{source}: expected a whole number, 1 or more, not {workers!r:.60}")
    return int(workers)


def _seen_from_lab(lab: Path, file_name: str) -> str:
    """Return the file's absolute path, or its path from the lab if it is inside the lab.

    The relative path stays valid when the lab is moved.
    """
    path = Path(os.path.expanduser(file_name)).absolute()
    return str(path.relative_to(lab) if path.is_relative_to(lab) else path)


def _run_request(request: _Request) -> Study:
    """Run the study. This is called in the background process, whose working folder is the lab."""
    results = Path("results", request.name)
    if isinstance(request.spec, Path):
        spec_file = request.spec
        _validate_file(spec_file, request.settings)
    else:
        spec_file = results / f"{request.name}.yaml"
        _validate_values(request.spec, request.settings, spec_file)
    scheduler = os.environ.get("REPROLAB_SCHEDULER") or None  # the address of a Dask cluster
    # One lock covers storing the spec, running it and reading the results. Otherwise a concurrent
    # call with this name could replace the spec before it is run, or tables before they are read.
    with Workers(request.worker_count, scheduler) as workers, study_lock(results, request.name):
        if isinstance(request.spec, dict):
            _store_spec(request.spec, spec_file)
        spec = load_spec(spec_file, request.settings)
        run_phases_with_lock_held(spec, results, phases_until(request.last_phase), workers)
        return Study(results) if request.last_phase == "report" else TrainedStudy(results)


def _validate_file(spec_file: Path, settings: list[str]) -> list[Path]:
    """Return the paths of a spec file and of those that it extends, or raise an InputError.

    The error lists the spec's mistakes. This runs before any result is written, so that a faulty
    call leaves the lab as it was.
    """
    try:
        with ignore_warnings():  # loading it again raises the warnings
            return [path.resolve() for path in load_spec(spec_file, settings).spec_files]
    except InputError as error:
        # Messages name the command's option `--set`, so make them name this function's `set`.
        message = re.sub(r"^--set (.+?): ", r"set['\1']: ", str(error), flags=re.MULTILINE)
        raise InputError(message) from None


def _validate_values(values: dict[str, Any], settings: list[str], destination: Path) -> None:
    """Validate a spec that is to be stored as `destination`, through a temporary file."""
    with TemporaryDirectory(prefix="reprolab-") as scratch:
        draft = Path(scratch, "spec.yaml")
        write_text(draft, to_yaml(map_file_names(values, partial(os.path.join, Path.cwd()))))
        try:
            spec_files = _validate_file(draft, settings)
        except InputError as error:  # the draft's name and lines mean nothing to the user
            message = re.sub(rf"{re.escape(str(draft))}(:\d+)?", "spec", str(error))
            raise InputError(message) from None
    if destination.resolve() in spec_files:
        raise InputError(f"name: the spec extends {destination}, so it needs another name")


def _store_spec(values: dict[str, Any], destination: Path) -> None:
    """Write a spec file. Its relative file names are changed to start from its own folder."""
    way_to_lab = os.path.relpath(Path.cwd(), destination.parent.resolve())
    relocated = map_file_names(values, partial(os.path.join, way_to_lab))
    write_text(destination, _STORED_SPEC_HEADER + to_yaml(relocated))
