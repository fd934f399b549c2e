"""Neural-operator studies that people can trust and repeat. Only the names here are public."""

from reprolab.api import load_problem, load_surrogate
from reprolab.errors import DamagedFileError, InputError, ReprolabError, ReprolabWarning, SolveError

__version__ = "0.2.0"
__all__ = [
    "DamagedFileError",
    "InputError",
    "ReprolabError",
    "ReprolabWarning",
    "SolveError",
    "load_problem",
    "load_surrogate",
]
