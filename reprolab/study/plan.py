"""Name the files of a study's results after the settings that determine them.

A study is one spec (a YAML file of settings), which a sweep may expand into several cases. A plan
is one case together with the names of its mesh, its samples, its bases and its network. Each name
holds a key, which is a hash of just the settings that the file depends on. So cases share the files
that they can, and a changed spec never reads a stale file. The questions that a study answers, such
as accuracy or inference, build their own file names from the same keys. The *network* is a neural
surrogate of the PDE, and its *bases* reduce the dimension of its inputs and outputs. An `Artifact`
is a file of named arrays with metadata, and `fingerprint` hashes JSON values.

Keys are computed from the portable spec: the settings as plain JSON values, in which a user's file
is named by its content. What goes into a key, and in which order, is part of the stored format.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from reprolab.base.artifact import Artifact
from reprolab.base.files import fingerprint
from reprolab.operators.svd import stored_rank
from reprolab.spec.model import Spec, adaptive_mesh_settings, data_set_settings, ordered_keys
from reprolab.spec.spec_file import Case, StudySpec
from reprolab.study.samples.sample_sets import SampleSet

# Two folders within a study's results.
USER_FILES_FOLDER = Path("plan/files")  # copies of the user's files that the spec names
RETIRED_FOLDER = "retired"  # files that only an earlier spec or release needed

# Release 0.1 put these hashes of its code into every key. They stay, so that its files are found.
SALT = {
    "mesh": "95485054178913ac",
    "data": "6917e6dfbb76048b",
    "train": "f39b56f211f0e625",
    "predict": "e372c2d4d5acf344",
    "evaluate": "64819fdcf438a4ff",
    "optimize": "a0175d543d37b41f",
    "metrics": "bf057d42a929c5ce",
}


@dataclass(frozen=True)
class Basis:
    """The file that holds the SVD of one variable over a network's training samples."""

    variable: str  # "m" (the PDE's inputs), "w" (the random variables behind m) or "u" (solutions)
    rank: int  # how many vectors are computed. A network uses the leading ones
    file: Artifact


@dataclass(frozen=True)
class Plan(Case):
    """A case and its files. Its spec points at the study's own copies of the user's files."""

    portable_spec: dict[str, Any]
    root: Path  # the study's results folder

    def file(self, folder: str, name: str, *key: Any) -> Artifact:
        """Return the file `folder/name-hash.npz` of the results, with the hash of `key`."""
        return Artifact(self.root / folder / f"{name}-{fingerprint(*key)}.npz")

    @property
    def mesh(self) -> Artifact:
        return self.file("data", "mesh", *_mesh_key(self.portable_spec))

    @property
    def provenance_file(self) -> Artifact:
        """The file whose metadata holds the case's `provenance`: its code and its machine."""
        return self.file("data", "origin", self.portable_spec)

    @property
    def source(self) -> Artifact:
        """The file that every question's results depend on: the network, or else the mesh."""
        return self.mesh

    @property
    def reduced_corrector(self) -> Artifact | None:
        """The file of the reduced corrector, if the case trains one."""
        return None

    def source_hashes(self) -> list[str]:
        """Return the content hashes of `source` and of any reduced corrector."""
        return [file.content_hash() for file in (self.source, self.reduced_corrector) if file]

    @property
    def source_key(self) -> str:
        """A key for the settings that every question's results depend on."""
        return self.samples_key

    @property
    def problem_key(self) -> str:
        """A key for the mesh, the equations, the solver and the distributions of the inputs."""
        return _problem_key(self.portable_spec, self.portable_spec)

    @property
    def samples_key(self) -> str:
        """A key for the problem and the seed, which together determine every sample."""
        return fingerprint(self.problem_key, self.spec.data.seed)

    @property
    def quantities_key(self) -> list[Any]:
        """What the quantities of interest add to a key."""
        return list(self.portable_spec["evaluation"]["quantities"].items())

    @property
    def norm_key(self) -> list[str]:
        """What the error norm adds to a key. The default adds nothing, as in the first release."""
        return [] if self.spec.evaluation.norm == "nodal" else [self.spec.evaluation.norm]


