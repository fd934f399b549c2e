"""Which files a study needs. Each is named by a key of the settings that make it.

So networks share what they can, and a changed spec never meets a stale file.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reprolab.base.artifact import Artifact
from reprolab.base.files import fingerprint, write_bytes, write_json
from reprolab.base.user_files import companions, portable_name
from reprolab.operators.svd import shared_width
from reprolab.spec.model import Spec, data_set, distinct_values, precedence
from reprolab.spec.study import Case, Study
from reprolab.study.pool import Pool
from reprolab.study.revisions import FIRST, Part, needed

USER_FILES = Path("plan/files")
RETIRED = "retired"
# Release 0.1 put these hashes of its code into every key. They stay, so that its files are found.
_SALT = {
    "mesh": "95485054178913ac",
    "data": "6917e6dfbb76048b",
    "train": "f39b56f211f0e625",
    "predict": "e372c2d4d5acf344",
    "evaluate": "64819fdcf438a4ff",
    "optimize": "a0175d543d37b41f",
    "metrics": "bf057d42a929c5ce",
}
_PARTS: dict[str, tuple[Part, ...]] = {
    "data": ("mesh", "data", "audits"),
    "train": ("bases", "derivatives", "networks"),
    "evaluate": ("evaluations", "controls", "mesh_errors"),
    "optimize": ("designs",),
    "propagate": ("propagations",),
    "infer": ("inferences",),
    "report": ("report",),
}


@dataclass(frozen=True)
class Basis:
    """The SVD of one field (m, w or u) over a network's training rows."""

    field: str
    width: int
    file: Artifact


@dataclass(frozen=True)
class Sampled:
    """A result, and the folder of the chunks that it is estimated from."""

    file: Artifact
    samples: Path


@dataclass(frozen=True)
class Plan(Case):
    """A case and its files. Its spec points at the study's own copies of the user's files."""

    portable: dict[str, Any]
    key: str
    mesh: Artifact
    training: Pool
    tests: dict[str, tuple[Pool, int]]  # by stream, with the rows that this case uses
    input_basis: Basis | None
    output_basis: Basis | None
    derivatives: Path | None
    network: Artifact
    evaluation: Artifact
    controls: dict[str, Artifact]
    spectrum: Artifact
    mesh_error: Artifact | None
    audit: Artifact | None
    designs: dict[str, Artifact]
    propagation: Sampled | None
    inference: Sampled | None


def make_plans(study: Study, root: Path) -> list[Plan]:
    portables = [case.spec.portable() for case in study.cases]
    sizes: dict[tuple[str, str], int] = {}
    for case, portable in zip(study.cases, portables, strict=True):
        for stream, (key, rows) in _streams(case.spec, portable).items():
            sizes[key, stream] = max(rows, sizes.get((key, stream), 0))
    pools = {
        (key, stream): Pool(root / "data" / key, stream, size)
        for (key, stream), size in sizes.items()
    }
    return [
        _plan(case, portable, root, pools)
        for case, portable in zip(study.cases, portables, strict=True)
    ]


def pools_of(plans: list[Plan]) -> dict[Pool, Plan]:
    """Each pool, with a case that uses it."""
    return {
        pool: plan
        for plan in plans
        for pool in (plan.training, *(pool for pool, _ in plan.tests.values()))
    }


def largest(plans: list[Plan]) -> Plan:
    """The case whose samples the study's figures show."""
    return max(plans, key=lambda plan: plan.spec.data.samples)


def best_in_validation(plans: list[Plan]) -> Plan:
    return min(plans, key=lambda plan: plan.network.facts()["validation_error"])


def write_plans(study: Study, plans: list[Plan], root: Path) -> None:
    """One file for each phase, which changes exactly when the phase must run. DVC watches these."""
    for path in {path for case in study.cases for path in case.spec.copied_files}:
        folder = root / USER_FILES / portable_name(path).parent
        for name in (Path(path.name), *companions(path)):
            write_bytes(folder / name, (path.parent / name).read_bytes())
    listed = [[plan.number, plan.labels] for plan in plans]
    contents: dict[str, list[Any]] = {
        "data": sorted(
            f"{pool.folder.name}/{pool.stream}: {pool.size} samples" for pool in pools_of(plans)
        )
        + sorted({plan.audit.path.stem for plan in plans if plan.audit}),
        "train": [listed, [plan.network.path.stem for plan in plans]],
        "evaluate": [
            file.path.stem for plan in plans for file in (plan.evaluation, plan.mesh_error) if file
        ],
        "optimize": [design.path.stem for plan in plans for design in plan.designs.values()],
        "propagate": [
            [plan.number, plan.propagation.file.path.stem] for plan in plans if plan.propagation
        ],
        "infer": [[plan.number, plan.inference.file.path.stem] for plan in plans if plan.inference],
        "report": [listed, [plan.key for plan in plans]],
    }
    for phase, content in contents.items():
        revision = max(needed(plan.spec, *_PARTS[phase]) for plan in plans)
        revised = [f"revision {revision}"] * (revision > FIRST)
        write_json(root / "plan" / f"{phase}.json", content + revised)
    settings = distinct_values([plan.portable for plan in plans])
    write_json(root / "plan" / "spec.json", settings)  # for `dvc params diff`


