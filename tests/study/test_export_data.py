"""`reprolab export --data`, against known solutions and as read by other programs."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
from helpers import SMALL, layout_of, run_cli, write_spec

import reprolab
from reprolab.study.exporting.description import describe_layout

# For k <= 0 the solve fails. Otherwise u = test x (2 - x) / (2 + 2 k).
ROD = {
    "geometry": {"kind": "grid", "cells": [8]},
    "inputs": {
        "k": {"kind": "uniform", "low": -0.2, "high": 1},
        "test": {"kind": "uniform", "low": 1, "high": 2},  # the name of a group in the file too
    },
    "problem": {
        "diffusivity": "where(k > 0, 1 + k, -1)",
        "source": "test",
        "dirichlet": {"left": 0},
    },
    "solver": {"failures": 0.5},
    "data": {"samples": 40, "test_samples": 12},
    "network": {"kind": "linear"},
    "evaluation": {"mesh_error_samples": 0},
}
TRAIN_AN_FNO = """\
import sys
sys.modules["reprolab"] = None
import h5py, torch
from neuralop import LpLoss
from neuralop.models import FNO

with h5py.File("a.h5") as file:
    def images(split, name):
        values = file[f"{split}/{name}"][:][:, file[f"fields/{name}/grid_index"][:]]
        return torch.tensor(values[:, None]).float()
    m, u, test_m, test_u = (images(split, name) for split in ("train", "test") for name in "mu")
assert m.shape == (72, 1, 11, 11) and not u[..., 0].any()  # u is zero where y is
torch.manual_seed(0)
model = FNO(n_modes=(4, 4), in_channels=1, out_channels=1, hidden_channels=8, n_layers=1)
optimizer = torch.optim.Adam(model.parameters(), 0.01)
loss = LpLoss(d=2)
before = loss(model(test_m), test_u).item()
for _ in range(30):
    optimizer.zero_grad()
    loss(model(m), u).backward()
    optimizer.step()
assert loss(model(test_m), test_u).item() < before / 2
"""


def spec_section(outcome):
    """Return the `data` section that the command prints."""
    return json.loads(outcome.out.rpartition("data: ")[2])


def test_each_split_holds_its_own_solved_samples(lab):
    outcome = run_cli(lab, "export", "tiny", "--data", "a.h5", "--number", 1)
    assert outcome.status == 0, outcome.err
    problem = reprolab.load_problem(lab / "results" / "tiny")
    indices = {
        "train": range(36),
        "validation": range(36, 40),
        "test": range(10),
        "out_of_distribution": range(8),
    }
    with h5py.File(lab / "a.h5") as file:
        for split, expected in indices.items():
            assert list(file[split]["index"]) == list(expected)
            assert file[split]["u"][:] == pytest.approx(
                problem.solve(file[split]["m"][:]), abs=1e-9
            )
        inputs = np.vstack([file[split]["m"] for split in indices])
        assert len(np.unique(inputs, axis=0)) == 58
        assert np.array_equal(file["points"], problem.coordinates)
        assert (file.attrs["cell_type"], file["cells"].shape) == ("triangle", (200, 3))
        validation_m, validation_u = file["validation/m"][:], file["validation/u"][:]
    # These are the samples on which the study measured its validation error.
    study = reprolab.load_study(lab / "results" / "tiny")
    errors = np.linalg.norm(study.surrogate(1)(validation_m) - validation_u, axis=1)
    errors /= np.linalg.norm(validation_u, axis=1)
    assert 100 * errors.mean() == pytest.approx(study.validation_errors[1], rel=1e-4)


@pytest.mark.slow
def test_a_spec_reads_the_file_as_the_same_samples(lab):
    assert run_cli(lab, "export", "tiny", "--data", "a.h5", "--number", 2).status == 0
    (lab / "a.h5").rename(lab / "b.h5")
    spec = SMALL | {"data": {"path": "b.h5"}, "network": {"kind": "linear"}}
    assert run_cli(lab, "run", write_spec(lab / "again.yaml", spec)).status == 0
    records = (lab / "results" / name / "record.json" for name in ("tiny", "again"))
    first, again = (json.loads(path.read_text())["runs"][-1]["hashes"] for path in records)
    assert [again[name] == first[name] for name in ("data_train", "data_test")] == [True, True]

    outcome = run_cli(lab, "compare", "again", "tiny")
    assert "tiny (samples=80), against again" in outcome.out
    refused = run_cli(lab, "export", "again", "--data", "b.h5")
    assert refused.status == 2 and "the data set that the study reads" in refused.err


@pytest.mark.slow
def test_failed_samples_are_left_out_and_several_inputs_have_a_dataset_each(tmp_path):
    assert run_cli(tmp_path, "run", write_spec(tmp_path / "rod.yaml", ROD)).status == 0
    outcome = run_cli(tmp_path, "export", "rod", "--data", "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        x = file["points"][:, 0]
        for group in (file[split] for split in ("train", "validation", "test")):
            k, source = group["m/k"][:][:, None], group["m/test"][:][:, None]
            assert group["u"][:] == pytest.approx(source * x * (2 - x) / (2 + 2 * k))
        failed_count = 52 - len(file["u"])
    assert failed_count > 0 and f"leaves out {failed_count} sample(s)" in outcome.out
    again = write_spec(tmp_path / "again.yaml", ROD | {"data": spec_section(outcome)})
    assert run_cli(tmp_path, "audit", again).status == 0


@pytest.mark.slow
def test_neuraloperator_trains_on_the_file_without_reprolab(finished_lab, tmp_path):
    results = finished_lab / "results" / "tiny"
    assert run_cli(tmp_path, "export", results, "--data", "a.h5", "--number", 2).status == 0
    subprocess.run([sys.executable, "-I", "-c", TRAIN_AN_FNO], cwd=tmp_path, check=True)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_the_grid_index_orders_points_by_x_and_then_y(cell_type):
    inputs = {
        "nodal": {"kind": "field", "length": 1, "std": 1},
        "cellwise": {"kind": "field", "length": 1, "std": 1, "at": "cells"},
        "blocks": {"kind": "normal", "blocks": [2, 1]},
    }
    layout = layout_of(
        geometry={"kind": "grid", "cells": [4, 3], "size": [2, 5], "cell_type": cell_type},
        problem={"degree": 2, "dirichlet": {"left": 0}},
        prior=None,
        inputs=inputs,
    )
    fields = describe_layout(layout)["fields"]
    shapes = {name: field.get("grid_shape") for name, field in fields.items()}
    in_cells = [4, 3] if cell_type == "quadrilateral" else None
    assert shapes == {"nodal": [5, 4], "cellwise": in_cells, "blocks": [2, 1], "u": [9, 7]}
    for field in (field for field in fields.values() if "grid_index" in field):
        x, y = (np.unique(axis.round(9)) for axis in field["points"].T)
        expected = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
        assert field["points"][field["grid_index"]] == pytest.approx(expected)


def test_a_damaged_sample_stops_the_export_and_leaves_no_file(lab):
    chunk = max((lab / "results" / "tiny" / "data").glob("*/test-*.npz"))
    chunk.write_bytes(chunk.read_bytes()[:500])
    outcome = run_cli(lab, "export", "tiny", "--data", "out/a.h5")
    assert outcome.status == 1 and chunk.name in outcome.err
    assert not list(lab.glob("out/*"))
