"""reprolab check"""

import sys
from pathlib import Path

from reprolab.base.text import size
from reprolab.errors import InputError, warn
from reprolab.mesh.outline import outline
from reprolab.pipeline.room import lack_of_room, pool_bytes
from reprolab.spec.advice import doubts
from reprolab.spec.geometry import Plate
from reprolab.spec.inputs import FieldInput
from reprolab.spec.study import Study
from reprolab.study.loading import load_study
from reprolab.study.plan import make_plans

_LISTED = 40


def main(specs: list[Path], settings: list[str]) -> int:
    status = 0
    for path in specs:
        try:
            print(_describe(load_study(path, settings)))
        except InputError as error:
            print(error, file=sys.stderr)
            status = error.exit_code
    return status


def _describe(study: Study) -> str:
    root = Path("results", study.name)
    plans = make_plans(study, root)
    pools = pool_bytes(study, plans)
    if shortage := lack_of_room(study, plans, root):
        warn(f"{study.path}: {shortage}")
    for case in study.cases:
        for doubt in doubts(case.spec, outline(case.spec.geometry)):
            warn(f"{study.path}: {doubt}")
    fields = {
        "{} has a correlation length of {:.3g} and a standard deviation of {:.3g}".format(
            name if law.transform == "w" else f"the w of {name}",
            *law.length_and_std(outline(case.spec.geometry).dimension),
        ): None
        for case in study.cases
        for name, law in case.spec.laws.items()
        if case.spec.has_prior
        if isinstance(law, FieldInput)
    }
    tests = {
        file: sum(rows for _, rows in plan.tests.values())
        for plan in plans
        for file in (plan.evaluation, *plan.controls.values())
    }
    networks = {plan.network: plan.spec.optimizer.steps for plan in plans}
    jacobians = {
        plan.derivatives: plan.spec.data.training_rows
        for plan in plans
        if plan.spec.optimizer.jacobian_weight
    }
    designs = {file for plan in plans for way, file in plan.designs.items() if way != "previous"}
    geometries = dict.fromkeys(case.spec.geometry for case in study.cases)
    meshes = ", ".join(
        f"{'about ' * isinstance(geometry, Plate)}{outline(geometry).nodes:,}"
        for geometry in geometries
    )
    is_stored = all(case.spec.has_stored_solutions for case in study.cases)
    samples = "stored pairs" if is_stored else "solves"
    costs = {
        "mesh": f"{meshes} nodes",
        "data": f"{sum(pool.size for pool in pools):,} {samples}, {size(sum(pools.values()))}",
        "train": f"{len(networks)} network(s), at most {sum(networks.values()):,} steps in all"
        + f", {sum(jacobians.values()):,} Jacobians" * bool(jacobians),
        "evaluate": f"{sum(tests.values()):,} corrections, controls included",
        "optimize": f"{len(designs)} optimizations, besides the control"
        if designs
        else "no design",
    }
    if budgets := [
        case.spec.propagation.max_solves for case in study.cases if case.spec.propagation
    ]:
        costs["sampling"] = f"{len(budgets)} propagation(s), at most {sum(budgets):,} solves in all"
    if budgets := [case.spec.inference.max_solves for case in study.cases if case.spec.inference]:
        costs["infer"] = (
            f"{len(budgets)} posterior(s), at most about {sum(budgets):,} solves in all"
        )
    lines = [f"{study.path}: valid, {len(plans)} network(s)"]
    lines += [f"  {plan.number:3}  {plan.title}" for plan in plans[:_LISTED] if plan.title]
    lines += [f"  ...  and {len(plans) - _LISTED} more"] * (len(plans) > _LISTED)
    lines += [f"  field:    {description}" for description in list(fields)[:_LISTED]]
    return "\n".join(lines + [f"  {name + ':':10}{cost}" for name, cost in costs.items()])
