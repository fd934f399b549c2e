"""The numbers that a study records about an optimal design, and how they are read from its file.

`procedure.py` lists the file's arrays. The classes here are flattened into the metrics of a tracked
run. A metric has its field's name, unless `StoredAs` gives another, and these names must not
change. `VerifyTolerance(factor, distance)` says how closely `reprolab verify` must reproduce a
number on another machine: the ratio must be within `factor`, or the difference within `distance`.
A third argument names an attribute of which `distance` is a multiple. Most margins are wide,
because a change in round-off sends an optimizer down another path.

*Fresh* samples are those that validate the design, and that the search has not seen. A *plan* is
one case of a study, with the paths of its files. The file's arrays for the final design are named
"best.*", and those for the two baselines "nominal.*" and "plain.*". In these names "halves" are
half-widths of 95% intervals, "broken" flags the violated constraints, and "m" is the PDE's inputs.
A *design input* is one that the optimizer chooses, and the *network* is a neural surrogate model.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from reprolab.base.arrays import Array, select_by_prefix
from reprolab.questions.design.optimizers.status import SearchStatus
from reprolab.questions.design.optimum import files
from reprolab.spec.sections.inputs import design_inputs, has_random_input
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan
from reprolab.study.records.results import EXACTLY, Result, StoredAs, VerifyTolerance
from reprolab.study.samples.failures import FailedSample

METRIC_PREFIX = "optimum/"  # stands before the name of every metric of an `Optimum`
_MAX_LISTED_VALUES = 1024  # of one design input; a choice that keeps runs and tables small
_ON_BOUND_DISTANCE = 1e-9  # of a variable's range, which allows for round-off
# A search that presses against an inversion ends with cells below this fraction of their unmoved
# size, even if they keep their proportions. It is a choice.
COLLAPSED_SIZE = 1e-3

# `verify` accepts any value for the first three types, and a factor of 10 for the fourth.
_UncheckedFloat = Annotated[float, VerifyTolerance(1, math.inf)]
_UncheckedInt = Annotated[int, VerifyTolerance(1, math.inf)]
_UncheckedFlag = Annotated[bool, VerifyTolerance(1, 1)]
_RoughCount = Annotated[int, VerifyTolerance(10)]


@dataclass(frozen=True)
class FunctionValue(Result):
    """The objective, or a constraint's value, from PDE solves at the final design."""

    value: Annotated[float, VerifyTolerance(1.01, 1, "verify_margin")]
    half_width: Annotated[_UncheckedFloat, StoredAs("half")]  # of a 95% interval; 0 if not random
    scale: _UncheckedFloat  # the size to which the search's relative tolerance referred

    @property
    def verify_margin(self) -> float:
        return 0.01 * self.scale + 2 * self.half_width


@dataclass(frozen=True)
class ConstraintValue(FunctionValue):
    """A constraint's value, with its limit."""

    limit: _UncheckedFloat
    is_violated: Annotated[_UncheckedFlag, StoredAs("is_broken")]


@dataclass(frozen=True)
class FinalDesign(Result):
    """How the search ended, and how its design performs."""

    status: Annotated[int, EXACTLY]  # a `SearchStatus`
    objective: Annotated[FunctionValue, StoredAs("objective/")]
    constraints: Annotated[dict[str, ConstraintValue], StoredAs("constraint/{}/")]


@dataclass(frozen=True)
class BaselineDesign(Result):
    """A design from a simpler method, judged on the same samples as the final one."""

    status: _UncheckedInt
    objective: _UncheckedFloat
    half_width: Annotated[_UncheckedFloat, StoredAs("half")]
    constraints: Annotated[dict[str, _UncheckedFloat], StoredAs("constraint/{}")]
    violated_constraints: Annotated[_UncheckedInt, StoredAs("broken")]
    failed_samples: Annotated[_UncheckedInt, StoredAs("failed")] | None = None  # fresh ones, if any


@dataclass(frozen=True)
class DesignFailures(Result):
    """The numbers of samples that have no solution and were left out."""

    fresh: Annotated[int, VerifyTolerance(2, 2)]  # at the final design
    search: _UncheckedInt  # at any design that the search tried with its final sample size
    # Whether the search was held back by `solver.failures`, the allowed fraction of such samples.
    is_limited: _UncheckedFlag


@dataclass(frozen=True)
class CorrectorUse(Result):
    """The reduced corrector's part in a search that has tried it."""

    predictions: _UncheckedInt  # that it corrected
    is_used: _UncheckedFlag  # in place of the plain network, at the last sample size


