"""Test what a user's `build(inputs, outputs, mesh)` is told about the mesh."""

import numpy as np
import pytest
from helpers import PRIOR, SMALL, layout_of, run_cli, write_spec

from reprolab.operators.kinds import CoreShape, python
from reprolab.operators.kinds.network_mesh import NetworkMesh
from reprolab.spec.sections.network import PythonNetwork


def test_the_mesh_says_where_every_value_of_a_row_sits():
    uniform = {"kind": "uniform", "low": 1, "high": 2}
    layout = layout_of(
        geometry={"kind": "grid", "cells": [3, 2], "size": [3, 1], "cell_type": "triangle"},
        prior=None,
        inputs={"a": uniform, "b": PRIOR | {"kind": "field", "at": "cells"}},
        problem={"kind": "navier_stokes", "viscosity": "a*b", "dirichlet": {"left": [0, 0]}},
        time={"end": 1, "steps": 4, "saved": 2},
    )
    mesh = NetworkMesh.from_layout(layout)
    assert (mesh.points.shape, mesh.cells.shape) == ((12, 2), (12, 3))
    assert len(mesh.edges) == 12 + 12 - 1  # by Euler's formula
    assert mesh.points[mesh.boundaries["right"]].tolist() == [[3, 0], [3, 0.5], [3, 1]]
    assert mesh.times.tolist() == [0.5, 1]
    assert [field.shape for field in mesh.inputs.values()] == [(), (12,)]
    assert mesh.inputs["b"].points == pytest.approx(mesh.points[mesh.cells].mean(axis=1))

    row = np.arange(layout.states.size)
    for name, field in mesh.states.items():
        assert np.array_equal(
            row[field.columns].reshape(field.shape), layout.states.from_rows(row)[name]
        )
        assert field.to_vertices @ field.points == pytest.approx(mesh.points)
    for field in (*mesh.inputs.values(), *mesh.states.values()):
        assert field.volumes.min() > 0
        assert field.volumes @ field.points == pytest.approx([4.5, 1.5])  # the first moments

    mesh.points[:] = mesh.cells[:] = 0
    assert layout.mesh.points.any() and layout.mesh.cells.any()


@pytest.mark.parametrize(
    ("signature", "parameters", "expected"),
    [
        ("inputs, outputs, mesh", {}, "NetworkMesh"),
        ("inputs, outputs, *, mesh=None", {}, "NetworkMesh"),
        ("inputs, outputs, mesh", {"mesh": "fine"}, "str"),
        ("inputs, outputs, **mesh", {}, "{}"),
    ],
)
def test_only_a_function_that_asks_gets_the_mesh(tmp_path, signature, parameters, expected):
    (tmp_path / "net.py").write_text(
        f"import torch\ndef build({signature}):\n    module = torch.nn.Linear(inputs, outputs)\n"
        "    module.got = str(mesh) if isinstance(mesh, dict) else type(mesh).__name__\n"
        "    return module\n"
    )
    settings = PythonNetwork(path=tmp_path / "net.py", parameters=parameters)
    assert python.build(settings, CoreShape(3, 2, layout_of())).got == expected


def test_a_module_for_nodal_values_is_told_to_switch_the_bases_off(tmp_path):
    (tmp_path / "net.py").write_text(
        "import torch\ndef build(inputs, outputs, mesh):\n"
        "    return torch.nn.Linear(len(mesh.points), len(mesh.points))\n"
    )
    spec = SMALL | {"network": {"kind": "python", "path": "net.py"}}
    command = run_cli(tmp_path, "run", write_spec(tmp_path / "s.yaml", spec))
    assert command.status == 2
    assert "net.py" in command.err and "set network.reduced: false" in command.err
