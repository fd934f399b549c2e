"""`reprolab compare`: its statistics against SciPy's tests and simulations, and its warnings."""

import json
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import CHECKOUT, run_cli
from scipy import stats

from reprolab.study.comparing.groups import Group
from reprolab.study.comparing.significance import compare_errors
from reprolab.study.records.record import read_record, write_record


@dataclass
class SimulatedRun:
    errors: np.ndarray  # on each test sample
    seeds: tuple[int, int]

    @property
    def metrics(self):
        return {"nn_mean": self.errors.mean()}

    def sample_errors(self, stage):
        return self.errors

    def has_same_test_samples(self, other):
        return self.seeds[1] == other.seeds[1]


def group_of(errors, data_seeds=None):
    """Return a group whose errors have the shape (runs, test samples)."""
    seeds = enumerate(data_seeds or [0] * len(errors))
    group = Group("simulated", [SimulatedRun(*run) for run in zip(errors, seeds, strict=True)])
    vars(group)["settings"] = {"network.kind": "mlp"}
    return group


def assert_same_interval(difference, test, confidence=0.95):
    interval = difference.value - difference.half_width, difference.value + difference.half_width
    assert interval == pytest.approx(tuple(test.confidence_interval(confidence)))


def test_with_one_source_of_noise_the_test_is_welchs_or_the_paired_one():
    random = np.random.default_rng(0)
    a, b = random.normal(2, 0.1, 4), random.normal(3, 0.5, 4)
    by_seed = [np.tile(values[:, None], 5) for values in (a, b)]

    difference = compare_errors(group_of(by_seed[0]), group_of(by_seed[1][:3]), "nn", 5)
    assert_same_interval(difference, stats.ttest_ind(a, b[:3], equal_var=False), 0.99)
    by_data_seed = [group_of(errors, [0, 1, 2, 3]) for errors in by_seed]
    assert_same_interval(compare_errors(*by_data_seed, "nn", 1), stats.ttest_rel(a, b))

    one_seed = compare_errors(group_of([a]), group_of([b]), "nn", 1)
    assert_same_interval(one_seed, stats.ttest_rel(a, b))
    assert difference.includes_seeds and not one_seed.includes_seeds
    other_samples = compare_errors(group_of([a]), group_of([b], [1]), "nn", 1)
    assert_same_interval(other_samples, stats.ttest_ind(a, b, equal_var=False))


@pytest.mark.parametrize(("seed_noise", "sample_noise"), [(0.2, 0.1), (0.02, 1), (0.1, 0.5)])
def test_the_interval_covers_the_true_difference_and_is_not_too_wide(seed_noise, sample_noise):
    random = np.random.default_rng(1)
    differences = []
    for _ in range(400):
        difficulty = random.lognormal(1, 1, 32)  # which both groups share, and pairing removes
        groups = [
            group_of(
                difficulty
                + offset
                + random.normal(0, seed_noise, (3, 1))
                + random.normal(0, sample_noise, 32)
                + random.normal(0, 0.1, (3, 32))
            )
            for offset in (1, 0)
        ]
        differences.append(compare_errors(*groups, "nn", 1))
    errors, widths = np.array([(each.value - 1, each.half_width) for each in differences]).T
    assert np.mean(np.abs(errors) <= widths) > 0.92
    assert np.median(widths) < 3 * errors.std()


def add_study(lab, name, errors, **sections):
    """Store a record like the first network's of `tiny`, with a seed for each of the errors."""
    record = read_record(lab / "results" / "tiny" / "record.json")
    runs = []
    for seed, error in enumerate(errors):
        run = json.loads(json.dumps(record["runs"][0]))
        run |= {"number": seed + 1, "labels": {"network.seed": seed}}
        run["spec"]["network"]["seed"] = seed
        for section, values in sections.items():
            run["spec"][section] |= values
        if sections.keys() & {"data", "prior"}:
            run["hashes"]["data_test"] = name
        run["metrics"] |= {
            "nn_mean": error,
            "nn_mean_low": error - 0.1,
            "nn_mean_high": error + 0.1,
        }
        runs.append(run)
    (lab / "results" / name).mkdir()
    write_record(lab / "results" / name / "record.json", record | {"study": name, "runs": runs})


def compare(lab, *studies):
    outcome = run_cli(lab, "compare", *studies)
    assert outcome.status == 0, outcome.err
    return " ".join(outcome.out.split()), outcome.err