@dataclass(frozen=True)
class TrainedCase(Plan):
    """The plan of a case that trains a network.

    Attributes
    ----------
    training
        The training and validation samples, of which the case uses the first `data.samples`.
    tests
        For "test" and perhaps "shifted" (out of distribution), the samples and how many it uses.
    """

    training: SampleSet
    tests: dict[str, tuple[SampleSet, int]]

    @property
    def network(self) -> Artifact:
        """The file of the trained weights."""
        network = self.portable_spec["network"].copy()
        network.pop("reduced_corrector", None)  # it is trained afterwards, and has its own file
        settings = [network, self.portable_spec["optimizer"]]
        if self.spec.optimizer.loss:  # A user's loss may ask `batch.problem` for either.
            settings += [self.quantities_key, self.norm_key]
        return self.file("networks", "network", self.training_key, *settings)

    @property
    def reduced_corrector(self) -> Artifact | None:
        if not self.spec.has_reduced_corrector:
            return None
        key = self.network.path.name, self.quantities_key, self.norm_key
        return self.file("networks", "corrector", *key)

    @property
    def provenance_file(self) -> Artifact:
        return self.network

    @property
    def source(self) -> Artifact:
        return self.network

    @property
    def source_key(self) -> str:
        return (self.reduced_corrector or self.network).path.name

    @property
    def training_key(self) -> Any:
        """What the training samples add to a key."""
        return SALT["train"], (self.samples_key, self.spec.data.samples)

    @property
    def test_key(self) -> Any:
        """What the test samples add to a key."""
        return {
            stream: (samples.folder.name, count) for stream, (samples, count) in self.tests.items()
        }

    @property
    def input_basis(self) -> Basis | None:
        """The SVD basis of the inputs, or None if there is no basis or it comes from Jacobians."""
        if self.portable_spec["network"].get("basis") == "derivative":
            return None
        return self._basis(self.spec.network.input, "input_rank")

    @property
    def output_basis(self) -> Basis | None:
        return self._basis("u", "output_rank")

    @property
    def svd_bases(self) -> list[Basis]:
        """Those of `input_basis` and `output_basis` that the network has."""
        return [basis for basis in (self.input_basis, self.output_basis) if basis]

    @property
    def derivatives_folder(self) -> Path | None:
        """The folder of the samples' Jacobians and of a basis from them, if training needs any."""
        if not self.spec.needs_jacobians:
            return None
        network = self.portable_spec["network"]
        settings = [network.get(name) for name in ("input", "basis", "basis_samples")]
        settings += self._enrichment_key
        key = fingerprint((self._bases_key, self.spec.network.ranks, settings))
        return self.root / "networks" / f"derivatives-{key}"

    @property
    def audit(self) -> Artifact | None:
        """The file that compares the solutions in a user's data set with ours, if it has any."""
        if not self.spec.has_stored_solutions:
            return None
        return self.file("data", "audit", self.training_key, *self.norm_key)

    def _basis(self, variable: str, rank_setting: str) -> Basis | None:
        if rank_setting not in self.spec.network.ranks:
            return None
        # The rank is rounded up to a power of two, so that similar networks share one SVD.
        rank = stored_rank(self.spec.network.ranks[rank_setting])
        key = self._bases_key, rank, *self._enrichment_key
        return Basis(variable, rank, self.file("networks", f"basis-{variable}", *key))

    @property
    def enrichment(self) -> int:
        """The number of rows that are added to the training samples before each SVD."""
        return int(self.portable_spec["network"].get("enrichment", 0))

    @property
    def _bases_key(self) -> Any:
        """What the bases come from. A network that starts from an earlier one inherits them."""
        start = self.portable_spec["optimizer"].get("start_from")
        return (self.training_key, start) if start else self.training_key

    @property
    def _enrichment_key(self) -> list[int]:
        return [self.enrichment] if self.enrichment else []


