"""What is the best design? The paper's topology optimization, with and without the network."""

from collections.abc import Mapping
from typing import Any

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.questions.design import chapter, optimizing
from reprolab.questions.design.files import FOLDER, WITH_NETWORK, designs
from reprolab.questions.design.result import Minimizers, read
from reprolab.questions.design.section import Design, check
from reprolab.questions.protocol import Question
from reprolab.report.findings import Findings
from reprolab.study.job import Job
from reprolab.study.plan import Plan
from reprolab.study.runs import Answer


class DesignQuestion(Question[Design, Minimizers]):
    name, phase, folder, order = "design", "optimize", FOLDER, 2
    section, result = Design, Minimizers
    checks, needs_prior = (check,), False
    table = "minimizers"

    def run(self, job: Job, plans: list[Plan]) -> None:
        optimizing.run(job, plans)

    def read(self, plan: Plan) -> Minimizers:
        return read(designs(plan))

    def report(self, answers: list[Answer[Minimizers]]) -> Findings:
        return chapter.report(answers)

    def files(self, plan: Plan) -> dict[str, Artifact]:
        return {f"design_{way}": file for way, file in designs(plan).items()}

    @property
    def parts(self) -> Mapping[str, tuple[str, ...]]:
        return {"designs": tuple(f"design_{way}" for way in ("true", "previous", *WITH_NETWORK))}

    def key(self, plan: Plan) -> list[Any]:
        return [super().key(plan)]

    def watched(self, plans: list[Plan]) -> list[Any]:
        return [stem for _, stem in super().watched(plans)]

    def cost(self, plans: list[Plan]) -> str:
        return f"{len({file for plan in plans for file in designs(plan).values()})} optimization(s)"

    def curves(self, files: Mapping[str, Artifact]) -> dict[str, Array]:
        return {
            f"history_compliance_{way}": file.arrays("history")["history"][:, 0]
            for way in WITH_NETWORK
            if (file := files.get(f"design_{way}"))
        }


QUESTION = DesignQuestion()
