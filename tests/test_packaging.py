"""`pyproject.toml` declares every third-party library that the package imports.

The imports are read from the syntax trees of the source files, so lazy imports count too.
"""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

from helpers import CHECKOUT

# These come with DOLFINx, so they need no declaration of their own.
FROM_THE_DOLFINX_WHEEL = {"basix", "dolfinx", "ffcx", "mpi4py", "petsc4py", "ufl"}


def imported_modules():
    """Return the top-level name of every module that a source file imports."""
    names = []
    for path in (CHECKOUT / "reprolab").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                names.append(node.module)
            elif isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
    return {name.partition(".")[0] for name in names}


def test_every_imported_library_is_declared():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    requirements = [*project["dependencies"], *extras["fno"], *extras["onnx"]]
    declared = {re.match(r"[\w.-]+", line)[0].lower() for line in requirements}
    third_party = imported_modules() - sys.stdlib_module_names - FROM_THE_DOLFINX_WHEEL
    third_party -= {"reprolab"}
    assert len(third_party) > 10  # the search really finds imports
    assert project["name"] == "reprolab-pde"
    distributions = packages_distributions()  # by the module that they provide
    undeclared = {
        module
        for module in third_party
        if not declared & set(map(str.lower, distributions[module]))
    }
    assert undeclared == set()