class _SampleRequest(NamedTuple):
    """The samples that one case wants from one random stream."""

    key: str  # a hash of the problem and the seed
    stream: str  # the name of the random sequence: "train", "test" or "shifted"
    size: int


def make_plans(study: StudySpec, root: Path) -> list[Plan]:
    """Return a plan for each case of the study, whose results go to the folder `root`."""
    plans = []
    for case in study.cases:
        portable = case.spec.portable()
        spec = Spec.from_portable(portable, root / USER_FILES_FOLDER)
        plans.append(Plan(case.number, case.labels, spec, portable, root))

    # Cases that draw the same samples share one set, of the greatest size that any of them wants.
    requests = [request for plan in plans for request in _sample_requests(plan)]
    sample_sets = {
        (key, stream): SampleSet(root / "data" / key, stream, size)
        for key, stream, size in sorted(requests, key=lambda request: request.size)
    }

    def with_samples(plan: Plan) -> TrainedCase:
        tests = {
            stream: (sample_sets[key, stream], size) for key, stream, size in _sample_requests(plan)
        }
        training, _ = tests.pop("train")
        return TrainedCase(**vars(plan), training=training, tests=tests)

    return [with_samples(plan) if plan.spec.has_network else plan for plan in plans]


def trained_cases(plans: Sequence[Plan]) -> list[TrainedCase]:
    """Return the plans that have a network."""
    return [plan for plan in plans if isinstance(plan, TrainedCase)]


def sample_sets_of(plans: Sequence[Plan]) -> dict[SampleSet, TrainedCase]:
    """Return each set of training or test samples, with one of the plans that use it."""
    users = {}
    for plan in trained_cases(plans):
        users[plan.training] = plan
        for test_samples, _ in plan.tests.values():
            users[test_samples] = plan
    return users


def plan_with_most_samples[P: Plan](plans: list[P]) -> P:
    """Return the plan with the most training samples, which the study's figures show."""
    return max(plans, key=lambda plan: plan.spec.data.samples if plan.spec.has_network else 0)


def best_in_validation(plans: list[Plan]) -> Plan:
    """Return the plan of least validation error, or the first one if none has a network."""
    return min(
        trained_cases(plans),
        key=lambda plan: plan.network.metadata()["validation_error"],
        default=plans[0],
    )


def _mesh_key(portable: dict[str, Any]) -> list[Any]:
    adaptive = adaptive_mesh_settings(portable)
    geometry = dict(portable["geometry"])
    if not adaptive:  # `morph` moves the finished mesh, so only adaptive refinement depends on it.
        geometry.pop("morph", None)
    return [SALT["mesh"], geometry, *adaptive]


def _problem_key(portable: dict[str, Any], distributions_from: dict[str, Any]) -> str:
    """Return the problem's key, with the inputs' distributions taken from `distributions_from`.

    A spec gives those distributions in one of two sections, `prior` or `inputs`.
    """
    return fingerprint(
        SALT["data"],
        fingerprint(*_mesh_key(portable)),
        portable["problem"],
        portable["solver"],
        distributions_from.get("prior") or distributions_from.get("inputs"),
        ordered_keys(portable),  # the order of the Dirichlet entries, the states and the inputs
        # These add nothing for a spec without them, so that keys of earlier releases stay valid.
        *data_set_settings(portable),
        *([portable["time"]] if "time" in portable else []),
        *portable.get("correlation", ()),
        *([portable["geometry"]["morph"]] if "morph" in portable["geometry"] else []),
    )


def _sample_requests(plan: Plan) -> list[_SampleRequest]:
    if not plan.spec.has_network:
        return []
    data = plan.spec.data
    requests = [
        _SampleRequest(plan.samples_key, "train", data.samples),
        _SampleRequest(plan.samples_key, "test", data.test_rows),  # the number of test samples
    ]
    if shifted := plan.portable_spec["evaluation"]["out_of_distribution"]:
        key = fingerprint(_problem_key(plan.portable_spec, shifted), data.seed)
        requests.append(_SampleRequest(key, "shifted", shifted["samples"]))
    return requests
