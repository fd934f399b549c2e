"""Minimizers, by how their states were had. The bisection turns other rounding into jumps."""

from dataclasses import dataclass
from typing import Annotated, Any

from reprolab.base.arrays import relative_error
from reprolab.base.artifact import Artifact
from reprolab.study.results import EXACTLY, NOISE, At, Result, Within


@dataclass(frozen=True)
class Minimizer(Result):
    compliance: float  # by a true solve
    iterations: Annotated[int, EXACTLY]
    converged: Annotated[bool, EXACTLY]


@dataclass(frozen=True)
class Previous(Minimizer):
    """`design` and `state` are in percent, from the true minimizer's."""

    compliance: Annotated[float, Within(1.01)]
    design: Annotated[float, Within(1.01, NOISE)]
    state: Annotated[float, Within(1.01, NOISE)]


@dataclass(frozen=True)
class Plain(Previous):
    compliance: Annotated[float, Within(3)]
    iterations: Annotated[int, Within(10)]
    converged: Annotated[bool, Within(1, 1)]
    design: Annotated[float, Within(1.25)]
    state: Annotated[float, Within(3)]


@dataclass(frozen=True)
class Corrected(Plain):
    compliance: Annotated[float, Within(1.001)]
    design: Annotated[float, Within(5, NOISE)]
    state: Annotated[float, Within(5, NOISE)]


@dataclass(frozen=True)
class Minimizers(Result):
    true: Annotated[Minimizer, At("*_true")]
    compliance_uniform: float
    nn: Annotated[Plain, At("*_nn")] | None = None
    corrected: Annotated[Corrected, At("*_corrected")] | None = None
    previous: Annotated[Previous, At("*_previous")] | None = None

    @property
    def ways(self) -> dict[str, Minimizer]:
        return {way: found for way, found in vars(self).items() if isinstance(found, Minimizer)}


def read(files: dict[str, Artifact]) -> Minimizers:
    true, kinds = (
        files["true"].arrays(),
        {"nn": Plain, "corrected": Corrected, "previous": Previous},
    )
    ways: dict[str, Any] = {}
    for way, file in files.items():
        found, facts = file.arrays(), file.facts()
        end = facts["true_compliance"], len(found["history"]) - 1, facts["converged"]
        errors = [100 * relative_error(found[name], true[name]) for name in "mu"]
        ways[way] = Minimizer(*end) if way == "true" else kinds[way](*end, *errors)
    return Minimizers(**ways, compliance_uniform=facts["uniform_compliance"])
