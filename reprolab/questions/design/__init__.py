"""The design question: which values of the design inputs are best?

A *question* is one section of a spec (the YAML file that describes a study), together with the code
that answers it. `questions/protocol.py` defines the methods that the pipeline calls. A *plan* is
one case of a study, with the paths of its files.

A case with `design.minimize` has an objective of its own, and is answered by `optimum/` with the
methods in `optimizers/`. A case without it is answered by `paper/`, which repeats the topology
optimization of Jha (CMAME, 2024). That finds one *minimizer* for each *method* of getting the PDE's
solution, such as a full solve or a neural network that was trained to predict it. `DesignQuestion`
sends each case to the right package. Its `run` receives only the cases that ask this question.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.questions.design.metric_meanings import GLOSSARY
from reprolab.questions.design.optimum import chapter, checks, exporting, files, result
from reprolab.questions.design.optimum.tracked import formulation_notes
from reprolab.questions.design.paper import chapter as paper_chapter
from reprolab.questions.design.paper import checks as paper_checks
from reprolab.questions.design.paper import files as paper_files
from reprolab.questions.design.paper import result as paper_result
from reprolab.questions.design.paper import running as paper_running
from reprolab.questions.design.section import Design
from reprolab.questions.protocol import Question
from reprolab.report.findings import Findings
from reprolab.spec.model import Spec
from reprolab.spec.sections.inputs import has_random_input
from reprolab.study.job import Job
from reprolab.study.plan import Plan
from reprolab.study.records.results import Result, StoredAs
from reprolab.study.records.runs import Answer, answers_in
from reprolab.study.samples.failure_notes import failures_as_notes


@dataclass(frozen=True)
class DesignResult(Result):
    """The result of one case, which has exactly one of these fields.

    `StoredAs` gives the prefix of the names under which a field's numbers are logged as metrics.
    """

    minimizers: Annotated[paper_result.Minimizers, StoredAs("")] | None = None
    optimum: Annotated[result.Optimum, StoredAs(result.METRIC_PREFIX)] | None = None


class DesignQuestion(Question[Design, DesignResult]):
    """Connects both kinds of design to the pipeline."""

    name = "design"
    phase = "optimize"  # its stage in the pipeline
    folder = paper_files.FOLDER  # for the files of both kinds, inside the results folder
    order = 2  # It runs before uncertainty propagation, which may fix the design at the optimum.
    section = Design
    result = DesignResult
    glossary = GLOSSARY
    checks = (  # validators of the spec; a "jump" is a discontinuity that moves with the design
        paper_checks.check_problem_fits_update,
        checks.check_names,
        checks.check_no_jumps,
        checks.check_no_jumps_in_initial_state,
        checks.check_propagation_has_random_input,
    )
    needs_prior = False  # design inputs have no probability distribution
    main_table = "design"  # written as design.csv
    other_tables = ("minimizers",)
    prints_table = True  # `reprolab run` ends by printing the main table

    def run(self, job: Job, plans: list[Plan]) -> None:
        paper_running.run(job, plans)
        if with_objective := [plan for plan in plans if _has_objective(plan)]:
            # Imported here, so that `reprolab check` starts without SciPy.
            from reprolab.questions.design.optimum.running import run

            run(job, with_objective)

    def read(self, plan: Plan) -> DesignResult:
        if _has_objective(plan):
            return DesignResult(optimum=result.read(plan))
        return DesignResult(minimizers=paper_result.read(paper_files.minimizer_files(plan)))

    def report(self, answers: list[Answer[DesignResult]]) -> Findings:
        """Return the report's chapters. An `Answer` is a case's MLflow run with its result."""
        findings = []
        if minimizers := answers_in(answers, paper_result.Minimizers):
            findings.append(paper_chapter.report(minimizers))
        if optima := answers_in(answers, result.Optimum, result.METRIC_PREFIX):
            findings.append(chapter.report(optima))
        return Findings.joined(findings)

    def files(self, plan: Plan) -> dict[str, Artifact]:
        if _has_objective(plan):
            return {"optimum": files.optimum_file(plan)}
        return {
            f"design_{method}": file for method, file in paper_files.minimizer_files(plan).items()
        }

    @property
    def verified_parts(self) -> Mapping[str, tuple[str, ...]]:
        """The names from `files`, as one group on which `reprolab verify` reports."""
        methods = (*paper_files.METHODS_WITHOUT_NETWORK, *paper_files.METHODS_WITH_NETWORK)
        return {"designs": (*(f"design_{method}" for method in methods), "optimum")}

    # The next two methods return the values that identify an MLflow run, and that tell DVC (the
    # pipeline tool) when to rerun this stage. They reshape the base class's values to the structure
    # of the first release, because any change would make users' old studies run again.

    def run_key_parts(self, plan: Plan) -> list[Any]:
        return [super().run_key_parts(plan)]

    def stage_dependencies(self, plans: list[Plan]) -> list[Any]:
        return [file_stem for _, file_stem in super().stage_dependencies(plans)]

    def describe_cost(self, plans: list[Plan]) -> str:
        count = len({file for plan in plans for file in self.files(plan).values()})
        budget = 0
        for plan in filter(_has_objective, plans):
            design = plan.spec.section(Design)
            budget += (  # without random inputs, each design takes one solve
                design.max_solves
                if has_random_input(plan.spec.distributions)
                else design.max_designs
            )
        if not budget:
            return f"{count} optimization(s)"
        return f"{count} optimization(s), at most {budget:,} solves to search"

    def describe(self, spec: Spec) -> dict[str, list[str]]:
        design = spec.section(Design)
        if not design.minimize:
            return {}
        constraints = [f"subject to {text}" for text in design.subject_to]
        return {"Design": [f"Minimize {design.minimize}", *constraints]}

    def notes(self, plan: Plan) -> dict[str, str]:
        """Return the text results: objective, constraints, and the samples with no solution."""
        if not _has_objective(plan):
            return {}
        failures = failures_as_notes(self.name, result.read_failed_samples(plan))
        return formulation_notes(plan.spec) | failures

    def curves(self, files: Mapping[str, Artifact]) -> dict[str, Array]:
        """Return the objective at each iteration, for MLflow to log step by step."""
        file_names = {
            f"history_compliance_{method}": f"design_{method}"
            for method in paper_files.METHODS_WITH_NETWORK
        }
        file_names["history_objective"] = "optimum"
        return {  # in both kinds of file, the history's first column is what is minimized
            curve: files[name].arrays("history")["history"][:, 0]
            for curve, name in file_names.items()
            if name in files
        }

    def publish(self, root: Path, plans: list[Plan]) -> list[Path]:
        """Write the best case's design into the results folder `root`, and return the paths.

        Cases that converged rank first, and then those with a lower objective.
        """
        return exporting.publish_best_case(root, [plan for plan in plans if _has_objective(plan)])


def _has_objective(plan: Plan) -> bool:
    return bool(plan.spec.section(Design).minimize)


QUESTION = DesignQuestion()
