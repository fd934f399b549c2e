"""The peak memory that `reprolab check` predicts, and the limit that it is compared with.

The limit comes from Linux control groups (cgroups), which Slurm and containers use. A *filter*
smooths a design variable by a cone-weighted average, and stores a weight for each pair of cells
within its radius.
"""

import math
import re
import tracemalloc

import pytest
from helpers import layout_of, run_cli, write_spec

from reprolab.base.machine import cgroup_memory_limit
from reprolab.fields.filters import BYTES_PER_PAIR, cone_filter, estimated_pairs

# Lines of /proc/self/mountinfo for each version of cgroups. {} is the root of the mount.
MOUNT_V2 = "30 24 0:26 {} /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"
MOUNT_V1 = "40 36 0:36 {} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
NO_LIMIT_V1 = 9223372036854771712  # what the kernel reports for an unlimited group
SOLID_BLOCK = {
    "geometry": {"kind": "grid", "cells": [16, 8, 8], "cell_type": "tetrahedron"},
    "inputs": {"p": {"kind": "normal"}},
    "problem": {
        "kind": "elasticity",
        "young": 1,
        "degree": 2,
        "dirichlet": {"left": 0},
        "pressure": {"top": "p"},
    },
    "network": {"kind": "none"},
}


@pytest.mark.parametrize(
    "groups, mounts, files, limit",
    [
        (  # the job is limited, and its step is not
            "0::/slurm/job_7/step_0",
            MOUNT_V2.format("/"),
            {
                "slurm/memory.max": 9e9,
                "slurm/job_7/memory.max": 4e9,
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_8/memory.max": 1e9,
            },
            4e9,
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
            MOUNT_V1.format("/"),
            {
                "memory/memory.limit_in_bytes": NO_LIMIT_V1,
                "memory/slurm/job_7/memory.limit_in_bytes": 2e9,
                "memory/other/memory.limit_in_bytes": 1e9,
            },
            2e9,
        ),
        (  # a container's mount starts at its own group
            "4:memory:/docker/abc/inner",
            MOUNT_V1.format("/docker/abc"),
            {"memory/memory.limit_in_bytes": 5e9, "memory/inner/memory.limit_in_bytes": 3e9},
            3e9,
        ),
        ("0::/../outside", MOUNT_V2.format("/"), {"memory.max": 6e9}, 6e9),
        ("0::/job", "", {"job/memory.max": 7e9}, 7e9),
        ("nonsense", "nonsense - \n", {"memory.max": "max"}, math.inf),
    ],
)
def test_the_limit_is_the_lowest_of_the_own_control_group_and_its_ancestors(
    tmp_path, groups, mounts, files, limit
):
    texts = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for name, value in files.items():
        texts[f"sys/fs/cgroup/{name}"] = value if isinstance(value, str) else int(value)
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cgroup_memory_limit(tmp_path) == limit


def test_a_filter_takes_little_more_memory_than_its_weights(monkeypatch):
    monkeypatch.setattr("reprolab.fields.filters._PAIRS_AT_ONCE", 20_000)
    layout = layout_of(geometry={"kind": "grid", "cells": [60, 60]})
    predicted = BYTES_PER_PAIR * estimated_pairs(layout.cell_centres, 0.2)
    cone_filter(layout, 0.05, "filter")  # so that its imports are not counted
    tracemalloc.start()
    matrix = cone_filter(layout, 0.2, "filter")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak == pytest.approx(predicted, rel=0.2)
    assert matrix.sum(axis=1) == pytest.approx(1)
    assert cone_filter(layout, 0.2, "filter") is matrix


def predicted_gigabytes(folder, spec, *settings):
    """Return the figures of memory that `check` prints for the spec with these overrides."""
    options = [word for setting in settings for word in ("--set", setting)]
    output = run_cli(folder, "check", write_spec(folder / "spec.yaml", spec), *options).out
    return [float(number) for number in re.findall(r"\d+\.\d", output.partition("memory:")[2])]


def test_check_counts_a_filter(tmp_path):
    spec = {
        "geometry": {"kind": "grid", "cells": [200, 200]},
        "inputs": {"q": {"kind": "design", "low": 0, "high": 1, "at": "cells"}},
        "problem": {"diffusivity": 1, "source": "q", "dirichlet": {"left": 0}},
        "network": {"kind": "none"},
        "evaluation": {"quantities": {"heat": {}}},
        "design": {"minimize": "heat"},
    }
    (without,) = predicted_gigabytes(tmp_path, spec)
    (filtered,) = predicted_gigabytes(tmp_path, spec, "inputs.q.filter=0.1")
    # 12 bytes for each of 200^2 cells and each of its neighbours within the radius.
    assert filtered - without == pytest.approx(12e-9 * 200**4 * math.pi * 0.1**2, abs=0.15)


def test_check_counts_the_training_of_a_reduced_corrector(tmp_path):
    spec = SOLID_BLOCK | {"network": {"kind": "mlp"}, "data": {"samples": 2000}}
    without = predicted_gigabytes(tmp_path, spec)[0]
    reduced = predicted_gigabytes(tmp_path, spec, "network.reduced_corrector=true")[0]
    # The SVD holds several copies of 512 solutions, of 28,611 values each.
    assert 3 < (reduced - without) / (8e-9 * 512 * 28_611) < 8


def test_check_counts_finer_models_and_refinement(tmp_path):
    (alone,) = predicted_gigabytes(tmp_path, SOLID_BLOCK, "evaluation.mesh_error_samples=0")
    (with_enriched_model,) = predicted_gigabytes(tmp_path, SOLID_BLOCK)
    assert alone + 0.5 < with_enriched_model

    coarse = "geometry.cells=[6, 3, 3]"
    (unrefined,) = predicted_gigabytes(tmp_path, SOLID_BLOCK, coarse)
    likely, greatest = predicted_gigabytes(
        tmp_path, SOLID_BLOCK, coarse, "geometry.refine={error: 0.01}"
    )
    assert unrefined < likely < greatest
