"""Every metric that a question can log has a meaning, and the manual lists them."""

from dataclasses import dataclass

import pytest
from helpers import CHECKOUT, tracked_run

from reprolab.questions import questions
from reprolab.registry.metric_names import glossaries, headline_columns, reference_page
from reprolab.study.records.meanings import TRAINING_GLOSSARY, Meaning
from reprolab.study.records.results import Result, _field_formats, _fill_pattern
from reprolab.study.records.training_summary import TrainingSummary

CURVES = ["loss_training", "loss_validation", "history_objective", "callback/x"]
CURVES += ["history_compliance_nn", "history_compliance_corrected"]
CURVES += [f"term_{name}" for name in ("h1", "residual", "corrected", "user")]
RESULTS = [(question.result, question.glossary) for question in questions()]
RESULTS += [(TrainingSummary, TRAINING_GLOSSARY)]


def possible_metrics(result_type, pattern=""):
    """Yield the name of every metric that this type of result can have, with a/b for any key."""
    for field in _field_formats(result_type):
        name = _fill_pattern(pattern, field.metric_name.replace("{}", "a/b"))
        if issubclass(field.value_type, Result):
            yield from possible_metrics(field.value_type, name)
        else:
            yield name


@pytest.mark.parametrize(("result_type", "glossary"), RESULTS)
def test_every_field_of_a_result_has_a_meaning(result_type, glossary):
    assert [name for name in possible_metrics(result_type) if not glossary.meaning_of(name)] == []


def test_a_new_field_has_no_meaning_by_accident():
    @dataclass(frozen=True)
    class Extended(TrainingSummary):
        epochs: int = 0

    unknown = [
        name for name in possible_metrics(Extended) if not TRAINING_GLOSSARY.meaning_of(name)
    ]
    assert unknown == ["epochs"]


def test_every_meaning_and_headline_is_of_a_metric_that_exists():
    names = [name for result_type, _ in RESULTS for name in possible_metrics(result_type)] + CURVES
    for glossary in glossaries():
        for meaning in glossary.meanings:
            assert meaning.patterns_of(names) == meaning.names.split()
        for headline in glossary.headlines:
            assert Meaning(headline.pattern, "", "").patterns_of(names)


@pytest.mark.parametrize(("of_variation", "is_shown"), [(0.012, False), (3.0, True)])
def test_an_error_that_an_offset_hides_is_a_headline_too(of_variation, is_shown):
    run = tracked_run({"nn_mean": 0.01, "nn_mean_of_variation": of_variation})
    columns = {column.name: column.unit for column in headline_columns([run])}
    assert columns == {"nn_mean": "%"} | ({"nn_mean_of_variation": "%"} if is_shown else {})


def test_the_manuals_list_is_current():
    command = "python -m reprolab.registry.metric_names > docs/reference/metrics.md"
    assert (CHECKOUT / "docs/reference/metrics.md").read_text() == reference_page(), command
