"""A propagation again and again with other seeds, on the real solver but with no files."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from reprolab.base.arrays import Array
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.questions.propagation.answers import Answers
from reprolab.questions.propagation.sampler import Sampler, calibrated
from reprolab.questions.propagation.store import Request
from reprolab.questions.propagation.tallies import Tally
from reprolab.study.loading import load_study
from reprolab.study.models import model_for, predictor_for
from reprolab.study.plan import Learned

NETWORKS = ("good", "untrained", "none")


class InMemory:
    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self._done = sampler, dict[str, Tally]()

    def complete(self, title: str, requests: Sequence[Request]) -> None:
        for request in requests:
            if request.name not in self._done:
                self._done[request.name] = request.work(self.sampler)

    def read(self, request: Request, *names: str) -> Tally:
        tally = self._done[request.name]
        return {name: tally[name] for name in names or tally}


class Repeats:
    """One network serves all seeds. An untrained one has random weights."""

    def __init__(self, spec: dict[str, Any], network: str, folder: Path) -> None:
        spec = spec | ({"network": {"kind": "none"}} if network == "none" else {})
        (path := folder / f"{network}.yaml").write_text(json.dumps(spec))
        (plan,) = run_phases(
            load_study(path), folder / network, ("data", "train"), Workers(1)
        ).plans
        self.spec, self.model, self._operator = plan.spec, model_for(plan), None
        if isinstance(plan, Learned):
            self._operator, random = predictor_for(plan).operator, torch.Generator().manual_seed(0)
            for weight in self._operator.core.parameters() if network == "untrained" else ():
                weight.data = torch.randn(weight.shape, generator=random)
        self._takes_w = isinstance(plan, Learned) and plan.spec.network.input == "w"
        self._fitted = calibrated(self.model, self._operator, 0, self._takes_w)

    def answers(self, seed: int) -> Answers:
        sampler = Sampler(self.model, self._operator, seed, self._fitted, self._takes_w)
        return Answers(InMemory(sampler), self.spec, self._fitted)

    def __call__(self, seed: int) -> dict[str, Array]:
        return self.answers(seed).arrays()
