"""The DVC pipeline. As a module, this prints one whose plan watches the paths that it is given.

DVC has no optional outputs, and what a study writes depends on what it asks. So the last stage
owns the whole results folder, and earlier ones hand on small receipts.
"""

import sys
from collections.abc import Sequence
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.compat import StringIO

from reprolab.questions import questions

RECEIPTS = "results/.stages"
RESULTS = "results/${item}"
_HEADER = """\
# Written by reprolab. `plan` resolves a spec into small files that change exactly when a later
# stage must run. `report` owns the results, which persist, so a stage that is rerun or interrupted
# keeps what is still valid. `reprolab stage` takes the study from the stage's name.
"""


def dvc_yaml(watched: Sequence[str] = ()) -> str:
    """With nothing to watch, the plan is always made. So it sees upgrades, and files anywhere."""
    own = f"{RECEIPTS}/${{item}}"

    def stage(phase: str, reads: list[str], writes: str | None = None, **more: Any) -> Any:
        settings: dict[str, Any] = {"cmd": f"reprolab stage {phase}"}
        if reads:
            settings |= {"deps": [f"{own}/{name}.json" for name in reads]}
        if writes:
            settings |= {"outs": [{writes: {"persist": True}}]}
        return {"foreach": "${studies}", "do": settings | more}

    trigger = {"deps": list(watched)} if watched else {"always_changed": True}
    stages = {
        "plan": stage("plan", [], f"{own}/plan", **trigger),
        "data": stage("data", ["plan/data"], f"{own}/data.json"),
        "train": stage("train", ["plan/train", "data"], f"{own}/train.json"),
    }
    for question in questions():
        stages[question.phase] = stage(question.phase, ["plan/questions", "train"])
    stages["report"] = stage(
        "report",
        ["plan/report", "plan/questions", "train"],
        RESULTS,
        params=[{f"{own}/plan/spec.json": None}],
        metrics=[f"{own}/metrics.json"],
        plots=[{f"{own}/plots": {"x": "nn_mean", "y": "corrected_mean", "template": "scatter"}}],
    )
    stages["summary"] = {
        "cmd": "reprolab stage summary",
        "deps": ["results"],
        "params": ["studies"],
    }
    writer, text = YAML(), StringIO()
    writer.indent(sequence=4, offset=2)
    writer.dump({"stages": stages}, text)
    return _HEADER + str(text.getvalue())


if __name__ == "__main__":
    print(dvc_yaml(sys.argv[1:]), end="")
