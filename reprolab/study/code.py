"""Fingerprints of the code behind each phase. Comments and docstrings do not count."""

import ast
from functools import cache
from pathlib import Path

from reprolab.files import fingerprint

PACKAGE = Path(__file__).parents[1]
_SUFFIXES = (".py", ".c", ".csv", ".html")

# A phase also depends on the phases before it, through their keys. A file counts for the first
# entry that matches it, so a new file under fem/ reruns everything until it is listed higher up.
_SOURCES = {
    "": "fem/problem.py fem/results.py fem/startup.py",
    "report": "report/**/*.* registry/*.py study/report.py study/record.py",
    "metrics": "study/metrics.py study/statistics.py",
    "optimize": "design/*.py fem/measures.py study/optimize.py",
    "evaluate": "fem/bound.py fem/quantities.py study/evaluate.py study/timing.py",
    "predict": "fem/corrector.py study/surrogate.py",
    "train": "operators/**/*.py fem/sensitivity.py spec/network.py spec/transform.py "
    "study/bases.py study/derivatives.py study/examples.py study/train.py",
    "data": "fem/*.* arrays.py spec/expressions.py spec/problem.py study/data.py study/pool.py",
    "mesh": "mesh/*.py spec/geometry.py",
}


@cache
def code_fingerprints() -> dict[str, str]:
    fingerprints: dict[str, str] = {}
    counted: set[Path] = set()
    for part, patterns in _SOURCES.items():
        found = {path for pattern in patterns.split() for path in PACKAGE.glob(pattern)}
        files = sorted(path for path in found - counted if path.suffix in _SUFFIXES)
        counted |= found
        if part:
            fingerprints[part] = fingerprint(*map(_meaning, files))
    return fingerprints


def _meaning(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".py":
        return text
    # The tree's names and constants: unlike its printed form, the same in every Python version.
    return " ".join(_tokens(ast.parse(text), []))


def _tokens(item: object, found: list[str]) -> list[str]:
    if isinstance(item, ast.Expr) and isinstance(item.value, ast.Constant):
        return found  # a docstring
    if isinstance(item, ast.AST):
        found.append(type(item).__name__)
        for name in item._fields:
            if (value := getattr(item, name, None)) is not None and value != []:
                found.append(name)
                _tokens(value, found)
        found.append(")")
    elif isinstance(item, list):
        for element in item:
            _tokens(element, found)
    else:
        found.append(repr(item))
    return found
