"""Tests how a spec (a study's YAML file) is loaded, merged and validated.

A *fault* is a mistake in a spec, and its message must give the file, the line and the field. A
*setting* is a `--set key=value` override. A *case* is one combination of the values in a sweep.
"""

import json
import subprocess
import sys

import jsonschema
import pytest
from helpers import CHECKOUT, SPECS, TINY, run_cli, write_spec
from hypothesis import given
from hypothesis import strategies as st
from ruamel.yaml import YAML

from reprolab.errors import InputError
from reprolab.spec.model import flatten
from reprolab.spec.schema import json_schema, reference_page
from reprolab.study.loading import load_spec
from reprolab.study.plan import make_plans
from reprolab.study.published import example_of, published_row

MINIMAL_SPEC = """\
geometry: {kind: grid, cells: [16, 16]}
problem:
  reaction: u^3
  dirichlet: {bottom: 0}
prior: {gamma: 8e-2, delta: 2, robin: 1/1.42}
"""


def error_message(folder, text, *settings):
    """Return the error that loading this spec raises, without the folder in its paths."""
    with pytest.raises(InputError) as caught:
        load_spec(write_spec(folder / "s.yaml", text), settings)
    return str(caught.value).replace(f"{folder}/", "")


def test_every_fault_comes_at_once_with_file_line_and_field(tmp_path):
    text = """\
geometry:
  kind: plate
  holes: [{center: [0.05, 0.5], radius: 0.1}]
  mesh_size: 0.05
problem: {dirichlet: {left: 0}}
prior:
  gamma: 1
  gamma: 2
  delta: 1
data: {samples: 40}
network:
  input_rank: 37
  ouput_rank: 5
design: {volume_fraction: 1.5}
"""
    lines = error_message(tmp_path, text).splitlines()
    expected = [
        "s.yaml:8: prior.gamma: duplicate key, first at s.yaml:7",
        "s.yaml:3: geometry.holes: hole 1 crosses",
        "s.yaml:13: network.ouput_rank: unknown key; did you mean 'output_rank'?",
        "s.yaml:14: design.volume_fraction: 1.5 is outside the bounds [0.001, 1]",
        "s.yaml:12: network.input_rank: 37 is above the 36 training rows",
    ]
    assert [line[: len(start)] for line, start in zip(lines, expected, strict=True)] == expected


@pytest.mark.parametrize(
    ("setting", "fault"),
    [
        (
            "problem.dirichlet.botom=0",
            "did you mean 'bottom'? Known: left, right, bottom, top, everywhere",
        ),
        ("problem.source=z", "uses z, but the geometry has 2"),
        ("problem.source=u", "'u' has no value here"),
        ("problem.flux.bottom=1", "also has a Dirichlet value"),
        ("problem.diffusivity=-1", "must be positive"),
        ("network.kind=mpl", "did you mean 'mlp'"),
        ("network=5", "expected a mapping"),
        ("network.basis=derivative", "add input: w"),
        ("data.samples=true", "expected a number"),
        ("data.samples=20.5", "whole number"),
        ("prior.gamma=-1", "greater than 0"),
        ("prior.gamma=.nan", "finite"),
        ("prior=", "problem.diffusivity: is missing. Give it a value, or add a prior"),
        ("version=2", "should be 1"),
        ("geometry.cells=[5000, 5000]", "the limit is 5,000,000"),
        ("geometry={kind: file, path: none.msh}", "no such file"),
        (
            "evaluation.quantities.q={kind: point, att: [0, 0]}",
            "evaluation.quantities.q.att: unknown key; did you mean 'at'",
        ),
        ("sweep.data.seed=3", "expected a list"),
        ("sweep.data.seed=[1, 1]", "same case twice"),
        ("sweep.data.sed=[1]", "data.sed: unknown key"),
        ("nonsense", "expected key=value"),
    ],
)
def test_an_invalid_setting_is_refused_with_its_cause(tmp_path, setting, fault):
    assert fault in error_message(tmp_path, MINIMAL_SPEC, setting)


