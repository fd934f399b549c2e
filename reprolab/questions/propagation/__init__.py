"""Uncertainty propagation: statistics of a PDE's outputs under random inputs, with 95% intervals.

This is one of the *questions* that a study can ask, in the `propagation` section of its YAML spec.
The class below plugs it into the pipeline, whose *plans* are the study's cases. The methods are in
the subpackages, which `procedure.py` calls in this order:

- `means`: means, standard deviations, quantiles and common probabilities, by quasi-Monte Carlo
  with a neural network or a coarser mesh as the control variate;
- `rare`: small probabilities, by importance sampling;
- `sensitivity`: Sobol indices;
- `discretization`: intervals that also include the discretization error.
"""

from pathlib import Path

from reprolab.base.artifact import Artifact
from reprolab.questions.design import at_optimum
from reprolab.questions.propagation import chapter, files
from reprolab.questions.propagation.metric_meanings import GLOSSARY
from reprolab.questions.propagation.result import PropagationResult, read_result
from reprolab.questions.propagation.section import Propagation, check_budget, check_settings
from reprolab.questions.protocol import Question
from reprolab.report.findings import Findings
from reprolab.study.job import Job
from reprolab.study.plan import Plan
from reprolab.study.records.runs import Answer


class PropagationQuestion(Question[Propagation, PropagationResult]):
    """The pipeline's view of a propagation. `Question` documents the attributes and methods."""

    name = "propagation"
    phase = "propagate"
    folder = files.FOLDER
    order = 3
    section = Propagation
    result = PropagationResult
    glossary = GLOSSARY
    checks = (check_settings, check_budget)
    runs_at_optimum = True  # if the study optimizes a design, the statistics are of that design
    main_table = "propagation"
    other_tables = ("sensitivity",)
    prints_table = True

    def run(self, job: Job, plans: list[Plan]) -> None:
        # Imported here, so that `reprolab check` starts without SciPy.
        from reprolab.questions.propagation.running import run

        run(job, plans)

    def read(self, plan: Plan) -> PropagationResult:
        return read_result(files.statistics(plan), plan.spec)

    def report(self, answers: list[Answer[PropagationResult]]) -> Findings:
        # If the study also optimizes a design, the report says at which design the statistics hold.
        return at_optimum.with_design_stated(chapter.report(answers), answers)

    def files(self, plan: Plan) -> dict[str, Artifact]:
        return {self.name: files.statistics(plan)}  # the file that stores this case's results

    def notes(self, plan: Plan) -> dict[str, str]:
        """Return the texts about the intervals that include the discretization error.

        `unrefined` says why there are none, and `left_out` says what they do not cover.
        """
        stored = files.statistics(plan).arrays()
        return {name: str(stored.get(name, "")) for name in ("unrefined", "left_out")}

    def publish(self, root: Path, plans: list[Plan]) -> list[Path]:
        """Write a table of the samples that had no solution into the results folder `root`."""
        return chapter.write_failed_samples(root, plans)

    def describe_cost(self, plans: list[Plan]) -> str:
        budget = sum(plan.spec.section(Propagation).max_solves for plan in plans)
        return f"{len(plans)} propagation(s), at most {budget:,} solves in all"


QUESTION = PropagationQuestion()
