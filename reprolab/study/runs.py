"""A study's runs as MLflow tracks them. Tables and verdicts are made from these alone."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from reprolab.study.results import Metrics, Result
from reprolab.study.training import Audit, Training

WARNING_NOTE = "warning."  # the start of the names of the notes that hold a run's warnings


@dataclass(frozen=True)
class Run:
    number: int
    among: int  # the runs of its study
    name: str
    labels: dict[str, Any]  # what the sweep gave it
    params: dict[str, str]  # its spec, flattened
    metrics: Metrics
    notes: dict[str, str]
    problem: str  # the same for runs whose errors can be ranked
    published: str  # the paper's example that it repeats, if any
    revision: int

    @cached_property
    def training(self) -> Training | None:
        return Training.from_metrics(self.metrics)

    @property
    def warnings(self) -> list[str]:
        """Those that were raised while the run's files were computed."""
        return [self.notes[name] for name in sorted(self.notes) if name.startswith(WARNING_NOTE)]

    @property
    def audit(self) -> Audit | None:
        return self.training.audit if self.training else None

    @property
    def input_kinds(self) -> set[str]:
        return {kind for key, kind in self.params.items() if re.fullmatch(r"inputs\..+\.kind", key)}

    @property
    def trained_on(self) -> int:
        return int(self.params["data.samples"]) if self.training else 0

    @property
    def preparation_seconds(self) -> float:
        return self.training.costs.offline_s if self.training else 0.0

    def numbered(self, values: dict[str, Any]) -> dict[str, Any]:
        """A table's row."""
        return {"number": self.number, **values, "run": self.name}

    @property
    def identity(self) -> dict[str, Any]:
        """The columns that tell it from the others, if there are others."""
        return {"number": self.number, "run": self.name} if self.among > 1 else {}

    def about(self, sentence: str) -> str:
        """The sentence with its subject, if there are others."""
        return (
            f"{self._noun.capitalize()} {self.number}: {sentence}" if self.among > 1 else sentence
        )

    def doubt(self, warning: str) -> str:
        return f"for {self._noun} {self.number}, {warning}" if self.among > 1 else warning

    @property
    def _noun(self) -> str:
        return "network" if self.training else "case"


@dataclass(frozen=True)
class Answer[R: Result](Run):
    """A run, with its result for one question."""

    result: R


def answers_in[R: Result](
    runs: Iterable[Run], result: type[R], around: str = ""
) -> list[Answer[R]]:
    return [
        Answer(**{name: getattr(run, name) for name in Run.__dataclass_fields__}, result=found)
        for run in runs
        if (found := result.from_metrics(run.metrics, around)) is not None
    ]


def best[T: Run](runs: Iterable[T]) -> T:
    """The best network in validation, or else the first run."""
    return min(runs, key=lambda run: run.training.validation_mean if run.training else float("inf"))


def leaders[T: Run](runs: Sequence[T]) -> list[T]:
    """Those that the verdict speaks of: each problem's best network, and its run without one."""
    groups: dict[tuple[str, bool], list[T]] = {}
    for run in runs:
        groups.setdefault((run.problem, run.training is None), []).append(run)
    return [best(group) for group in groups.values()]
