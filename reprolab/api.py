"""The two entry points for Python. Heavy libraries load when they are called."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from reprolab.errors import InputError

if TYPE_CHECKING:
    from reprolab.fem.problem import Problem
    from reprolab.study.surrogate import Surrogate


def load_problem(source: str | PathLike[str], number: int | None = None) -> Problem:
    """The PDE of a spec file, or of a study's results folder with the very mesh that it stored.

    `number` picks a network of the sweep; it is needed only if the sweep changes the problem.
    """
    from reprolab.fem.model import Model
    from reprolab.fem.problem import Problem
    from reprolab.mesh import Mesh, build_mesh
    from reprolab.spec.study import load_study
    from reprolab.study.stored import StoredNetwork, pick, stored_networks, warn_if_outdated

    path = Path(source)
    cases = stored_networks(path) if path.is_dir() else load_study(path).cases
    specs = [case.spec for case in cases]
    parts = [(s.geometry, s.problem, s.prior, s.solver, s.evaluation.quantities) for s in specs]
    if number is None and any(part != parts[0] for part in parts):
        raise InputError(
            f"{path}: the sweep changes the problem; give a number from 1 to {len(cases)}"
        )
    case = pick(cases, 1 if number is None else number, path)
    if not isinstance(case, StoredNetwork):
        return Problem(Model(case.spec, build_mesh(case.spec.geometry)))
    warn_if_outdated(case, path)
    return Problem(Model(case.spec, Mesh.load(case.mesh)))


def load_surrogate(results: str | PathLike[str], number: int | None = None) -> Surrogate:
    """A trained network from `results/<name>`: that `number`, or else the best in validation."""
    from reprolab.study.stored import best, pick, stored_networks, warn_if_outdated
    from reprolab.study.surrogate import Surrogate

    path = Path(results)
    networks = stored_networks(path)
    stored = best(networks, path) if number is None else pick(networks, number, path)
    warn_if_outdated(stored, path)
    return Surrogate(stored)
