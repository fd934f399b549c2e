"""What a study can ask. Each module or folder here that defines `QUESTION` is one question."""

from collections.abc import Iterator, Sequence
from typing import Any

from reprolab.base.files import fingerprint
from reprolab.questions.protocol import Question
from reprolab.report.findings import Findings
from reprolab.spec.model import Spec
from reprolab.spec.sections import discovered
from reprolab.study.plan import SALT, Plan
from reprolab.study.runs import Run, answers_in

type AnyQuestion = Question[Any, Any]


def questions() -> list[AnyQuestion]:
    """In the order in which they run."""
    return discovered()


def asked_by(spec: Spec) -> Iterator[AnyQuestion]:
    return (question for question in questions() if question.is_asked(spec))


def run_key(plan: Plan) -> str:
    """The same for runs that are made from the same files."""
    shares = (share for question in questions() for share in question.key(plan))
    return fingerprint(SALT["metrics"], *shares)


def findings_of(runs: Sequence[Run]) -> Findings:
    return Findings.joined(
        question.report(answers)
        for question in reversed(questions())
        if (answers := answers_in(runs, question.result))
    )
