"""The base class of a question: one kind of analysis that a study can ask for.

A study is described by a spec, the user's YAML file. A sweep in the spec expands it into cases, and
a `Plan` is one case with the paths of its files. A `Job` hands the study's tasks to the workers,
and an `Answer` is a case's MLflow run with its result.

The questions are error estimation ("accuracy"), design optimization, uncertainty propagation and
Bayesian inference. The pipeline, `reprolab verify`, MLflow tracking and the report know them only
through `Question`, so adding one edits no other file. docs/development/extending.md has an example.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact
from reprolab.report.findings import Findings
from reprolab.spec.model import Spec
from reprolab.spec.parsing.validation import SpecFault
from reprolab.spec.sections.base import Section
from reprolab.study.job import Job
from reprolab.study.plan import Plan
from reprolab.study.records.meanings import Glossary
from reprolab.study.records.results import Result
from reprolab.study.records.runs import Answer


class Question[S: Section, R: Result](ABC):
    """An analysis whose settings are the spec section `S`, and whose result for a case is `R`.

    A subclass sets the first five attributes, and implements `run`, `read` and `report`, which are
    called in this order. Everything else is optional. Except in `cases_asking`, `plans` holds only
    the cases that ask this question.
    """

    name: ClassVar[str]  # the key of its section in the spec
    phase: ClassVar[str]  # the name of its stage in the pipeline
    folder: ClassVar[str]  # where its files go, inside the study's results folder
    section: type[S]
    result: type[R]

    # Questions run in rising order. They are reported in it too, except that accuracy comes last.
    order: ClassVar[int] = 100
    # Validators of the spec. Each gets the sections that its parameters are named after.
    checks: ClassVar[tuple[Callable[..., Iterator[SpecFault]], ...]] = ()
    # Whether every input needs a probability distribution, which rules out design variables.
    needs_prior: ClassVar[bool] = True
    # Whether it accepts design variables after all, by fixing them at the optimum of `design`.
    runs_at_optimum: ClassVar[bool] = False
    # The stems of the CSV files that it writes directly in the results folder: the main one, and
    # any others. Its remaining tables go in `tables/`.
    main_table: ClassVar[str] = ""
    other_tables: ClassVar[tuple[str, ...]] = ()
    prints_table: ClassVar[bool] = False  # whether `reprolab run` ends by printing the main table
    # The meanings of its metrics, and which of them MLflow shows first.
    glossary: ClassVar[Glossary] = Glossary("")

    @abstractmethod
    def run(self, job: Job, plans: list[Plan]) -> None:
        """Compute the missing files of these cases. It is safe to repeat."""

    @abstractmethod
    def read(self, plan: Plan) -> R:
        """Build a case's result from its files. Its numbers become the case's MLflow metrics."""

    @abstractmethod
    def report(self, answers: list[Answer[R]]) -> Findings:
        """Return the warnings, summaries and report chapters for the results of all cases.

        The results are rebuilt from MLflow's metrics. To describe one run of a sweep in MLflow,
        this is also called with that run alone.
        """

    def is_asked(self, spec: Spec) -> bool:
        return spec.asks(self.name)

    def cases_asking(self, plans: list[Plan]) -> list[Plan]:
        """Return the cases that ask this question."""
        return [plan for plan in plans if self.is_asked(plan.spec)]

    @property
    def revision_parts(self) -> tuple[str, ...]:
        """The labels by which `study/revisions.py` refers to this question's files.

        That module lists the changes to reprolab's numerical code, each with the labels of the
        stored files that it makes out of date.
        """
        return (self.folder,)

    def files(self, plan: Plan) -> dict[str, Artifact]:
        """Return the files of a case's result, by their keys in the study's index, `record.json`.

        A file's name must contain a hash of all the settings that it depends on. The default hashes
        the problem, the seed and any neural network (`source_key`), the quantities of interest, and
        this question's section. `portable_spec` is the spec as a dict, with no local paths.
        """
        settings = plan.source_key, plan.quantities_key, plan.portable_spec[self.name]
        return {self.name: plan.file(self.folder, self.name, *settings)}

    @property
    def verified_parts(self) -> Mapping[str, tuple[str, ...]]:
        """The groups of `files` on which `reprolab verify` reports separately, by name.

        That command compares a study's files and numbers with the recorded ones. A number of the
        result belongs to the first group, unless its field in `R` is annotated `MadeFrom(group)`.
        """
        return {self.name: (self.name,)}

    def run_key_parts(self, plan: Plan) -> list[Any]:
        """Return this question's part of the hash that identifies a case's MLflow run.

        It is called for every case, including those that do not ask this question.
        """
        files = self.files(plan).values() if self.is_asked(plan.spec) else ()
        return [file.path.name for file in files]

    def stage_dependencies(self, plans: list[Plan]) -> list[Any]:
        """Return JSON values that change exactly when the pipeline tool DVC must rerun `phase`."""
        return [
            [plan.number, file.path.stem] for plan in plans for file in self.files(plan).values()
        ]

    def check_on_mesh(self, spec: Spec, source: Path) -> None:  # noqa: B027
        """Raise an InputError for mistakes that only the mesh reveals, before anything is solved.

        `source` is the spec's file, for use in the message.
        """

    def describe_cost(self, plans: list[Plan]) -> str:
        """Describe the work that these cases need, in a phrase that `reprolab check` prints."""
        return f"{len(plans)} case(s)"

    def describe(self, spec: Spec) -> dict[str, list[str]]:
        """Return sentences for the report's statement of the problem, by heading."""
        return {}

    def notes(self, plan: Plan) -> dict[str, str]:
        """Return results that are text, not numbers. `report` gets them as `Answer.notes`."""
        return {}

    def curves(self, files: Mapping[str, Artifact]) -> dict[str, Array]:
        """Return histories to log in MLflow step by step, given a case's files."""
        return {}

    def publish(self, root: Path, plans: list[Plan]) -> list[Path]:
        """Write any further files for users in the results folder `root`, and return their paths.

        If no case asks this question, `plans` is empty, and such files should be removed.
        """
        return []
