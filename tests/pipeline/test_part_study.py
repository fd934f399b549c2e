"""A whole study of an L-shaped CAD part under a random load p, on an adaptively refined mesh.

The stress is singular at the re-entrant corner (0, 0). So the study's verdict, its main findings in
words, must warn that the peak stress does not converge, whereas the deflection (`sag`) does.
"""

import shutil

import meshio
import pytest
from helpers import read_rows, run_cli, stamps, write_spec
from parts import ONE_INPUT_SPEC, UNIT_SAMPLE, l_shape, write_part

import reprolab

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("part")]

HOOK = ONE_INPUT_SPEC | {  # ALONE has the input p and no network, and ONE is the value p = 1
    "geometry": {
        "kind": "cad",
        "path": "hook.step",
        "mesh_size": 0.5,
        "boundaries": {"foot": "y < -0.999", "end": "x > 0.999"},
        "refine": {"error": 0.02, "quantity": "sag", "samples": 1},
    },
    "problem": {
        "kind": "elasticity",
        "young": 210e9,
        "degree": 2,
        "dirichlet": {"foot": [None, 0], "[-1, -1]": 0},
        "traction": {"end": [0, "-1e5*p"]},
    },
    "evaluation": {
        "quantities": {
            "sag": {"kind": "max", "of": "-u_1"},
            "peak": {"kind": "max", "of": "von_mises"},
        }
    },
    "propagation": {"relative_error": 0.1},
}


@pytest.fixture(scope="module")
def hook_lab(tmp_path_factory):
    """Return a project folder in which the study has finished."""
    lab = tmp_path_factory.mktemp("hook")
    write_spec(lab / "specs" / "hook.yaml", HOOK)
    write_part(lab / "specs" / "hook.step", l_shape)
    outcome = run_cli(lab, "run", "specs/hook.yaml")
    assert outcome.status == 0, outcome.err
    return lab


def test_the_verdict_and_the_table_flag_the_singular_stress(hook_lab):
    root = hook_lab / "results" / "hook"
    verdict = (root / "tables" / "verdict.txt").read_text()
    assert verdict.startswith("Warning: peak is a singularity, not a number to trust: at (0, 0)")
    assert "Adaptive refinement stopped at" in verdict and "met the target" in verdict
    assert "(singular: it grows" in verdict
    cautions = {row["quantity"]: row["caution"] for row in read_rows(root / "propagation.csv")}
    assert cautions == {"sag": "", "peak": "singular"}


def test_paraview_and_the_report_get_the_stresses(hook_lab):
    root = hook_lab / "results" / "hook"
    problem = reprolab.load_problem(root)
    written = meshio.read(root / "stresses.vtu")
    with pytest.warns(reprolab.ReprolabWarning, match="peak is a singularity"):
        quantities = problem.quantities(UNIT_SAMPLE, problem.solve(UNIT_SAMPLE))
    assert written.point_data["von_mises"].max() == pytest.approx(quantities["peak"])
    assert written.point_data["stress"].shape == (len(problem.points("u")), 6)
    assert "Where is the stress?" in (root / "report.html").read_text()


def test_the_mesh_is_refined_again_only_if_its_target_quantity_changes(hook_lab, tmp_path):
    lab = shutil.copytree(hook_lab, tmp_path / "lab")
    before = stamps(lab / "results", "**/data/mesh-*.npz")
    run_with = ("run", "specs/hook.yaml", "--until", "data", "--set")
    assert "refining" not in run_cli(lab, *run_with, "evaluation.quantities.peak.of=u_0").err
    assert stamps(lab / "results", "**/data/mesh-*.npz") == before
    assert "refining" in run_cli(lab, *run_with, "evaluation.quantities.sag.of=u_0").err


def test_the_study_can_be_reproduced(hook_lab):
    outcome = run_cli(hook_lab, "verify", "hook")
    assert outcome.status == 0 and "DIFFERENT" not in outcome.out, outcome.out + outcome.err
