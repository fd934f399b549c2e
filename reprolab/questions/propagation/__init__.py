"""What are the statistics? Means, spreads, quantiles and probabilities, with intervals."""

from pathlib import Path

from reprolab.base.artifact import Artifact
from reprolab.questions.propagation import chapter, files
from reprolab.questions.propagation.result import Propagated, read
from reprolab.questions.propagation.section import Propagation, check, check_budget
from reprolab.questions.protocol import Question
from reprolab.report.findings import Findings
from reprolab.study.job import Job
from reprolab.study.plan import Plan
from reprolab.study.runs import Answer


class PropagationQuestion(Question[Propagation, Propagated]):
    name, phase, folder, order = "propagation", "propagate", files.FOLDER, 3
    section, result = Propagation, Propagated
    checks = (check, check_budget)
    table, other_tables, is_printed = "propagation", ("sensitivity",), True

    def run(self, job: Job, plans: list[Plan]) -> None:
        from reprolab.questions.propagation.sampling import run  # it needs DOLFINx at once

        run(job, plans)

    def read(self, plan: Plan) -> Propagated:
        return read(files.statistics(plan), plan.spec)

    def report(self, answers: list[Answer[Propagated]]) -> Findings:
        return chapter.report(answers)

    def files(self, plan: Plan) -> dict[str, Artifact]:
        return {self.name: files.statistics(plan)}

    def notes(self, plan: Plan) -> dict[str, str]:
        stored = files.statistics(plan).arrays()
        return {name: str(stored.get(name, "")) for name in ("unrefined", "left_out")}

    def publish(self, root: Path, plans: list[Plan]) -> list[Path]:
        return chapter.write_failures(root, plans)

    def cost(self, plans: list[Plan]) -> str:
        budget = sum(plan.spec.section(Propagation).max_solves for plan in plans)
        return f"{len(plans)} propagation(s), at most {budget:,} solves in all"


QUESTION = PropagationQuestion()