@dataclass(frozen=True)
class VariableValue(Result):
    """One value of a design input, as the PDE sees it."""

    value: Annotated[float, VerifyTolerance(1, 0.1, "span")]
    # The size to which `verify` compares a change: the width of the variable's bounds or, if the
    # input is a transform of the variables, the largest magnitude among the input's values.
    span: float


@dataclass(frozen=True)
class ShapeCheck(Result):
    """What `shapes.py` found, for a design that moves the mesh."""

    size_ratio: _UncheckedFloat  # the least size of a cell of the final shape, over its unmoved one
    stretch_ratio: _UncheckedFloat  # the most that a cell is stretched one way, over another way
    place: Annotated[dict[str, _UncheckedFloat], StoredAs("place/{}")]  # of the worst cell, by axis
    is_distorted: _UncheckedFlag
    rejected_designs: _UncheckedInt  # that inverted a cell or had no solution
    # The fall of the objective from the initial design, on this mesh and with higher-order
    # elements. Both are None if the latter was not estimated.
    gain: _UncheckedFloat | None = None
    finer_gain: _UncheckedFloat | None = None
    starts_infeasible: _UncheckedFlag | None = None  # whether the initial design violates a limit


@dataclass(frozen=True)
class Optimum(Result):
    """The result of one case. Constraints are keyed by their positions: "000", "001" and so on."""

    best: Annotated[FinalDesign, StoredAs("")]
    designs: _RoughCount  # that were tried
    solves: _RoughCount  # in the search
    samples: _RoughCount  # the search's last sample size
    fresh_samples: Annotated[_RoughCount, StoredAs("fresh")]  # 0 without random inputs
    # Whether, at the last sample size, the network proposed the steps and solves corrected them.
    is_network_led: Annotated[_UncheckedFlag, StoredAs("is_guided")]
    # Whether so few fresh samples dominate a statistic's variance that its interval is unreliable.
    is_undersampled: Annotated[_UncheckedFlag, StoredAs("is_sparse")]
    fraction_on_bounds: Annotated[_UncheckedFloat, StoredAs("on_bounds")]  # of the variables
    active: Annotated[dict[str, _UncheckedFlag], StoredAs("active/{}")]  # by constraint
    multipliers: Annotated[dict[str, _UncheckedFloat], StoredAs("multiplier/{}")]  # by constraint
    # For each design input, whether it has no effect.
    idle: Annotated[dict[str, _UncheckedFlag], StoredAs("idle/{}")]
    # The keys are "name" for a scalar input, and such as "name/0003" for one of several values.
    variables: Annotated[dict[str, VariableValue], StoredAs("variable/{}/")]
    # What a finer discretization adds to the objective, then to each constraint's value and limit.
    # It is empty if that was not estimated.
    discretization_shifts: Annotated[dict[str, _UncheckedFloat], StoredAs("mesh_shift/{}")]
    # The optimum with each random input fixed at its median.
    nominal: Annotated[BaselineDesign, StoredAs("nominal/")] | None = None
    # The optimum of the network's predictions, found without PDE solves.
    plain: Annotated[BaselineDesign, StoredAs("plain/")] | None = None
    failures: Annotated[DesignFailures, StoredAs("failures/")] | None = None
    shape: Annotated[ShapeCheck, StoredAs("shape/")] | None = None
    corrector: Annotated[CorrectorUse, StoredAs("corrector/")] | None = None

    @property
    def is_converged(self) -> bool:
        return self.best.status == SearchStatus.CONVERGED

    @property
    def rank(self) -> tuple[bool, float]:
        """The key that sorts a sweep's cases: converged ones first, then by their objective."""
        return not self.is_converged, self.best.objective.value


def read(plan: Plan) -> Optimum:
    """Build the result from the case's file."""
    arrays = files.optimum_file(plan).arrays()
    solves, samples, fresh_samples, is_network_led = arrays["counts"].tolist()
    # "x" is the final design, scaled so that each variable's bounds are 0 and 1.
    bound_distances = np.minimum(arrays["x"], 1 - arrays["x"])
    return Optimum(
        best=_final_design(arrays),
        designs=len(arrays["history"]),  # it has a row for each design that was tried
        solves=solves,
        samples=samples,
        fresh_samples=fresh_samples if has_random_input(plan.spec.distributions) else 0,
        is_network_led=bool(is_network_led),
        is_undersampled=bool(arrays["is_sparse"]),
        fraction_on_bounds=float(np.mean(bound_distances < _ON_BOUND_DISTANCE)),
        active=_by_position(arrays["active"].tolist()),
        multipliers=_by_position(arrays["multipliers"].tolist()),
        idle=dict(
            zip(design_inputs(plan.spec.distributions), arrays["idle"].tolist(), strict=True)
        ),
        variables=_variables(plan, arrays["best.m"]),
        discretization_shifts=_by_position(arrays.get("mesh_shifts", np.zeros(0)).tolist()),
        nominal=_baseline(arrays, "nominal"),
        plain=_baseline(arrays, "plain"),
        failures=DesignFailures(*arrays["failures"].tolist()) if "failures" in arrays else None,
        shape=_shape_check(arrays),
        corrector=_corrector_use(arrays),
    )


