"""`Spec`, the validated settings of one case of a study, and the hashes that identify them.

A user writes a spec as a YAML file, which may extend another file and may sweep settings over lists
of values. Each combination of swept values is a *case*. After all this is resolved, each case
is one `Spec`, whose fields are the file's *sections*. The *inputs* are the parameters and fields of
the PDE that vary between samples. A *question*, such as `propagation` or `design`, adds a section.

A *portable* spec is a `Spec` as plain JSON values, with each file named by a hash of its content.
Specs are stored and hashed in that form, so the functions that take one must give the same results
in every release.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationError, create_model

from reprolab.base.files import fingerprint
from reprolab.base.user_files import portable_name
from reprolab.errors import ReprolabError
from reprolab.spec.parsing.document import Location
from reprolab.spec.problem_kinds import problem_union, validate_problem
from reprolab.spec.question_sections import discover_questions
from reprolab.spec.sections.base import Section
from reprolab.spec.sections.correlation import Correlation
from reprolab.spec.sections.evaluation import Evaluation
from reprolab.spec.sections.geometry import Geometry
from reprolab.spec.sections.input_kinds import Inputs
from reprolab.spec.sections.inputs import Input, Prior, constants_of, varying_inputs
from reprolab.spec.sections.network import Data, Network, PcaResNet
from reprolab.spec.sections.optimizer import AnyOptimizer, Lbfgs, Optimizer
from reprolab.spec.sections.problem import ProblemSection, nested_strings
from reprolab.spec.sections.solver import Solver
from reprolab.spec.sections.time import Time


class Spec(Section):
    """A reprolab study. It needs a geometry and a problem. If no input varies, it is one solve."""

    version: Literal[1] = 1
    """The version of this format."""
    geometry: Geometry
    """The domain and its mesh."""
    problem: Annotated[SerializeAsAny[ProblemSection], BeforeValidator(validate_problem)]
    """The PDE."""
    time: Time | None = None
    """The time steps and the initial state. Without it, the problem is steady."""
    prior: Prior | None = None
    """The distribution of the one input, a random field named m."""
    inputs: Inputs | None = None
    """Inputs by name, in place of `prior`. A plain number is a constant."""
    correlation: Correlation = ()
    """Triples of two scalar inputs and their coefficient in a Gaussian copula."""
    solver: Solver = Solver()
    """How the finite element equations are solved."""
    data: Data = Data()
    """How many training and test samples are solved, or the file that holds them."""
    network: Network = PcaResNet()
    """The neural operator, or `kind: none` for the finite elements alone."""
    optimizer: Optimizer = Lbfgs()
    """How the network is trained."""
    evaluation: Evaluation = Evaluation()
    """The quantities of interest, and what is measured on the test samples."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle cannot look up the class of `full_spec_model`, so a function makes it."""
        return _blank, (), self.__getstate__()

    def asks(self, question: str) -> bool:
        """Return whether the spec has the section of the question with this name."""
        return getattr(self, question, None) is not None

    def section[S: Section](self, model: type[S]) -> S:
        """Return the section of this type, which the spec must have."""
        return next(section for _, section in self if isinstance(section, model))

    @property
    def has_network(self) -> bool:
        return self.network.kind != "none"

    @property
    def has_reduced_corrector(self) -> bool:
        return self.has_network and self.network.reduced_corrector

    @property
    def frames(self) -> int:
        """The number of times at which the solution is saved, or 0 for a steady problem."""
        return len(self.time.times) if self.time else 0

    def expressions(self) -> Iterator[tuple[Location, str]]:
        """Yield the formulas of the problem and of its initial state, with their key paths."""
        yield from self.problem.expressions("problem")
        if self.time:
            yield from nested_strings(("time", "initial"), self.time.initial)

    @property
    def distributions(self) -> dict[str, Input]:
        """The inputs that are not constants, by name: random, optimized or from a data set."""
        return varying_inputs(self.prior, self.inputs, self.data.at)

    @property
    def constants(self) -> dict[str, float]:
        """The constants by name. Validation has already substituted them in the expressions."""
        return constants_of(self.inputs)

    @property
    def has_prior(self) -> bool:
        """Whether the spec describes its inputs, and does not only name a file of samples."""
        return self.prior is not None or self.inputs is not None

    @property
    def has_stored_solutions(self) -> bool:
        """Whether the user's data set has solutions as well as inputs."""
        # `data.arrays` names the stored inputs and solutions, so look for a key that is no input.
        return bool(self.data.arrays.keys() - self.distributions.keys())

    @property
    def files(self) -> dict[str, Path]:
        """The user's files, by "section" for a section's main file, or else "section.field"."""
        return {
            name if field == section.file_field else f"{name}.{field}": path
            for name, section in self
            if isinstance(section, Section)
            for field, path in section.files.items()
        }

    @property
    def copied_files(self) -> list[Path]:
        """The files that are copied into the results. Of a data set, only samples are stored."""
        return [path for name, path in self.files.items() if name != "data"]

    @property
    def python_files(self) -> dict[str, Path]:
        """The user's code, with the keys that it has in `files`."""
        files = {}
        for name, section in self:
            if getattr(section, "kind", "") == "python":
                files[name] = section.path
            elif isinstance(section, AnyOptimizer):
                files |= {f"{name}.{field}": path for field, path in section.python_files.items()}
        return files

    def with_python_file(self, key: str, path: Path) -> "Spec":
        """Return a copy in which the code with this key in `python_files` is read from `path`."""
        section, _, field = key.partition(".")
        moved = getattr(self, section).model_copy(update={field or "path": path})
        return self.model_copy(update={section: moved})

    @property
    def needs_jacobians(self) -> bool:
        """Whether training needs the derivatives of the solutions by the inputs."""
        # They are needed for an input basis that is made from them, or for a term in the loss.
        derivative_basis = getattr(self.network, "basis", None) == "derivative"
        return derivative_basis or self.optimizer.jacobian_weight > 0

    def with_files(self, locate: Callable[[Path], Path]) -> "Spec":
        """Return a copy in which each of the user's files is replaced by `locate(path)`."""
        moved = {
            name: section.model_copy(update={key: locate(path) for key, path in files.items()})
            for name, section in self
            if isinstance(section, Section) and (files := section.files)
        }
        return self.model_copy(update=moved)

    def restricted(self, fields: Mapping[str, Any]) -> "Spec":
        """Return a copy with only these fields, given like `include` of `model_dump`.

        Reading any other field raises AttributeError. An object that is built from the copy can
        therefore be cached under a key of the same fields.
        """
        return _restricted(self, fields)

    def portable(self) -> dict[str, Any]:
        """Return plain JSON values, with each file named by its content instead of its path."""
        return self.with_files(portable_name).model_dump(mode="json")

    @classmethod
    def from_portable(cls, values: dict[str, Any], files: Path) -> "Spec":
        """Rebuild a stored spec. `files` is the folder with the copies of the user's files."""
        return validate_stored_spec(values).with_files(lambda path: files / path)