def alias_bomb():
    """Return a short YAML text whose aliases expand to 9^11 values."""
    levels = [f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]" for i in range(1, 12)]
    return "\n".join(["a0: &a0 [1]", *levels])


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (alias_bomb(), "expands past the limit"),
        ("a: &a [*a]", "nested deeper"),
        ("a: " + "[" * 5000, "nested deeper"),
        (MINIMAL_SPEC + "#" * 200_000, "larger than the limit"),
        (
            MINIMAL_SPEC
            + f"sweep: {{data.seed: {list(range(40))}, network.seed: {list(range(40))}}}",
            "1,600 cases",
        ),
        ("a: !!python/object/apply:os.getcwd []", "tag"),
        ("extends: s.yaml", "leads back"),
        ("geometry:\n\tkind: grid", "s.yaml:2: not valid YAML"),
        ("", "a spec is a mapping"),
    ],
    ids=range(9),
)
def test_oversized_and_malformed_files_are_refused(tmp_path, text, fault):
    assert fault in error_message(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_encodings_crlf_and_accented_paths_are_read(tmp_path, encoding):
    path = tmp_path / "mes études" / "plaque é.yaml"
    path.parent.mkdir()
    path.write_bytes(f"# é\n{MINIMAL_SPEC}".replace("\n", "\r\n").encode(encoding))
    study = load_spec(path)
    assert study.name == "plaque é" and study.cases[0].spec.prior.gamma == 0.08
    assert study.cases == load_spec(write_spec(tmp_path / "s.yaml", MINIMAL_SPEC)).cases


def test_a_legacy_code_page_passes_in_comments_only(tmp_path):
    path = tmp_path / "s.yaml"
    path.write_bytes(f"# é\n{MINIMAL_SPEC}".encode("cp1252"))
    assert load_spec(path).cases
    path.write_bytes(MINIMAL_SPEC.replace("bottom", "côté").encode("cp1252"))
    with pytest.raises(InputError, match=r"s\.yaml:4: not UTF-8"):
        load_spec(path)


@pytest.mark.parametrize("name", ["square", "topology"])
def test_a_shipped_spec_has_the_20_published_cases_in_order(name):
    specs = [case.spec.portable() for case in load_spec(SPECS / f"{name}.yaml").cases]
    assert {example_of(spec) for spec in specs} == {name}
    assert [published_row(name, flatten(spec))["number"] for spec in specs] == list(range(1, 21))


def test_a_changed_spec_is_not_taken_for_a_published_example():
    study = load_spec(SPECS / "square.yaml", ["prior.gamma=0.1"])
    assert example_of(study.cases[0].spec.portable()) is None


def test_extends_and_set_override_the_base_spec(tmp_path):
    write_spec(tmp_path / "base" / "a.yaml", TINY)
    child = (
        "extends: base/a.yaml\ndata: {samples: 50}\nnetwork: "
        "{kind: linear, input_rank: 3}\ndesign: null"
    )
    (case,) = load_spec(
        write_spec(tmp_path / "b.yaml", child), ["prior.gamma=1e-1", "geometry.cells.1=7"]
    ).cases
    spec = case.spec
    assert (spec.data.samples, spec.design, spec.geometry.cells) == (50, None, (10, 7))
    assert (spec.prior.gamma, spec.prior.delta) == (0.1, 2)
    # A new kind discards the base's fields, so the output rank is the default.
    assert (spec.network.input_rank, spec.network.output_rank) == (3, 25)
    assert spec.evaluation.out_of_distribution.prior.transform == spec.prior.transform


def test_default_ranks_fit_a_small_mesh_and_few_samples(tmp_path):
    path = write_spec(tmp_path / "s.yaml", MINIMAL_SPEC)
    for setting, ranks in (("geometry.cells=[3, 3]", [16, 16]), ("data.samples=40", [36, 25])):
        assert list(load_spec(path, [setting]).cases[0].spec.network.ranks.values()) == ranks


def test_a_fault_in_an_extended_spec_names_that_file(tmp_path):
    write_spec(tmp_path / "a.yaml", MINIMAL_SPEC.replace("delta", "delt"))
    assert "a.yaml:5: prior.delt: unknown key" in error_message(tmp_path, "extends: a.yaml")


def test_cases_with_the_same_distribution_share_their_samples(tmp_path):
    sweep = (
        "sweep:\n  prior.gamma: [0.1, 0.2]\n  variant: "
        "{a: {network: {kind: mlp}}, b: {data: {samples: 128}}}\n  network.seed: [0, 1]"
    )
    outcome = run_cli(tmp_path, "check", write_spec(tmp_path / "s.yaml", MINIMAL_SPEC + sweep))
    assert "8  gamma=0.2 variant=b seed=1" in outcome.out
    # Each of the two priors needs 256 training samples and 64 test samples.
    assert f"{2 * (256 + 64)} solves" in outcome.out


def test_reordered_dirichlet_values_get_their_own_training_data(tmp_path):
    texts = [
        MINIMAL_SPEC.replace("bottom: 0", order)
        for order in ("bottom: 0, left: 1", "left: 1, bottom: 0")
    ]
    plans = [
        make_plans(load_spec(write_spec(tmp_path / "s.yaml", text)), tmp_path) for text in texts
    ]
    assert plans[0][0].training != plans[1][0].training


def test_check_exits_with_2_on_a_fault_and_imports_no_heavy_library(tmp_path):
    script = (
        "import sys; from reprolab.cli import main; status = main(['check', *sys.argv[1:]]); "
        "print(status, *sorted({'torch', 'dolfinx', 'gmsh', 'mlflow', 'scipy', 'dask'} & "
        "sys.modules.keys()))"
    )
    specs = [*SPECS.glob("*.yaml"), write_spec(tmp_path / "bad.yaml", "geometry: 1")]
    fixed_shapes = [spec for spec in specs if "morph:" not in spec.read_text()]
    plain = [spec for spec in fixed_shapes if "\ninference:" not in spec.read_text()]
    # SciPy finds the cells that observations lie in, and a morph is tried on the real mesh.
    groups = (plain, "2"), (fixed_shapes, "2 scipy"), (specs, "2 gmsh scipy")
    for checked_specs, status_and_modules in groups:
        process = subprocess.run(
            [sys.executable, "-c", script, *checked_specs], capture_output=True, text=True
        )
        assert process.stdout.splitlines()[-1] == status_and_modules
        assert (
            process.stdout.count(": valid") == len(checked_specs) - 1
            and "Traceback" not in process.stderr
        )


def test_the_committed_schema_and_reference_are_current():
    assert (CHECKOUT / "docs" / "spec.schema.json").read_text() == json_schema()
    assert (CHECKOUT / "docs" / "reference" / "spec.md").read_text() == reference_page()
    assert "| None |" not in reference_page()  # every field has a description


def test_the_schema_takes_shipped_specs_and_refuses_a_typo():
    schema = json.loads(json_schema())
    for path in SPECS.glob("*.yaml"):
        jsonschema.validate(YAML(typ="safe").load(path), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"network": {"ouput_rank": 1}}, schema)


