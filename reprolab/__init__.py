"""Neural-operator studies that people can trust and repeat.

`run` carries out a study from its spec, the description of a PDE and of what to compute for it.
`load_study` opens the results of one, `load_problem` its finite element problem, and
`load_surrogate` its trained network. Only the names in `__all__` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from reprolab.base.cxx_runtime import load_cxx_runtime
from reprolab.base.version import __version__ as __version__
from reprolab.errors import DamagedFileError, InputError, ReprolabError, ReprolabWarning, SolveError

__all__ = [
    "Correction",
    "DamagedFileError",
    "InputError",
    "Problem",
    "ReprolabError",
    "ReprolabWarning",
    "SolveError",
    "Study",
    "Surrogate",
    "load_problem",
    "load_study",
    "load_surrogate",
    "run",
]

load_cxx_runtime()

# These are imported on first use. DOLFINx and torch take seconds to load, and `reprolab install`
# must start before any dependency is installed.
_MODULE_OF_NAME = {
    "Correction": "reprolab.model.results",
    "Problem": "reprolab.fem",
    "Study": "reprolab.api.study",
    "Surrogate": "reprolab.study.networks.surrogate",
    "load_problem": "reprolab.api.models",
    "load_study": "reprolab.api.study",
    "load_surrogate": "reprolab.api.models",
    "run": "reprolab.api.running",
}

if TYPE_CHECKING:
    from reprolab.api.models import load_problem, load_surrogate
    from reprolab.api.running import run
    from reprolab.api.study import Study, load_study
    from reprolab.fem import Problem
    from reprolab.model.results import Correction
    from reprolab.study.networks.surrogate import Surrogate
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF_NAME:
            raise AttributeError(f"module 'reprolab' has no attribute '{name}'")
        return getattr(import_module(_MODULE_OF_NAME[name]), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