def _restricted[S: Section](section: S, fields: Mapping[str, Any]) -> S:
    copy = section.model_copy()
    for name, value in section:
        if name not in fields:
            del vars(copy)[name]
        elif fields[name] is not True:
            vars(copy)[name] = _restricted(value, dict.fromkeys(fields[name], True))
    return copy


@cache
def full_spec_model() -> type[Spec]:
    """Return the subclass of `Spec` that has each question's section and each kind of problem."""
    sections: dict[str, Any] = {
        question.name: (question.section | None, Field(None, description=question.section.__doc__))
        for question in discover_questions()
        if question.name not in Spec.model_fields
    }
    description = Spec.model_fields["problem"].description
    sections["problem"] = problem_union(), Field(description=description)
    return create_model("Spec", __base__=Spec, __doc__=Spec.__doc__, **sections)


def _blank() -> Spec:
    """Return an instance for pickle to fill. Pickles refer to this function by its name."""
    return full_spec_model().__new__(full_spec_model())


def validate_stored_spec(portable: dict[str, Any]) -> Spec:
    """Validate a stored spec. Its files keep the names that come from their content."""
    try:
        return full_spec_model().model_validate(portable)
    except ValidationError as error:
        field = ".".join(map(str, error.errors()[0]["loc"]))
        raise ReprolabError(
            f"a stored spec has {field}, which this release cannot read. Upgrade reprolab."
        ) from None


def ordered_keys(portable: dict[str, Any]) -> list[str]:
    """Return the keys whose order matters: those of the Dirichlet entries, states and inputs."""
    problem = portable["problem"]
    return [*problem.get("dirichlet", ()), *problem.get("states", ()), *portable.get("inputs", ())]


def settings_hash(portable: dict[str, Any]) -> str:
    """Return a hash that is the same for the same settings, in every release.

    `fingerprint` sorts the keys, so their order is added where it is not the sorted one.
    """
    order = ordered_keys(portable)
    return fingerprint(portable) if order == sorted(order) else fingerprint(portable, order)


def adaptive_mesh_settings(portable: dict[str, Any]) -> list[Any]:
    """Return the settings besides the geometry that determine an adaptive mesh, or else []."""
    refine = portable["geometry"].get("refine")
    if not isinstance(refine, dict):
        return []
    # The goal is the quantity of interest whose error the refinement reduces, if there is one.
    goal = portable["evaluation"]["quantities"].get(refine.get("quantity"))
    sections = (portable.get(name) for name in ("problem", "time", "prior", "inputs", "solver"))
    return [*sections, ordered_keys(portable), goal, *portable.get("correlation", ())]


def problem_hash(portable: dict[str, Any]) -> str:
    """Return a hash that cases share if they pose one problem, so that their errors compare."""
    sections = {"geometry", "problem", "time", "prior", "inputs", "correlation"} & portable.keys()
    settings = {name: portable[name] for name in sections}
    if stored := data_set_settings(portable):
        settings["data"] = stored
    return settings_hash(settings)


def data_set_settings(portable: dict[str, Any]) -> list[Any]:
    """Return the settings that determine the samples of a user's data set, or else []."""
    data = portable["data"]
    if not {"path", "at"} & data.keys():  # "at" says whether m is given at nodes or in cells
        return []
    return [data.get(name) for name in ("path", "arrays", "axes", "at")]


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Join the keys of nested dicts with dots, so that {'a': {'b': 1}} becomes {'a.b': 1}."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def as_text(value: Any) -> str:
    """Return a string unchanged, and any other value as JSON."""
    return value if isinstance(value, str) else json.dumps(value)


def distinct_values(nested: list[dict[str, Any]]) -> dict[str, str]:
    """Return each dotted key with the values that it takes, as in {'data.samples': '64 | 128'}."""
    values: dict[str, dict[str, None]] = {}  # The inner dicts serve as ordered sets.
    for flat in map(flatten, nested):
        for name, value in flat.items():
            if value is not None:
                values.setdefault(name, {})[as_text(value)] = None
    return {name: " | ".join(texts) for name, texts in values.items()}
