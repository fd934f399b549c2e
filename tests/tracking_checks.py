"""A check that the studies of a lab, which is a project folder, explain themselves in MLflow."""

from reprolab.registry.links import VIEW_TAG
from reprolab.registry.metric_names import meaning_of
from reprolab.registry.presentation import DESCRIPTION_TAG
from reprolab.registry.store import open_store


def assert_is_presented(lab):
    """Check that each study of the lab has descriptions and a view, and lists its runs in order."""
    with open_store(lab) as store:
        experiments = [each for each in store.client.search_experiments() if each.name != "Default"]
        assert experiments
        for experiment in experiments:
            runs = store.client.search_runs([experiment.experiment_id])  # in the default order
            assert runs and experiment.tags[DESCRIPTION_TAG]
            for run in runs:
                has_meanings = "What the metrics mean" in run.data.tags[DESCRIPTION_TAG]
                assert has_meanings == bool(run.data.metrics)
                assert [name for name in run.data.metrics if not meaning_of(name)] == []
            if (lab / "results" / experiment.name / "record.json").exists():
                assert VIEW_TAG in experiment.tags
                assert [int(run.data.tags["number"]) for run in runs] == [*range(1, len(runs) + 1)]