YAML_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("mux1.-/ ", max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["kind", "path", "prior", "left", "0"]), inner, max_size=2
        )
    ),
    max_leaves=4,
)
FIELD_NAMES = sorted(
    {
        *TINY,
        *flatten(TINY),
        "sweep.variant",
        "extends",
        "solver.petsc",
        "geometry.size",
        "network.kind",
    }
)


def assert_loads_or_locates_its_faults(path, settings=()):
    """Assert that the spec loads, or that each line of the error names its file or setting."""
    try:
        assert load_spec(path, settings).cases
    except InputError as error:
        assert all(path.name in line or "--set" in line for line in str(error).splitlines())


@given(key=st.sampled_from(FIELD_NAMES), value=YAML_VALUES)
def test_any_value_anywhere_loads_or_is_explained(tmp_path_factory, key, value):
    assert_loads_or_locates_its_faults(
        write_spec(tmp_path_factory.getbasetemp() / "any.yaml", TINY),
        [f"{key}={json.dumps(value)}"],
    )


@given(
    position=st.integers(0, len(MINIMAL_SPEC)),
    deleted_length=st.integers(0, 5),
    text=st.text(":-{}[]&*!|>%'\"\n\t <a0\0?", max_size=4),
)
def test_any_edit_of_the_text_loads_or_is_explained(
    tmp_path_factory, position, deleted_length, text
):
    assert_loads_or_locates_its_faults(
        write_spec(
            tmp_path_factory.getbasetemp() / "any.yaml",
            MINIMAL_SPEC[:position] + text + MINIMAL_SPEC[position + deleted_length :],
        )
    )


def test_a_setting_that_a_variant_discards_gets_a_warning(tmp_path):
    variants = {"same": {"network": {"input_rank": 3}}, "other": {"network": {"kind": "mlp"}}}
    write_spec(tmp_path / "a.yaml", TINY | {"sweep": {"variant": variants}})
    err = run_cli(tmp_path, "check", "a.yaml", "--set=network.seed=1", "--set=data.seed=1").err
    assert err.count("a variant of the sweep replaces") == 1 and "--set network.seed" in err
