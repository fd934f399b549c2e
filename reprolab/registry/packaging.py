"""Save a trained neural network as an MLflow model that needs no pickle and no installed reprolab.

The model's data is a small results folder: the weights, any reduced corrector, the mesh, the spec
(the study's settings) and any of the user's files that the spec names. Beside these go a zip file
of reprolab's source, and a copy of `loader.py`, which MLflow calls to load the model.
"""

import shutil
import warnings
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory

from ruamel.yaml import YAML

from reprolab.base.files import write_bytes
from reprolab.base.installation import DOLFINX_WHEEL
from reprolab.base.source import source_archive
from reprolab.base.user_files import dependencies_to_copy
from reprolab.spec.model import Spec
from reprolab.study.networks.index import StoredNetwork, locate_result_file, read_index, write_index
from reprolab.study.plan import USER_FILES_FOLDER
from reprolab.study.records.record import RunRecord

MODEL_FORMAT = "2"  # format 1 required `reprolab` from PyPI, where another project has that name
DATA_FOLDER = "surrogate"
_ARCHIVE = "reprolab.zip"  # as loader.py expects it
_LOADER_SOURCE = Path(__file__).with_name("loader.py")
_LOADER_MODULE = "reprolab_model_loader"
# DOLFINx is not among the requirements, since pip would install its wheel over an official build.
_DOLFINX_FROM_PYPI = f"{DOLFINX_WHEEL}==0.11.*"
_DOLFINX_FROM_CONDA = ("fenics-dolfinx=0.11", "petsc=*=real*", "petsc4py", "mpich", "cxx-compiler")
_DOLFINX_ADVICE = f"""\
# The model also needs DOLFINx 0.11: fenics-dolfinx from conda-forge, as in conda.yaml, or the
# third-party wheel {DOLFINX_WHEEL}, as in python_env.yaml. Never install both.
"""
_REQUIRED_LIBRARIES = (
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


def copy_model_data(data: Path, root: Path, run: RunRecord, revision: int) -> None:
    """Fill the folder `data` with the files of one run's network, from the results in `root`.

    `run` describes one combination of the study's settings: its "spec", the paths of its "files"
    within `root`, and its "labels", the settings that differ from the other runs'. `revision`
    numbers the version of reprolab's numerical methods that made the files.
    """
    spec = Spec.from_portable(run["spec"], root / USER_FILES_FOLDER)
    roles = [role for role in ("mesh", "weights", "reduced_corrector") if role in run["files"]]
    names = [run["files"][role] for role in roles]
    for path in spec.copied_files:
        # Take each of the user's files, and the files that it reads.
        for name in (Path(path.name), *dependencies_to_copy(path)):
            names.append(str((path.parent / name).relative_to(root)))
    for relative_name in names:
        (data / relative_name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(locate_result_file(root, relative_name).path, data / relative_name)
    mesh, *trained = (locate_result_file(data, run["files"][role]) for role in roles)
    # The index lists a results folder's networks. This one has only the network number 1.
    write_index(data, [StoredNetwork(1, run["labels"], spec, mesh, revision, *trained)], revision)


def save_model(target: Path, data: Path) -> None:
    """Write an MLflow model to the folder `target`, from its `data` and this release's code."""
    from mlflow.models import ModelSignature
    from mlflow.pyfunc import save_model as save_pyfunc
    from mlflow.types import ParamSchema, ParamSpec

    write_bytes(data / _ARCHIVE, source_archive())
    # The options of a prediction: whether it is corrected, and to what relative error. The default
    # tolerance, 0, stands for none.
    params = [ParamSpec("correct", "boolean", True), ParamSpec("tolerance", "double", 0.0)]
    # MLflow warns that there is no input example; with one, it would load and run every model.
    with (
        TemporaryDirectory(prefix="reprolab-") as scratch,
        warnings.catch_warnings(action="ignore"),
    ):
        save_pyfunc(
            str(target),
            loader_module=_LOADER_MODULE,
            code_paths=[shutil.copyfile(_LOADER_SOURCE, f"{scratch}/{_LOADER_MODULE}.py")],
            data_path=str(data),
            signature=ModelSignature(params=ParamSchema(params)),
            pip_requirements=_pinned_requirements(read_index(data)[0].spec),
        )
    _add_dolfinx(target)


def _add_dolfinx(model: Path) -> None:
    """Name DOLFINx in the two files from which MLflow makes a new environment for a model."""
    yaml = YAML()
    conda = yaml.load(model / "conda.yaml")
    conda["dependencies"][1:1] = _DOLFINX_FROM_CONDA  # after Python, and before pip's section
    yaml.dump(conda, model / "conda.yaml")

    virtualenv = yaml.load(model / "python_env.yaml")
    virtualenv["dependencies"].append(_DOLFINX_FROM_PYPI)
    yaml.dump(virtualenv, model / "python_env.yaml")

    requirements = model / "requirements.txt"
    requirements.write_text(_DOLFINX_ADVICE + requirements.read_text())


def _pinned_requirements(spec: Spec) -> list[str]:
    """List the libraries that the model needs, at the installed versions."""
    extras = ["neuraloperator"] if spec.network.kind == "fno" else []  # Fourier neural operator
    requirements = []
    for name in (*_REQUIRED_LIBRARIES, *extras):
        requirement = name
        with suppress(metadata.PackageNotFoundError):
            requirement += "==" + metadata.version(name).partition("+")[0]  # PyPI has no "+cpu"
        requirements.append(requirement)
    return requirements
