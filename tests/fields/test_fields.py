from contextlib import nullcontext

import h5py
import meshio
import numpy as np
import pytest
import torch
from helpers import SMALL, layout_of, make_problem, run_cli, write_spec
from hypothesis import given
from hypothesis import strategies as st

import reprolab
from reprolab.fields.csv_table import read_table
from reprolab.fields.grids import as_rows
from reprolab.fields.reading import read_field
from reprolab.fields.writing import write_fields

CELL = {"kind": "grid", "cells": [1, 1]}
LAYOUT = layout_of(geometry=CELL)
VECTORS = layout_of(geometry=CELL, problem={"kind": "elasticity"})
M = [0.5, 1.25, -2.0, 3e-5]
SHUFFLED = "x,y,m\n1,1,3e-05\n0,0,0.5\n0,1,-2\n1,0,1.25\n"


def read(folder, content, role="m", layout=LAYOUT):
    (folder / "f.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_field(folder / "f.csv", role, layout).tolist()


@pytest.mark.parametrize(
    "content",
    [
        SHUFFLED,
        SHUFFLED.replace("\n", "\r\n").encode("utf-8-sig"),
        SHUFFLED.replace(",", "\t").encode("utf-16"),
        SHUFFLED.replace(",", ";").replace(".", ","),
        "sep=;\n" + SHUFFLED.replace(",", ";"),
        "Diffusivité,,\n,,\n".encode("cp1252") + SHUFFLED.replace("\n", ",\n").encode() + b",,\n",
        SHUFFLED.replace(",", " , ").upper(),
        "# " + SHUFFLED.replace(",", " "),
        SHUFFLED.partition("\n")[2],
        '"m","y","x","u"\n"3e-5","1","1",9\n"0,5","0","0",9\n"-2","1","0",9\n"1,25","0","1",9\n',
        ",m\n0,0.5\n1,1.25\n2,-2\n3,3e-5\n",
        "m\n0,5\n1,25\n-2\n3E-05\n",
        "0.5\n1.25\n-2\n3e-5",
        "0.5,1.25,-2,3e-5",
        SHUFFLED.replace(",m", ",k,note").replace("0.5", "0.5,checked"),
        SHUFFLED.replace("m\n", "m\nm,m,W/(m K)\n"),
        SHUFFLED.replace(",m\n", ",k\n[mm],[mm],[-]\n"),
        SHUFFLED.replace(",", ",,"),
        "," + SHUFFLED.partition("\n")[2].replace("\n", "\n,"),
    ],
    ids=range(19),
)
def test_csv_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content) == M


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (SHUFFLED.replace("0.5", "#N/A"), "f.csv: line 3: column 3 holds '#N/A'"),
        (SHUFFLED.replace("0.5", "nan"), "f.csv: line 3: column 3 holds 'nan'"),
        (SHUFFLED.replace(",0.5", ","), "f.csv: line 3: column 3 holds ''"),
        (SHUFFLED.replace("0,1,-2", "0,0.9,-2"), r"no point at node 2, \[0.0, 1.0\]"),
        (SHUFFLED + "0,0,7\n", "two points at node 0"),
        (SHUFFLED.replace("y", "why"), "needs x, y"),
        (SHUFFLED.replace("x,y", "east,north").replace(",m", ",k"), "look like coordinates"),
        (SHUFFLED.replace(",m", ",u"), "expected a column named m"),
        ("m;\n1,250;\n2,500;\n3;\n4;\n", "decimals or thousands"),
        ("m;\n1.250;\n2,5;\n3;\n4;\n", "2: the point in '1.250' may mark decimals or thousands"),
        ("m;\n1,250;\n2.5;\n3;\n4;\n", "2: the comma in '1,250'"),
        ("m;\n1,250;\n1,281.72;\n1.281,72;\n4;\n", "2: the comma in '1,250'"),
        ("m;\n1;\n12,81.72;\n3;\n4;\n", "line 3: column 1 holds '12,81.72'"),
        ("m;\n1;\n12 81,72;\n3;\n4;\n", "line 3: column 1 holds '12 81,72'"),
        ("node,m\n1,1\n0,2\n2,3\n3,4\n", "out of order"),
        ("1\n2\n3\n", "3 rows of 1 value.*4 nodes"),
        ("", "no row of numbers"),
    ],
    ids=range(17),
)
def test_csv_faults_are_named(tmp_path, content, cause):
    with pytest.raises(reprolab.InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("column", "delimiter", "outcome"),
    [
        ("950 1.250 1.500 875", ";", "refused"),
        ("950 1.251 -1.502 875", "\t", "refused"),
        ("1.250 1.500 2.000 3.125", ";", "warned"),
        ("2 1.125 3 4", "\t", "warned"),
        ("950 1.250 1.500 875", ",", "read"),
        ("950 1.250 0.125 875", ";", "read"),
        ("950 1.250 2.5 875", "\t", "read"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_points_that_may_group_thousands(tmp_path, column, delimiter, outcome):
    rows = zip(
        ["x", "0", "1", "0", "1"], ["y", "0", "0", "1", "1"], ["m", *column.split()], strict=True
    )
    text, doubt = "\n".join(map(delimiter.join, rows)), r"f\.csv: line \d: the point in '1\."
    expected = {
        "refused": pytest.raises(reprolab.InputError, match=doubt),
        "warned": pytest.warns(UserWarning, match=doubt),
    }
    with expected.get(outcome, nullcontext()):
        assert read(tmp_path, text) == [*map(float, column.split())]


@pytest.mark.filterwarnings("error")
def test_a_doubtful_point_counts_only_in_a_column_that_is_used(tmp_path):
    assert read(tmp_path, "m;cost\n1;950\n2;1.250\n3;1\n4;2\n") == [1, 2, 3, 4]


@pytest.mark.parametrize("header", ["x,m (W/mK)", "x (m),m (W/(m K))", "x [m], m [W/mK]"])
def test_units_in_the_header_of_whole_numbers(tmp_path, header):
    rod = layout_of(geometry={"kind": "grid", "cells": [2], "size": [1000]})
    assert read(tmp_path, f"{header}\n1000,3\n0,1\n500,2\n", layout=rod) == [1, 2, 3]


def test_packed_hdf5_values_are_unpacked(tmp_path):
    def unpacked(values, **attributes):
        with h5py.File(tmp_path / "m.h5", "w") as file:
            file["m"] = np.array(values, "i1")
            file["m"].attrs.update(attributes)
        return read_field(tmp_path / "m.h5", "m", LAYOUT).tolist()

    packing = {"scale_factor": np.float32([0.25]), "add_offset": 293}
    assert unpacked([-4, 0, 2, 120], **packing, _FillValue=-128) == [292, 293, 293.5, 323]
    assert unpacked([-4, 0, 2, 120], scale_factor=np.int8(2)) == [-8, 0, 4, 240]
    assert unpacked([-4, 0, 2, 120], add_offset=1, _Unsigned=np.bytes_("true")) == [253, 1, 3, 121]
    with pytest.raises(reprolab.InputError, match="NaN at node 2"):
        unpacked([-4, 0, 2, 120], **packing, _FillValue=2)
    with pytest.raises(reprolab.InputError, match="scale_factor of m is not one finite number"):
        unpacked([-4, 0, 2, 120], scale_factor=[1, 2])


@given(
    at=st.integers(0, len(SHUFFLED)),
    cut=st.integers(0, 4),
    text=st.text(',;"\n\t 1.x#\0', max_size=3),
)
def test_any_damaged_csv_loads_or_is_explained(tmp_path_factory, at, cut, text):
    try:
        assert (
            np.shape(
                read(tmp_path_factory.getbasetemp(), SHUFFLED[:at] + text + SHUFFLED[at + cut :])
            )[-1]
            == 4
        )
    except reprolab.InputError as error:
        assert "f.csv" in str(error)


@given(
    cents=st.lists(st.integers(-(10**12), 10**12), min_size=3, max_size=3),
    marks=st.sampled_from([",.", ".,", *(a + b for a in " \xa0\u2009\u202f'\u2019" for b in ".,")]),
    form=st.sampled_from(["x;m|0;{}", "x\tm|0\t{}", 'x,m|0,"{}"', "m|{}"]),
    decimals=st.sampled_from([2, 3]),
)
def test_grouped_digits_keep_their_value(tmp_path_factory, cents, marks, form, decimals):
    # The first shows which mark is which, and so settles 1,250 and 1.250.
    cells = ["1,281.72", "1,250", *(f"{value / 100:,.{decimals}f}" for value in cents)]
    header, row = form.split("|")
    lines = [row.format(cell.translate(str.maketrans(",.", marks))) for cell in cells]
    (path := tmp_path_factory.getbasetemp() / "g.csv").write_text("\n".join([header, *lines]))
    found = read_table(path).columns([-1]).ravel()
    assert found.tolist() == [1281.72, 1250, *(value / 100 for value in cents)]


@pytest.mark.parametrize(
    "content",
    [
        "1 281,72\n1 250\n2,5\n-1 000 000",
        "x y m\n0 0 1,281.72\n1 0 1,250\n0 1 2.5\n1 1 -10,00,000",
        "m;\n1.281,72;\n1250;\n2.5;\n-1,000,000;",
        "m\n1\u2019281.72\n1.25e3\n2.5\n-1\u2019000\u2019000".encode("cp1252"),
    ],
    ids=range(4),
)
def test_grouped_digits_in_odd_places(tmp_path, content):
    assert read(tmp_path, content) == [1281.72, 1250, 2.5, -1e6]


def rows_of(layout, given, axes=None, role="inputs", coordinates=None):
    return as_rows(given, getattr(layout, role), layout, coordinates, axes, "m")[0].tolist()


ROD = {"geometry": {"kind": "grid", "cells": [2]}, "problem": {"dirichlet": {"left": 0}}}
UNIFORM = {"kind": "uniform", "low": 1, "high": 3}


def test_axes_apply_along_a_single_axis(tmp_path):
    rod, m = layout_of(**ROD), np.arange(9.0).reshape(3, 3)
    assert rows_of(rod, m[0, ::-1], "-x") == rows_of(rod, [2, 1, 0], "-x") == [[0, 1, 2]]
    assert rows_of(rod, m[:, ::-1], "-x") == rows_of(rod, m.T, "xs") == m.tolist()
    assert not as_rows(m[:1], rod.inputs, rod, None, "-x", "m")[1]  # still a batch
    np.save(tmp_path / "m.npy", m[0])
    (tmp_path / "m.csv").write_text("m\n0\n1\n2\n")
    for name in ("m.npy", "m.csv"):
        assert read_field(tmp_path / name, "m", rod, "-x").tolist() == [2, 1, 0]

    quadratic = layout_of(**ROD | {"problem": ROD["problem"] | {"degree": 2}})
    x, expected = np.linspace(0, 1, 5), quadratic.points("u").T.tolist()
    assert rows_of(quadratic, x, "x", "states") == expected
    assert rows_of(quadratic, x[::-1], "-x", "states") == expected

    inputs = {"m": UNIFORM | {"blocks": [2, 1]}, "c": UNIFORM}
    strip = layout_of(geometry={"kind": "grid", "cells": [2, 2]}, prior=None, inputs=inputs)
    assert rows_of(strip, {"m": np.array([1, 2]), "c": 3}, "-xy") == [[2, 1, 3]]


def test_axes_that_cannot_apply_are_not_passed_over():
    with pytest.raises(reprolab.InputError, match="cannot have the axes 'x'"):
        rows_of(LAYOUT, np.array(M), "x")
    with pytest.warns(reprolab.ReprolabWarning, match="m is flat.*not as '-yx'"):
        assert rows_of(LAYOUT, M, "-yx") == [M]
    with pytest.warns(reprolab.ReprolabWarning, match="has coordinates"):
        assert rows_of(LAYOUT, M, "xy", coordinates=LAYOUT.coordinates) == [M]
    cubic = layout_of(**ROD | {"problem": ROD["problem"] | {"degree": 3}})
    with pytest.raises(reprolab.InputError, match="not those of a grid"):
        rows_of(cubic, np.ones(7), "-x", "states")
    with pytest.warns(reprolab.ReprolabWarning, match="is taken in the order of its points"):
        assert rows_of(layout_of(**ROD, data={"axes": "-x"}), [0, 1, 2]) == [[0, 1, 2]]


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_hidden_and_complex_values_are_refused():
    masked, tensor = np.ma.masked_equal(M, -2), torch.tensor(M, dtype=torch.float64)
    for argument, cause in [
        (masked, r"1 masked value\(s\), the first at \[2\]"),
        (masked.reshape(2, 2), "masked"),
        ({"m": (M, masked)}, "masked"),
        ([list(masked)], "masked"),
        (torch.masked.masked_tensor(tensor, tensor > 0), "masked"),
        (1j * tensor, "real numbers"),
        ([tensor, 1j * tensor], "real numbers"),
    ]:
        with pytest.raises(reprolab.InputError, match=cause):
            rows_of(LAYOUT, argument, "yx")
    with pytest.raises(reprolab.InputError, match="coordinates has 4 masked"):
        rows_of(LAYOUT, M, coordinates=np.ma.masked_equal(LAYOUT.coordinates, 1))
    assert rows_of(LAYOUT, [np.ma.masked_equal(M, 9), tensor.to_sparse()]) == [M, M]


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".csv"])
@pytest.mark.parametrize("shape", [(1, 4), (3, 4), (1, 4, 2), (3, 4, 2)])
def test_what_is_written_reads_back(tmp_path, suffix, shape):
    u = np.random.default_rng(0).standard_normal(shape)
    layout, rows = VECTORS if len(shape) == 3 else LAYOUT, u.reshape(len(u), -1)
    write_fields(tmp_path / f"u{suffix}", layout, {"u": rows}, {}, single=len(u) == 1)
    assert np.array_equal(
        read_field(tmp_path / f"u{suffix}", "guess", layout), u[0] if len(u) == 1 else u
    )


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_paraview_files_hold_the_field_on_untwisted_cells(tmp_path, suffix):
    write_fields(
        tmp_path / f"u{suffix}", VECTORS, {"u": VECTORS.coordinates.reshape(1, -1)}, {}, single=True
    )
    grid = meshio.read(tmp_path / f"u{suffix}")
    assert np.array_equal(grid.point_data["u"], grid.points)
    assert grid.points[grid.cells_dict["quad"][0], :2].tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert len(list(tmp_path.iterdir())) == 1


def test_bad_arrays_are_named(tmp_path):
    problem = make_problem(tmp_path)
    m = problem.sample(3)
    poisoned, negative = m.copy(), m.copy()
    poisoned[2, 7], negative[1, 5] = np.nan, -1
    for arguments, cause in [
        ((m.T, m), r"m has shape \(121, 3\).*transpose"),
        ((m, m[:, :5]), r"guess has shape \(3, 5\)"),
        ((m, m[:2]), "m holds 3 field.* guess holds 2"),
        ((m, poisoned), "guess is NaN at node 7 of sample 2"),
        ((negative, m), "sample 1: the diffusivity m must be positive.*node 5"),
        ((m * 1j, m), "real numbers"),
    ]:
        with pytest.raises(reprolab.InputError, match=cause):
            problem.correct(*arguments)


def test_the_correct_command_matches_by_coordinates(tmp_path):
    problem = reprolab.load_problem(write_spec(tmp_path / "s.yaml", SMALL))
    m = problem.sample(2)
    guess, order = 0.9 * problem.solve(m), np.random.default_rng(0).permutation(m.shape[1])
    np.save(tmp_path / "m.npy", m)
    np.savez(
        tmp_path / "guess.npz",
        u=guess[:, order],
        coordinates=problem.coordinates[order].astype(np.float32),
    )
    outcome = run_cli(
        tmp_path, "correct", "s.yaml", "m.npy", "guess.npz", "-o", "out.npz", "--bound"
    )
    assert outcome.status == 0 and "sample 1: 10% ->" in outcome.out
    expected = problem.correct(m, guess, bound=True)
    with np.load(tmp_path / "out.npz") as written:
        assert all(
            np.array_equal(written[name], getattr(expected, name))
            for name in ("u", "error", "bound")
        )
    assert run_cli(tmp_path, "correct", "s.yaml", "m.npy", "guess.npz", "-o", "m.npy").status == 2
    assert np.array_equal(np.load(tmp_path / "m.npy"), m)

    np.save(tmp_path / "wild.npy", 1e200 * m)
    outcome = run_cli(tmp_path, "correct", "s.yaml", "m.npy", "wild.npy", "-o", "out.csv")
    assert outcome.status == 1 and "made things worse for 2 sample(s)" in outcome.err
