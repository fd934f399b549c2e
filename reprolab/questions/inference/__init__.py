"""Bayesian inference: the posterior distribution of a model's inputs, given noisy observations.

This module registers the analysis as a `Question`, which a user asks for with the section
`inference` of a spec (the YAML file of a study). A `Plan` is one case of the study's sweep, with
the paths of its files. A case may have a neural network that approximates the PDE's solution.

| Modules | Contents |
| --- | --- |
| `section`, `observations`, `observation_*` | The settings, and the measured data |
| `posterior`, `parameter_to_observable`, `network_forward_map` | The density to be sampled |
| `moving_sensors`, `attached_sensors`, `moved_forward_maps` | The same, if the shape varies |
| `chains/` | The MCMC samplers, which know nothing of the model |
| `sampling`, `files`, `summary`, `traced`, `sensor_errors` | Running a study, and what it stores |
| `result`, `posterior_warnings`, `sensor_verdict` | The metrics, and the warnings drawn from them |
| `verdict`, `chapter`, `figures`, `exporting` | The report, and the files for users |
"""

import json
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.artifact import Artifact, write_arrays
from reprolab.base.text import format_point
from reprolab.errors import prefix_errors, warn
from reprolab.fields.layout import Layout
from reprolab.mesh import build_mesh
from reprolab.questions.inference import chapter, files, sensor_verdict, verdict
from reprolab.questions.inference.metric_meanings import GLOSSARY
from reprolab.questions.inference.observation_sources import observations_for
from reprolab.questions.inference.result import InferenceResult, read_result
from reprolab.questions.inference.section import Inference, check_sampler
from reprolab.questions.protocol import Question
from reprolab.report.findings import Findings
from reprolab.spec.expressions.branches import switching_quantities
from reprolab.spec.model import Spec
from reprolab.study.job import Job
from reprolab.study.meshes import mesh_for
from reprolab.study.plan import Plan, best_in_validation
from reprolab.study.records.runs import Answer
from reprolab.study.shape_checks import outside_all_trial_shapes


