"""A surrogate as an MLflow model, with no pickles: weights, mesh, spec and reprolab's own code."""

import shutil
import warnings
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory

from ruamel.yaml import YAML

from reprolab.base.files import write_bytes
from reprolab.base.installation import WHEEL
from reprolab.base.source import source_archive
from reprolab.base.user_files import companions
from reprolab.registry import loader
from reprolab.spec.model import Spec
from reprolab.study.plan import USER_FILES
from reprolab.study.record import RunRecord
from reprolab.study.stored import StoredNetwork, find, stored_cases, write_index

MODEL_FORMAT = "2"  # format 1 asked an index for `reprolab`, which there is another project
DATA = "surrogate"
_LOADER = "reprolab_model_loader"
# DOLFINx is not among the libraries, since pip would install its wheel over an official build.
_SOLVER_FROM_PYPI = f"{WHEEL}==0.11.*"
_SOLVER_FROM_CONDA = ("fenics-dolfinx=0.11", "petsc=*=real*", "petsc4py", "mpich", "cxx-compiler")
_SOLVER_ADVICE = f"""\
# The model also needs DOLFINx 0.11: fenics-dolfinx from conda-forge, as in conda.yaml, or the
# third-party wheel {WHEEL}, as in python_env.yaml. Never install both.
"""
_LIBRARIES = (
    "cffi",
    "filelock",
    "greenlet",
    "mlflow",
    "numpy",
    "pandas",
    "pydantic",
    "ruamel.yaml",
    "scipy",
    "setuptools",
    "threadpoolctl",
    "torch",
)


def gather_data(data: Path, root: Path, run: RunRecord, revision: int) -> None:
    """A model's data is a results folder with one network in it."""
    spec = Spec.from_portable(run["spec"], root / USER_FILES)
    names = [run["files"]["mesh"], run["files"]["weights"]]
    copies = [
        path.parent / name
        for path in spec.copied_files
        for name in (Path(path.name), *companions(path))
    ]
    for name in (*names, *(str(path.relative_to(root)) for path in copies)):
        (data / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(find(root, name).path, data / name)
    mesh, weights = (find(data, name) for name in names)
    write_index(data, [StoredNetwork(1, run["labels"], spec, mesh, revision, weights)], revision)


def save_model(target: Path, data: Path) -> None:
    from mlflow.models import ModelSignature
    from mlflow.pyfunc import save_model as save_pyfunc
    from mlflow.types import ParamSchema, ParamSpec

    write_bytes(data / loader.ARCHIVE, source_archive())
    options = [ParamSpec("correct", "boolean", True), ParamSpec("tolerance", "double", 0.0)]
    # MLflow warns that there is no input example; with one, it would load and run every model.
    with (
        TemporaryDirectory(prefix="reprolab-") as scratch,
        warnings.catch_warnings(action="ignore"),
    ):
        save_pyfunc(
            str(target),
            loader_module=_LOADER,
            code_paths=[shutil.copyfile(loader.__file__, f"{scratch}/{_LOADER}.py")],
            data_path=str(data),
            signature=ModelSignature(params=ParamSchema(options)),
            pip_requirements=_requirements(stored_cases(data)[0].spec),
        )
    _add_solver(target)


def _add_solver(model: Path) -> None:
    """Name DOLFINx in the two files from which MLflow makes a new environment for a model."""
    yaml, requirements = YAML(), model / "requirements.txt"
    conda, virtual = (yaml.load(model / name) for name in ("conda.yaml", "python_env.yaml"))
    conda["dependencies"][1:1] = _SOLVER_FROM_CONDA  # after Python, and before pip's section
    virtual["dependencies"].append(_SOLVER_FROM_PYPI)
    yaml.dump(conda, model / "conda.yaml")
    yaml.dump(virtual, model / "python_env.yaml")
    requirements.write_text(_SOLVER_ADVICE + requirements.read_text())


def _requirements(spec: Spec) -> list[str]:
    pins, extras = [], ["neuraloperator"] if spec.network.kind == "fno" else []
    for name in (*_LIBRARIES, *extras):
        pins.append(name)
        with suppress(metadata.PackageNotFoundError):
            pins[-1] += "==" + metadata.version(name).partition("+")[0]
    return pins
