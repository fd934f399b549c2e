import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

from helpers import CHECKOUT

FROM_THE_DOLFINX_WHEEL = {"basix", "dolfinx", "ffcx", "mpi4py", "petsc4py", "ufl"}


def test_every_imported_library_is_declared():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["fno"]
    declared = {re.match(r"[\w.-]+", line)[0].lower() for line in requirements}
    imported = {
        name.partition(".")[0]
        for path in (CHECKOUT / "reprolab").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for name in (
            [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
        )
    }
    owners = packages_distributions()
    others = imported - sys.stdlib_module_names - FROM_THE_DOLFINX_WHEEL - {"reprolab"}
    assert len(others) > 10 and project["name"] == "reprolab-pde"
    assert {name for name in others if not declared & set(map(str.lower, owners[name]))} == set()