class InferenceQuestion(Question[Inference, InferenceResult]):
    """The hooks by which the pipeline runs and reports inference. `Question` documents them."""

    name = "inference"
    phase = "infer"
    folder = files.FOLDER
    section = Inference
    result = InferenceResult
    glossary = GLOSSARY
    order = 4  # questions run in rising order
    checks = (check_sampler,)
    main_table = "posterior"  # written as posterior.csv
    prints_table = True  # `reprolab run` ends by printing it

    def run(self, job: Job, plans: list[Plan]) -> None:
        # Imported late, because it loads ArviZ, which would slow down every command.
        from reprolab.questions.inference.sampling import run_inference

        run_inference(job, plans)

    def read(self, plan: Plan) -> InferenceResult:
        return read_result(plan)

    def report(self, answers: list[Answer[InferenceResult]]) -> Findings:
        return chapter.report(answers)

    def files(self, plan: Plan) -> dict[str, Artifact]:
        """Return the posterior's summary, and the observations' discretization errors."""
        artifacts = {self.name: files.summary(plan)}
        sensor_errors = files.sensor_errors(plan)
        if sensor_errors.path.exists():  # results of earlier releases lack this file
            artifacts["sensor_errors"] = sensor_errors
        return artifacts

    @property
    def verified_parts(self) -> Mapping[str, tuple[str, ...]]:
        """`reprolab verify` reports on both of the `files` as one group."""
        return {self.name: (self.name, "sensor_errors")}

    def run_key_parts(self, plan: Plan) -> list[Any]:
        """Return what inference adds to the hash that identifies the case's MLflow run."""
        return [files.summary(plan).path.name] if self.is_asked(plan.spec) else []

    def stage_dependencies(self, plans: list[Plan]) -> list[Any]:
        """Return values that change when the pipeline tool DVC must run inference again."""
        return [
            [plan.number, file.path.stem]
            for plan in plans
            for file in (files.summary(plan), files.sensor_errors(plan))
        ]

    def check_on_mesh(self, spec: Spec, source: Path) -> None:
        """Read the observations, which checks their columns and that they lie in the mesh."""
        # Refining a mesh adaptively needs solves. The unrefined mesh covers the same domain.
        mesh = build_mesh(spec.geometry) if spec.geometry.adaptive else mesh_for(spec)
        settings = spec.section(Inference)
        layout = Layout(spec, mesh)
        # Errors in a file of observations name that file, and all others name the spec.
        with prefix_errors(source) if settings.synthetic else nullcontext():
            observations = observations_for(settings, layout)
        if layout.morph:
            _warn_of_sensors_in_no_shape(spec, observations.points[:, : mesh.dimension], source)

    def describe_cost(self, plans: list[Plan]) -> str:
        budget = sum(plan.spec.section(Inference).max_solves for plan in plans)
        return f"{len(plans)} posterior(s), at most about {budget:,} solves in all"

    def describe(self, spec: Spec) -> dict[str, list[str]]:
        """Return the lines that describe the inference in the report, by heading."""
        path = spec.section(Inference).observations
        if path is None:
            data = "synthetic noisy observations of one sample of the prior, the truth"
        else:
            data = f"the noisy observations in {path.name}"
        return {"Measured": [f"The inputs are inferred from {data}."]}

    def notes(self, plan: Plan) -> dict[str, str]:
        """Return the results that are text, in this order.

        They are the quantities of interest that depend on a `where`, `min`, `max` or `sign`, the
        column of observations with the largest discretization error relative to its noise, the
        reason, if any, why those errors were not estimated, and the range of the noise levels.
        If the shape varies, two more say which sensors move with a surface, and which nearly do.
        """
        sensor_errors = self.files(plan).get("sensor_errors")
        metadata = sensor_errors.metadata() if sensor_errors else {}
        noise = files.summary(plan).arrays("observed.noise")["observed.noise"]
        return {
            chapter.SWITCHING_NOTE: ", ".join(switching_quantities(plan.spec)),
            sensor_verdict.COLUMN_NOTE: metadata.get("column", ""),
            sensor_verdict.SKIPPED_NOTE: metadata.get("skipped", ""),
            verdict.NOISE_NOTE: json.dumps(
                [float(f"{end:.6g}") for end in (min(noise), max(noise))]
            ),
            **{name: metadata[name] for name in sensor_verdict.SHAPE_NOTES if name in metadata},
        }

    def publish(self, root: Path, plans: list[Plan]) -> list[Path]:
        """Write `posterior.npz`, for the case whose network has the least validation error."""
        path = root / "posterior.npz"
        if not plans:
            path.unlink(missing_ok=True)
            return []
        best = best_in_validation(plans)
        # `problem_key` identifies the PDE and the prior, and `portable_spec` is the spec as JSON.
        inverse_problems = {
            (plan.problem_key, str(plan.portable_spec["inference"])) for plan in plans
        }
        if len(inverse_problems) > 1:
            warn(
                f"{path.name} holds only the posterior of case {best.number} ({best.full_title}). "
                f"The posteriors of all cases are in {self.folder}/."
            )
        exported = files.export_stem(best, "posterior").with_suffix(".npz")
        write_arrays(path, Artifact(exported).arrays())
        return [path]


def _warn_of_sensors_in_no_shape(spec: Spec, points: Array, source: Path) -> None:
    """Warn, but do not refuse, because the trial shapes are not all that the inputs can give."""
    if len(outside := outside_all_trial_shapes(spec, np.unique(points, axis=0))):
        warn(
            f"{source}: the sensor at {format_point(outside[0])} lies outside the body at the "
            "central inputs, and at all the extreme ones that were tried. Only shapes that "
            "contain every sensor can be inferred, so check its coordinates and their unit."
        )


QUESTION = InferenceQuestion()