def read_status(plan: Plan) -> SearchStatus:
    """Return how the case's search ended."""
    return SearchStatus(int(files.optimum_file(plan).arrays("best.status")["best.status"]))


def read_failed_samples(plan: Plan) -> list[FailedSample]:
    """Return the samples that were left out because they have no solution."""
    return [FailedSample(*row) for row in files.optimum_file(plan).metadata().get("failures", [])]


def _by_position[T](values: list[T]) -> dict[str, T]:
    """Key the values by their indices, padded so that the keys sort in the same order."""
    return {f"{index:03}": value for index, value in enumerate(values)}


def _final_design(arrays: dict[str, Array]) -> FinalDesign:
    # The outputs are the objective, then each constraint's value and limit in turn.
    outputs = arrays["best.outputs"].tolist()
    half_widths = arrays["best.halves"].tolist()
    scales = arrays["scales"].tolist()  # the objective's, and then one for each constraint
    constraints = [
        ConstraintValue(
            value=outputs[1 + 2 * index],
            half_width=half_widths[1 + 2 * index],
            scale=scales[1 + index],
            limit=outputs[2 + 2 * index],
            is_violated=is_violated,
        )
        for index, is_violated in enumerate(arrays["best.broken"].tolist())
    ]
    objective = FunctionValue(outputs[0], half_widths[0], scales[0])
    return FinalDesign(int(arrays["best.status"]), objective, _by_position(constraints))


def _baseline(arrays: dict[str, Array], name: str) -> BaselineDesign | None:
    if f"{name}.outputs" not in arrays:
        return None
    outputs = arrays[f"{name}.outputs"]
    return BaselineDesign(
        status=int(arrays[f"{name}.status"]),
        objective=outputs[0],
        half_width=arrays[f"{name}.halves"][0],
        constraints=_by_position(outputs[1::2].tolist()),
        violated_constraints=arrays[f"{name}.broken"].sum(),
        failed_samples=int(arrays.get(f"{name}.failed", 0)) or None,
    )


def _corrector_use(arrays: dict[str, Array]) -> CorrectorUse | None:
    if "corrected" not in arrays:
        return None
    predictions, is_used = arrays["corrected"].tolist()
    return CorrectorUse(predictions, bool(is_used))


def _shape_check(arrays: dict[str, Array]) -> ShapeCheck | None:
    shape = {name: array.tolist() for name, array in select_by_prefix(arrays, "shape.").items()}
    if not shape:
        return None
    gain, finer_gain = shape.get("gains", (None, None))
    return ShapeCheck(
        size_ratio=shape["size_ratio"],
        stretch_ratio=shape["stretch_ratio"],
        place=dict(zip("xyz", shape["place"], strict=False)),
        is_distorted=shape["is_distorted"],
        rejected_designs=int(np.isnan(arrays["history"][:, 0]).sum()),
        gain=gain,
        finer_gain=finer_gain,
        starts_infeasible=shape.get("starts_infeasible"),
    )


def _variables(plan: Plan, m: Array) -> dict[str, VariableValue]:
    """Return the values in the row m of each design input that has only a few.

    An input with `at` has a value in each cell, and those are too many to list.
    """
    inputs = layout_for(plan).inputs
    variables = {}
    for name, declaration in design_inputs(plan.spec.distributions).items():
        if declaration.at or inputs[name].size > _MAX_LISTED_VALUES:
            continue
        values = m[inputs[name].row_slice]
        if declaration.transform == "w":  # the identity
            span = np.max(np.subtract(declaration.high, declaration.low))
        else:
            span = np.max(np.abs(values))
        for index, value in enumerate(values.tolist()):
            key = name if declaration.is_scalar else f"{name}/{index:04}"
            variables[key] = VariableValue(value, float(span))
    return variables
