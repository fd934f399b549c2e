"""Compare the numbers of six small studies with stored ones, so that no change goes unnoticed.

A part is one kind of a study's files, such as its mesh or its networks. The revision of a part is
the number of the last declared change to it. A plan is a study's case with the names of its files.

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

from reprolab.base.artifact import Artifact
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.recording import read_metrics
from reprolab.pipeline.workers import Workers
from reprolab.questions.accuracy import files as accuracy
from reprolab.questions.design.optimum.files import optimum_file
from reprolab.questions.design.paper.files import minimizer_files
from reprolab.questions.inference import files as inference
from reprolab.questions.propagation.files import statistics
from reprolab.study.loading import load_spec
from reprolab.study.revisions import NUMERICAL_PARTS, last_changed

STORED_VALUES = Path(__file__).with_name("stored_values.json")
SHORT_TRAINING = {"data": {"samples": 20}, "optimizer": {"kind": "adamw", "steps": 4}}
RANKS = {"input_rank": 5, "output_rank": 4}
# Each case covers other features: "paper" those of the examples of Jha (CMAME 419, 2024), "kinked"
# a discontinuous source in 3D, "own" a user's weak form with derivative-informed training, "flow"
# Navier-Stokes with statistics and inference, and "objective" a design under uncertainty.
CASES = {
    "paper": SMALL
    | SHORT_TRAINING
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
    | SHORT_TRAINING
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
    | SHORT_TRAINING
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
    "flow": SHORT_TRAINING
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
    "objective": SHORT_TRAINING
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
CASES["reduced"] = CASES["kinked"] | {
    "network": {"kind": "linear", "reduced_corrector": True, **RANKS},
    "evaluation": {"quantities": {"heat": {}}},
}
# Other round-off sends Markov chains and optimizers along other paths. So metrics that match this
# pattern are left out, and of an inference only the arrays that are not sampled are compared.
PATH_DEPENDENT_METRICS = "inference|posterior|predictive|optimum"
UNSAMPLED_INFERENCE_ARRAYS = ("observed.values", "map")
# Relative tolerances. Solves are good to the solver's tolerance, and all that follows from float32
# is looser.
TOLERANCES = dict.fromkeys(NUMERICAL_PARTS, 2e-3) | {
    "mesh": 1e-9,
    "data": 1e-8,
    "controls": 1e-6,
    "report": 1e-2,
}
# The trailing vectors of a basis are arbitrary, so only the leading ones are compared.
LEADING_VECTORS = {"vectors": np.s_[:8], "coordinates": np.s_[:, :8]}


def checksums(files, *names):
    """Return two norms of each named array, or of all. The second depends on the entries' order."""
    norms = []
    for file in files:
        for name, array in file.arrays(*names).items():
            values = array[LEADING_VECTORS.get(name, ...)].ravel().astype(float)
            values = values[np.isfinite(values)]
            norms.append(float(np.linalg.norm(values)))
            norms.append(float(np.linalg.norm(values * np.sin(np.arange(len(values))))))
    return norms


def corrector_part(study, folder):
    """Return what a reduced corrector has learned, in numbers that no mode's sign changes."""
    (plan,) = run_phases(study, folder / "results", ("data", "train"), Workers(1)).plans
    arrays = plan.reduced_corrector.arrays()
    values = [
        np.linalg.norm(arrays[f"{name}.components"][0]) for name in ("jacobians", "adjoints.0")
    ]
    values += [len(arrays["basis.modes"]), *arrays["calibration.error_per_residual"]]
    revision = last_changed(plan.spec, "data", "networks", "correctors")
    return {"revision": revision, "values": list(map(float, values))}


def compute_parts(case, folder):
    """Run a case, and return the revision and the checksums of each part."""
    study = load_spec(write_spec(folder / f"{case}.yaml", CASES[case]))
    if case == "reduced":
        return {"correctors": corrector_part(study, folder)}
    phases = ("data", "train", "evaluate", "optimize", "propagate", "infer")
    (plan,) = run_phases(study, folder / "results", phases, Workers(1)).plans
    sample_sets = [plan.training, *(samples for samples, _ in plan.tests.values())]
    derivative_paths = (
        sorted(plan.derivatives_folder.glob("*.npz")) if plan.derivatives_folder else []
    )
    if case == "objective":
        design_checksums = checksums([optimum_file(plan)], "best.m", "best.outputs")
    else:
        design_checksums = checksums(minimizer_files(plan).values())
    inference_files = [inference.summary(plan)] if plan.spec.inference else []
    metrics = [
        value
        for name, value in sorted(read_metrics(plan).items())
        if "cost_" not in name and not re.match(PATH_DEPENDENT_METRICS, name)
    ]
    values = {
        "mesh": checksums([plan.mesh]),
        "data": checksums(chunk for samples in sample_sets for _, chunk in samples.chunks()),
        "bases": checksums(basis.file for basis in plan.svd_bases),
        "derivatives": checksums(map(Artifact, derivative_paths)),
        "networks": checksums([plan.network]),
        "evaluations": checksums([accuracy.evaluation(plan)]),
        "controls": checksums(accuracy.controls(plan).values()),
        "designs": design_checksums,
        "propagations": checksums([statistics(plan)] if plan.spec.propagation else []),
        "report": metrics,
        "inferences": checksums(inference_files, *UNSAMPLED_INFERENCE_ARRAYS),
    }
    # A change to one part may also change all that follow it.
    parts = list(values)
    return {
        part: {
            "revision": last_changed(plan.spec, *parts[: index + 1]),
            "values": values[part],
        }
        for index, part in enumerate(parts)
    }


def agree(part, new_values, old_values):
    return new_values == pytest.approx(old_values, rel=TOLERANCES[part], abs=1e-7)


def contains_in_order(part, new_values, old_values):
    """Tell whether the old values are a subsequence of the new ones."""
    remaining = iter(new_values)
    return all(any(agree(part, new, old) for new in remaining) for old in old_values)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_numbers_are_those_of_the_declared_revision(case, tmp_path):
    stored = json.loads(STORED_VALUES.read_text())[case]
    for part, computed in compute_parts(case, tmp_path).items():
        assert agree(part, computed["values"], stored[part]["values"]), f"{part} changed. {__doc__}"
        assert computed["revision"] == stored[part]["revision"], __doc__


def update_stored_values():
    stored = json.loads(STORED_VALUES.read_text())
    for case in CASES:
        with TemporaryDirectory() as folder:
            computed = compute_parts(case, Path(folder))
        stored_parts = stored.setdefault(case, {})
        for part, new in computed.items():
            old = stored_parts.get(part)
            if old is None or new["revision"] > old["revision"]:
                stored_parts[part] = new
            elif not agree(part, new["values"], old["values"]):
                if not contains_in_order(part, new["values"], old["values"]):
                    sys.exit(f"{case}: {part} changed, and no new revision applies to it")
                stored_parts[part] = new
    # Each part gets one line, so that a diff shows which ones changed.
    case_texts = []
    for case, parts in stored.items():
        lines = ",\n".join(f' "{part}": {json.dumps(entry)}' for part, entry in parts.items())
        case_texts.append(f'"{case}": {{\n{lines}\n}}')
    STORED_VALUES.write_text("{" + ",\n".join(case_texts) + "}\n")


if __name__ == "__main__":
    update_stored_values()
