"""Stored trajectories in the FNO's and PDEBench's layouts, and their audit."""

import h5py
import numpy as np
import pytest
from helpers import run_cli, write_spec
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.io import savemat

from reprolab.errors import InputError
from reprolab.fields.array_files import StoredArray
from reprolab.fields.selections import selected

BURGERS = {
    "geometry": {"kind": "grid", "cells": [64], "size": ["2*pi"], "periodic": ["x"]},
    "problem": {"diffusivity": 0.1, "velocity": ["u"]},
    "time": {"end": 1, "steps": 40, "initial": "m"},
}


def spectral(count=4, points=256, viscosity=0.1, length=2 * np.pi, times=(0, 1)):
    """(samples, times, points) of Burgers' equation, by a method that shares nothing with ours."""
    k, random = 2 * np.pi / length * np.arange(points // 2 + 1), np.random.default_rng(0)
    start = np.zeros((count, len(k)), complex)
    start[:, 1:3] = (
        points / 8 * (random.normal(size=(count, 2)) + 1j * random.normal(size=(count, 2)))
    )

    def rate(_, modes):
        modes = modes.reshape(count, -1)
        return (
            -0.5j * k * np.fft.rfft(np.fft.irfft(modes) ** 2) - viscosity * k**2 * modes
        ).ravel()

    found = solve_ivp(rate, (0, times[-1]), start.ravel(), t_eval=times, rtol=1e-6).y
    return np.fft.irfft(found.reshape(count, len(k), -1).swapaxes(1, 2))


def audit(folder, data, **sections):
    write_spec(folder / "stored.yaml", BURGERS | {"data": data} | sections)
    done = run_cli(folder, "audit", "stored.yaml")
    return done.status, " ".join((done.out + done.err).split())


def fno_file(folder, **equation):
    u = spectral(**equation)
    savemat(folder / "burgers.mat", {"a": u[:, 0], "u": u[:, -1]})
    return {"path": "burgers.mat", "arrays": {"m": "a", "u": "u"}}


def test_the_fnos_pairs_are_thinned_to_the_grid(tmp_path):
    status, text = audit(tmp_path, fno_file(tmp_path))
    assert status == 0 and "m takes one value in 4 along x" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "sections", "words"),
    [
        ({}, {"geometry": BURGERS["geometry"] | {"size": [1]}}, "(about 2 pi) times as long"),
        (
            {"viscosity": 0.1},
            {"problem": BURGERS["problem"] | {"diffusivity": "0.1*pi"}},
            "(about 1/pi) times",
        ),
        ({"times": (0, 0.5)}, {}, "set time.end: 0.5"),
    ],
)
def test_the_audit_names_the_factor_that_would_fit(tmp_path, equation, sections, words):
    status, text = audit(tmp_path, fno_file(tmp_path, **equation), **sections)
    assert status == 1 and words in text.replace("end: 0.49", "end: 0.5")


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout",
    [
        {"arrays": {"m": "tensor", "u": "tensor"}, "axes": "tx"},
        {"arrays": {"m": "tensor[:, 0, ::4]", "u": "tensor[:, 5::5, ::4]"}},
        {"arrays": {"m": "tensor", "u": "tensor"}},
        {"arrays": {"m": "last[..., 0]", "u": "last[..., 1:]"}, "axes": "xt"},
    ],
)
def test_trajectories_are_thinned_in_time_and_trained_on(tmp_path, layout):
    u = spectral(16, times=np.linspace(0, 1, 21)).astype(np.float32)
    with h5py.File(tmp_path / "bench.hdf5", "w") as file:
        file["tensor"], file["last"] = u, u.swapaxes(1, 2)
    data, time = (
        {"path": "bench.hdf5"} | layout,
        BURGERS["time"]
        | {"saved": 4 if layout.get("axes") or "[" in layout["arrays"]["u"] else [0, 0.25, 0.3, 1]},
    )
    assert audit(tmp_path, data, time=time, network={"kind": "linear"})[0] == 0
    if layout.get("axes") == "tx":
        done = run_cli(tmp_path, "run", "stored.yaml")
        assert done.status == 0 and "stored solutions solve the spec's problem" in " ".join(
            done.out.split()
        )


TWO_SPECIES = """\
from ufl import dot, grad, inner
def residual(u, v, m, domain):
    return (dot(domain.rate(u), v) + 0.01 * inner(grad(u), grad(v)) + u[1] * v[1]) * domain.dx()
"""


def test_pdebenchs_groups_of_cell_values_are_stacked_and_averaged(tmp_path):
    t = np.linspace(0, 1, 11)[:, None, None]
    y, x = np.meshgrid((np.arange(48) + 0.5) / 48, (np.arange(64) + 0.5) / 32, indexing="ij")
    first = 2 + np.cos(np.pi * x / 2) * np.exp(-0.01 * np.pi**2 / 4 * t)
    second = (2 + np.cos(np.pi * y) * np.exp(-0.01 * np.pi**2 * t)) * np.exp(-t)
    with h5py.File(tmp_path / "bench.h5", "w") as file:
        for sample in range(3):
            file[f"{sample:04}/data"] = (1 + sample) * np.stack([first, second], axis=-1)
            file[f"{sample:04}/grid/t"] = t.ravel()
    (tmp_path / "two.py").write_text(TWO_SPECIES)
    field = {"kind": "field", "length": 1, "std": 1, "at": "cells"}
    arrays = {"a": "*/data[..., 0]", "b": "*/data[..., 1]", "u": "*/data"}
    status, text = audit(
        tmp_path,
        {"path": "bench.h5", "arrays": arrays, "axes": "tyx"},
        geometry={"kind": "grid", "cells": [32, 16], "size": [2, 1]},
        inputs={"a": field, "b": field},
        problem={"kind": "python", "path": "two.py", "components": 2},
        time={"end": 1, "steps": 20, "saved": 5, "initial": ["a", "b"]},
    )
    assert status == 0, text
    assert "the time(s) 2, 4, 6, 8, 10 of its 11" in text and "the means of 3 cells along y" in text


ENDS = st.none() | st.integers(-6, 6)
ENTRIES = st.integers(-3, 2) | st.builds(slice, ENDS, ENDS, st.none() | st.integers(1, 3))


@given(st.lists(ENTRIES, min_size=1, max_size=3), st.booleans())
def test_an_index_picks_what_numpy_would(entries, from_the_end):
    array = np.arange(60).reshape(3, 4, 5)
    written = [
        ":".join("" if end is None else str(end) for end in (one.start, one.stop, one.step))
        if isinstance(one, slice)
        else str(one)
        for one in entries
    ]
    text = f"s*[{', '.join(['...'] * from_the_end + written)}]"
    arrays = {
        f"s{number}": StoredArray.of(row) for number, row in zip((2, 9, 10), array, strict=True)
    }
    expected = array[(..., *entries) if from_the_end else tuple(entries)]
    if expected.size:
        assert np.array_equal(selected(arrays, text).read(), expected)
    else:
        with pytest.raises(InputError, match="picks nothing"):
            selected(arrays, text)


@given(st.text("a[]:,.-019 *", max_size=12))
def test_any_text_gives_an_array_or_a_plain_error(text):
    try:
        found = selected({"a": StoredArray.of(np.zeros((2, 3)))}, f"a[{text}]")
    except InputError as error:
        assert str(error).startswith("a[")
    else:
        assert found is None or found.read().shape == found.shape