def _mesh_key(portable: dict[str, Any]) -> str:
    return fingerprint(_SALT["mesh"], portable["geometry"])


def _physics_key(portable: dict[str, Any], prior: Any) -> str:
    return fingerprint(
        _SALT["data"],
        _mesh_key(portable),
        portable["problem"],
        portable["solver"],
        prior,
        precedence(portable),
        *data_set(portable),
    )


def _laws(section: dict[str, Any]) -> Any:
    return section.get("prior") or section.get("inputs")


def _streams(spec: Spec, portable: dict[str, Any]) -> dict[str, tuple[str, int]]:
    own = fingerprint(_physics_key(portable, _laws(portable)), spec.data.seed)
    streams = {"train": (own, spec.data.samples), "test": (own, spec.data.test_rows)}
    if shifted := portable["evaluation"]["out_of_distribution"]:
        streams["shifted"] = (
            fingerprint(_physics_key(portable, _laws(shifted)), spec.data.seed),
            shifted["samples"],
        )
    return streams


def _plan(
    case: Case, portable: dict[str, Any], root: Path, pools: dict[tuple[str, str], Pool]
) -> Plan:
    spec = Spec.from_portable(portable, root / USER_FILES)
    streams = _streams(spec, portable)
    tests = {stream: (pools[key, stream], rows) for stream, (key, rows) in streams.items()}
    training, _ = tests.pop("train")
    evaluating = _SALT["evaluate"], _SALT["predict"]
    trained_on = _SALT["train"], streams.pop("train")
    network, ranks = portable["network"], spec.network.ranks

    def file(folder: str, name: str, *key: Any) -> Artifact:
        return Artifact(root / folder / f"{name}-{fingerprint(*key)}.npz")

    def basis(field: str, rank: str) -> Basis | None:
        if rank not in ranks:
            return None
        width = shared_width(ranks[rank])
        return Basis(field, width, file("networks", f"basis-{field}", trained_on, width))

    weights = file("networks", "network", trained_on, network, portable["optimizer"])
    evaluation = file(
        "evaluations",
        "network",
        evaluating,
        weights.path.name,
        streams,
        portable["evaluation"],
    )
    norm = [spec.evaluation.norm] * (spec.evaluation.norm != "nodal")
    designs = {}
    if spec.design is not None:
        problem = (
            (_SALT["optimize"], _SALT["predict"]),
            _physics_key(portable, _laws(portable)),
            portable["design"],
        )
        designs = {way: file("designs", way, problem) for way in ("true", "previous")}
        designs |= {
            way: file("designs", way, problem, weights.path.name) for way in ("nn", "corrected")
        }
    propagation = None
    if spec.propagation is not None:
        # The samples serve any goal and budget, so tightening one computes only what is new.
        drawn = weights.path.name, list(portable["evaluation"]["quantities"].items())
        result = file("propagations", "statistics", drawn, portable["propagation"])
        propagation = Sampled(result, root / "propagations" / f"samples-{fingerprint(drawn)}")
    inference = None
    if spec.inference is not None:
        goals = ("effective_samples", "max_solves", "sampler", "compare")
        given = {name: value for name, value in portable["inference"].items() if name not in goals}
        observed = weights.path.name, list(portable["evaluation"]["quantities"].items()), given
        result = file("inferences", "summary", observed, portable["inference"])
        inference = Sampled(result, root / "inferences" / f"samples-{fingerprint(observed)}")
    sensitivities = (
        trained_on,
        ranks,
        [network.get(name) for name in ("input", "basis", "basis_samples")],
    )
    return Plan(
        number=case.number,
        labels=case.labels,
        spec=spec,
        portable=portable,
        key=fingerprint(
            _SALT["metrics"],
            evaluation.path.name,
            [design.path.name for design in designs.values()],
            *(sampled.file.path.name for sampled in (propagation, inference) if sampled),
        ),
        mesh=Artifact(root / "data" / f"mesh-{_mesh_key(portable)}.npz"),
        training=training,
        tests=tests,
        input_basis=None
        if network.get("basis") == "derivative"
        else basis(spec.network.input, "input_rank"),
        output_basis=basis("u", "output_rank"),
        derivatives=root / "networks" / f"derivatives-{fingerprint(sensitivities)}"
        if spec.needs_jacobians
        else None,
        network=weights,
        evaluation=evaluation,
        controls={
            "zero": file("evaluations", "zero", evaluating, streams, *norm),
            "mean": file("evaluations", "mean", evaluating, streams, trained_on, *norm),
        },
        spectrum=file("evaluations", "spectrum", evaluating, trained_on),
        mesh_error=file(
            "evaluations",
            "mesh",
            streams["test"][0],
            min(spec.evaluation.mesh_error_samples, spec.data.test_rows),
            list(portable["evaluation"]["quantities"].items()),
        )
        if spec.evaluation.mesh_error_samples
        else None,
        audit=file("data", "audit", trained_on, *norm) if spec.has_stored_solutions else None,
        designs=designs,
        propagation=propagation,
        inference=inference,
    )
