"""Neural-operator studies that people can trust and repeat. Only the names here are public."""

from reprolab.api import load_problem, load_surrogate
from reprolab.base.version import __version__ as __version__
from reprolab.errors import DamagedFileError, InputError, ReprolabError, ReprolabWarning, SolveError

__all__ = [
    "DamagedFileError",
    "InputError",
    "ReprolabError",
    "ReprolabWarning",
    "SolveError",
    "load_problem",
    "load_surrogate",
]
