"""Fingerprints of the code behind each phase. Comments and docstrings do not count."""

import ast
from functools import cache
from pathlib import Path

from reprolab.files import fingerprint

PACKAGE = Path(__file__).parents[1]

# Each phase also depends on the phases before it, through their keys.
_SOURCES = {
    "mesh": ["mesh/*.py", "spec/geometry.py"],
    "data": [
        *(
            f"fem/{name}.py"
            for name in (
                "assembly",
                "domain",
                "forms",
                "jit",
                "linear",
                "linear_method",
                "model",
                "newton",
            )
        ),
        *(
            f"fem/{name}.py"
            for name in ("prior", "python", "reaction_diffusion", "solver", "system")
        ),
        *(
            "fem/*.c",
            "spec/expressions.py",
            "spec/problem.py",
            "study/data.py",
            "study/pool.py",
            "arrays.py",
        ),
    ],
    "train": [
        *("operators/**/*.py", "fem/sensitivity.py", "spec/network.py", "spec/transform.py"),
        *("study/bases.py", "study/derivatives.py", "study/examples.py", "study/train.py"),
    ],
    "evaluate": [
        *(f"fem/{name}.py" for name in ("bound", "corrector", "quantities")),
        *("study/evaluate.py", "study/surrogate.py", "study/timing.py"),
    ],
    "optimize": [
        "design/*.py",
        "fem/corrector.py",
        "fem/measures.py",
        "study/optimize.py",
        "study/surrogate.py",
    ],
    "metrics": ["study/metrics.py", "study/statistics.py"],
    "report": [
        "report/**/*.py",
        "report/**/*.csv",
        "report/*.html",
        "registry/*.py",
        "study/report.py",
        "study/record.py",
    ],
}


@cache
def code_fingerprints() -> dict[str, str]:
    return {
        phase: fingerprint(
            *(_meaning(path) for pattern in patterns for path in sorted(PACKAGE.glob(pattern)))
        )
        for phase, patterns in _SOURCES.items()
    }


def _meaning(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".py":
        return text
    # The tree's names and constants: unlike its printed form, the same in every Python version.
    tokens = []
    pending: list[object] = [ast.parse(text)]
    while pending:
        match pending.pop():
            case ast.Expr(value=ast.Constant(value=str())) | None | []:
                pass
            case ast.AST() as node:
                tokens.append(type(node).__name__)
                pending += [")", *(value for _, value in ast.iter_fields(node))]
            case list() as items:
                pending += ["]", *items]
            case leaf:
                tokens.append(repr(leaf))
    return " ".join(tokens)