def test_seeds_form_a_group_and_only_a_clear_difference_is_called_one(lab):
    add_study(lab, "a", [5, 6, 7])
    add_study(lab, "b", [4, 5, 6], network={"blocks": 2})
    add_study(lab, "c", [0.9, 1, 1.1], network={"blocks": 3})
    text, warnings = compare(lab, "a", "results/b")
    assert not warnings
    assert "network.blocks 5 2 Mean" in text and "network.seed" not in text
    assert "6 ± 1" in text and "5% against 6%. No difference beyond the noise" in text
    assert "1% against 6%. Lower, beyond the noise" in compare(lab, "a", "c")[0]


def test_groups_join_across_studies_and_a_repeated_run_counts_once(lab):
    add_study(lab, "a", [5])
    add_study(lab, "b", [7], network={"seed": 1})
    add_study(lab, "copy", [9])
    text, warnings = compare(lab, "a", "b", "copy")
    assert "a + b 2 " in text and "6 ± 1.4" in text and "there is no comparison" in text
    assert "copy repeats settings and seeds of a" in warnings


@pytest.mark.parametrize(
    ("sections", "warning", "is_tested"),
    [
        (
            {"data": {"seed": 1, "samples": 50}},
            "the test samples of b differ from those of a",
            True,
        ),
        ({"evaluation": {"norm": "H1"}}, "(nodal for a; H1 for b)", False),
        ({"prior": {"gamma": 1.0}}, "the problem of b differs from that of a", False),
    ],
)
def test_an_unfair_comparison_gets_a_warning(lab, sections, warning, is_tested):
    add_study(lab, "a", [5, 6])
    add_study(lab, "b", [1, 2], **sections)
    text, warnings = compare(lab, "a", "b")
    assert warning in warnings and len(warnings.splitlines()) == 1
    assert ("b, against a" in text) == ("had 50 samples against 40" in text) == is_tested


def test_one_seed_does_not_pass_for_a_comparison_of_settings(lab):
    add_study(lab, "a", [5])
    add_study(lab, "b", [1], network={"blocks": 2})
    text, _ = compare(lab, "a", "b")
    assert (
        "one seed cannot show the noise of training" in text and "beyond the noise (-" not in text
    )


def test_round_off_is_not_called_a_difference(lab):
    add_study(lab, "a", [5, 5])
    add_study(lab, "b", [5 + 1e-12, 5 + 1e-12], network={"blocks": 2})
    assert "Uncorrected: 5% against 5%. They are equal to round-off" in compare(lab, "a", "b")[0]


def test_an_infinite_error_is_shown_and_not_tested(lab):
    add_study(lab, "a", [5, 6])
    add_study(lab, "b", [1, np.inf], network={"blocks": 2})
    assert "Uncorrected: not compared" in compare(lab, "a", "b")[0]


def test_the_record_alone_gives_nearly_the_interval_of_the_samples(lab):
    shutil.copy(lab / "results" / "tiny" / "record.json", lab / "alone.json")
    widths = [
        float(compare(lab, study)[0].partition(" percentage")[0].split()[-1])
        for study in ("tiny", "alone.json")
    ]
    assert widths[1] == pytest.approx(widths[0], rel=0.2)


def test_many_groups_get_a_line_each(tmp_path):
    outcome = run_cli(tmp_path, "compare", CHECKOUT / "records" / "square.json")
    assert max(map(len, outcome.out.splitlines())) <= 110
    assert "samples=4096): data.samples=4096, network.input_rank=50" in " ".join(
        outcome.out.split()
    )


@pytest.mark.slow
def test_studies_without_a_network_show_their_solutions(tmp_path):
    (tmp_path / "rod.yaml").write_text(
        "geometry: {kind: grid, cells: [4]}\n"
        "problem: {source: 1, dirichlet: {left: 0}}\n"
        "evaluation: {quantities: {tip: {kind: point, at: [1]}}}\n"
        "sweep: {problem.diffusivity: [1, 2]}"
    )
    assert run_cli(tmp_path, "run", "rod.yaml").status == 0
    text, _ = compare(tmp_path, "rod.yaml")
    assert " 0.5 rod (diffusivity=2) no " in text and " 0.25 " in text and "Seeds" not in text
    refused = run_cli(tmp_path, "export", "rod", "--data", "a.h5")
    assert refused.status == 2 and "has no samples" in refused.err
