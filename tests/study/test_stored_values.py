"""Every part's numbers on small studies, against stored ones. No change of numbers is silent.

If a change is meant, declare it in reprolab/study/revisions.py, then run this file as a script. It
refuses to store new numbers for a part whose revision has not risen, unless all the old ones stay.
"""

import json
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from helpers import SMALL, SPECS, write_spec

from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.recording import metrics_of
from reprolab.pipeline.workers import Workers
from reprolab.questions.accuracy import files as accuracy
from reprolab.questions.design.optimum.files import optimum
from reprolab.questions.design.paper.files import designs
from reprolab.questions.inference import files as inference
from reprolab.questions.propagation.files import statistics
from reprolab.study.loading import load_study
from reprolab.study.revisions import NUMBERS, needed

STORED = Path(__file__).with_name("stored_values.json")
BRIEF = {"data": {"samples": 20}, "optimizer": {"kind": "adamw", "steps": 4}}
RANKS = {"input_rank": 5, "output_rank": 4}
CASES = {
    "paper": SMALL
    | BRIEF
    | {
        "geometry": {
            "kind": "plate",
            "holes": [{"center": [0.4, 0.5], "radius": 0.2}],
            "mesh_size": 0.2,
        },
        "network": RANKS,
        "optimizer": {"steps": 3},
        "evaluation": {
            "tolerance": 1e-6,
            "bound": True,
            "quantities": {
                "heat": {"integrand": "m*u**2"},
                "work": {"kind": "compliance"},
                "probe": {"kind": "point", "at": [0.8, 0.7]},
            },
            "out_of_distribution": {"prior": {"gamma": 0.03}, "samples": 3},
        },
        "design": {"max_iterations": 3},
    },
    "kinked": SMALL
    | BRIEF
    | {
        "geometry": {"kind": "grid", "cells": [3, 2, 2], "cell_type": "tetrahedron"},
        "problem": {
            "diffusivity": "m*(1 + u^2)",
            "reaction": "m*u",
            "source": "where(x < 0.4, 3, sin(5*y))",
            "dirichlet": {"top": 1, "left": "z"},
        },
        "network": {"kind": "deeponet", "input_rank": 5, "width": 8, "terms": 4},
    },
    "own": SMALL
    | BRIEF
    | {
        "geometry": {"kind": "grid", "cells": [4, 3]},
        "problem": {
            "kind": "python",
            "path": str(SPECS / "neo_hookean.py"),
            "components": 2,
            "dirichlet": {"bottom": 0},
            "parameters": {"poisson": 0.3, "shear": 0.01, "pull": 0.02},
        },
        "network": {"kind": "mlp", "input": "w", "basis": "derivative", "width": 8, **RANKS},
        "optimizer": {"kind": "adamw", "steps": 4, "jacobian_weight": 2},
    },
    "flow": BRIEF
    | {
        "geometry": {"kind": "grid", "cells": [3, 2], "cell_type": "triangle"},
        "inputs": {
            "nu": {"kind": "uniform", "low": 1, "high": 2},
            "lid": {"kind": "field", "length": 1, "std": 0.3},
        },
        "problem": {
            "kind": "navier_stokes",
            "viscosity": "nu/20",
            "dirichlet": {"top": ["exp(lid)", 0], "left": 0, "right": 0, "bottom": 0},
        },
        "network": {"kind": "linear", **RANKS},
        "evaluation": {
            "norm": "L2",
            "quantities": {"drag": {"kind": "force", "boundary": "bottom"}},
        },
        "propagation": {"quantiles": [0.5], "max_solves": 32, "max_predictions": 500},
        "inference": {
            "synthetic": {"grid": [2, 2]},
            "relative_noise": 0.05,
            "chains": 4,
            "max_solves": 1000,
            "sampler": "delayed",
            "compare": False,
        },
    },
    "objective": BRIEF
    | {
        "geometry": {"kind": "grid", "cells": [6]},
        "inputs": {
            "a": {"kind": "design", "low": 1, "high": 3, "at": "cells", "filter": 0.3},
            "q": {"kind": "field", "length": 0.5, "std": 0.3},
        },
        "problem": {"diffusivity": "a", "source": "exp(q)", "dirichlet": {"left": 0}},
        "network": {"kind": "linear", **RANKS},
        "evaluation": {"quantities": {"heat": {}, "mass": {"integrand": "a"}}},
        "design": {"minimize": "cvar(heat, 0.8)", "subject_to": "mass <= 2", "max_iterations": 2},
    },
}
# Other rounding sends chains elsewhere.
SAMPLED, UNSAMPLED = "inference|posterior|predictive|optimum", ("observed.values", "map")
# Solves are good to their tolerance. All that follows from float32 is looser.
TOLERANCES = dict.fromkeys(NUMBERS, 2e-3) | {"mesh": 1e-9, "data": 1e-8, "controls": 1e-6}


