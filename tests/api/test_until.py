"""`reprolab.run(until="train")`, with which a search for settings never sees a test error."""

import pytest
from helpers import run_cli, stamps

import reprolab


@pytest.mark.slow
def test_a_trial_reuses_the_samples_and_gives_validation_errors_without_tests(lab):
    results = lab / "results" / "tiny"
    before = stamps(results, "data/**/*.npz"), stamps(results, "evaluations/*.npz")
    finished = reprolab.load_study(results)

    same = reprolab.run(lab / "specs" / "tiny.yaml", lab=lab, until="train")
    assert same.validation_errors == pytest.approx(finished.validation_errors)
    settings = {"network.kind": "linear"}
    trial = reprolab.run(lab / "specs" / "tiny.yaml", set=settings, lab=lab, until="train")
    assert trial.validation_errors[1] != finished.validation_errors[1]
    assert trial.tables == {} and "stopped after training" in repr(trial)
    assert "linear" in repr(trial.surrogate())
    assert (stamps(results, "data/**/*.npz"), stamps(results, "evaluations/*.npz")) == before
    assert "This uses the last run that did" in run_cli(lab, "compare", "tiny").err


def test_other_phases_are_refused():
    with pytest.raises(reprolab.InputError, match='until: expected "train" or "report"'):
        reprolab.run("any.yaml", until="data")
