"""The files of a design: a minimizer for each way to get the states."""

from reprolab.base.artifact import Artifact
from reprolab.study.plan import SALT, Learned, Plan

FOLDER = "designs"
WITH_NETWORK = ("nn", "corrected")


def designs(plan: Plan) -> dict[str, Artifact]:
    """`true` solves, and `previous` is the control: one Newton step from the last state."""
    if plan.portable["design"] is None or plan.portable["design"].get("minimize"):
        return {}
    problem = (SALT["optimize"], SALT["predict"]), plan.physics_key, plan.portable["design"]
    if not isinstance(plan, Learned):
        return {"true": plan.file(FOLDER, "true", problem)}
    found = {way: plan.file(FOLDER, way, problem) for way in ("true", "previous")}
    weights = plan.network.path.name
    return found | {way: plan.file(FOLDER, way, problem, weights) for way in WITH_NETWORK}