def summary(files, *names):
    """Two sums of each array, of which the second sees its order."""
    leading = {"vectors": np.s_[:8], "coordinates": np.s_[:, :8]}  # the last ones are arbitrary
    named = (pair for file in files for pair in file.arrays(*names).items())
    arrays = [array[leading.get(name, ...)].ravel().astype(float) for name, array in named]
    arrays = [array[np.isfinite(array)] for array in arrays]
    return [
        float(np.linalg.norm(array * weights))
        for array in arrays
        for weights in (1, np.sin(np.arange(len(array))))
    ]


def compute(name, folder):
    study = load_study(write_spec(folder / f"{name}.yaml", CASES[name]))
    phases = ("data", "train", "evaluate", "optimize", "propagate", "infer")
    (plan,) = run_phases(study, folder / "results", phases, Workers(1)).plans
    pools = [plan.training, *(pool for pool, _ in plan.tests.values())]
    derived = sorted(plan.derivatives.glob("*.npz")) if plan.derivatives else []
    metrics = {key: value for key, value in metrics_of(plan).items() if "cost_" not in key}
    values = {
        "mesh": summary([plan.mesh]),
        "data": summary(chunk for pool in pools for _, chunk in pool.chunks()),
        "bases": summary(basis.file for basis in (plan.input_basis, plan.output_basis) if basis),
        "derivatives": summary(map(type(plan.mesh), derived)),
        "networks": summary([plan.network]),
        "evaluations": summary([accuracy.evaluation(plan)]),
        "controls": summary(accuracy.controls(plan).values()),
        "designs": summary([optimum(plan)], "best.m", "best.outputs")
        if name == "objective"
        else summary(designs(plan).values()),
        "propagations": summary([statistics(plan)] if plan.spec.propagation else []),
        "report": [metrics[key] for key in sorted(metrics) if not re.match(SAMPLED, key)],
        "inferences": summary([inference.summary(plan)] if plan.spec.inference else [], *UNSAMPLED),
    }
    parts = list(values)
    return {
        part: {"revision": needed(plan.spec, *parts[: index + 1]), "values": values[part]}
        for index, part in enumerate(parts)
    }


def agree(part, new, old):
    return new["values"] == pytest.approx(old["values"], rel=TOLERANCES.get(part, 1e-2), abs=1e-7)


def only_adds(part, new, old):
    """Whether the old values are all among the new ones, in their order."""
    remaining = iter(new["values"])
    return all(
        any(agree(part, {"values": one}, {"values": value}) for one in remaining)
        for value in old["values"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_numbers_are_those_of_the_declared_revision(name, tmp_path):
    stored = json.loads(STORED.read_text())[name]
    for part, found in compute(name, tmp_path).items():
        assert agree(part, found, stored[part]), f"{part} changed. {__doc__}"
        assert found["revision"] == stored[part]["revision"], __doc__


if __name__ == "__main__":
    everything = json.loads(STORED.read_text())
    for case in CASES:
        with TemporaryDirectory() as scratch:
            for part, new in compute(case, Path(scratch)).items():
                old = everything.setdefault(case, {}).get(part)
                if old is None or new["revision"] > old["revision"]:
                    everything[case][part] = new
                elif not agree(part, new, old):
                    if not only_adds(part, new, old):
                        sys.exit(f"{case}: {part} changed, and no new revision applies to it")
                    everything[case][part] = new
    lines = (
        f'"{case}": {{\n'
        + ",\n".join(f' "{part}": {json.dumps(entry)}' for part, entry in parts.items())
        for case, parts in everything.items()
    )
    STORED.write_text("{" + "\n},\n".join(lines) + "\n}}\n")
