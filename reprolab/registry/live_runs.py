"""Show trainings in MLflow while they run, from their journals (see `journal.py`).

A training's run is called *live* until the study's report adds the results to it, and with them the
tag `reprolab.id`. So no table is ever made from a live run. Its tag `reprolab.network` is the stem
of its network's file. `root` is a study's results folder, and a lab is a user's project folder.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from reprolab.registry.journal import Journal, Point, close_journals, journal_paths, sent_marker
from reprolab.registry.presentation import present_first_training, present_training
from reprolab.registry.queries import all_runs
from reprolab.registry.run_files import log_callback_file
from reprolab.registry.store import TrackingStore, open_experiment
from reprolab.study.networks.training_files import CALLBACKS_FOLDER

_NETWORK_TAG = "reprolab.network"
_IS_LIVE = "tags.`reprolab.live` = 'true'"
MAX_PARAMS_PER_BATCH = 100  # MLflow's limit
# Larger files of callbacks, such as checkpoints, wait for the report, as they may change often.
_MAX_LIVE_FILE_BYTES = 5_000_000


class Relay:
    """Pass on to MLflow what is new in a study's journals. It may be stopped at any moment."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._journals: dict[Path, Journal] = {}
        self._changed: set[Path] = set()
        self._points_of_run: dict[str, set[Point]] = {}  # those that MLflow has, by the run's ID
        self._logged_files: set[tuple[Path, int]] = set()  # each with its time of modification

    def has_news(self) -> bool:
        """Read the journals, and tell whether there is anything to send."""
        for path in journal_paths(self.root):
            journal = self._journals.setdefault(path, Journal(path))
            if journal.update() and journal.case:
                self._changed.add(path)
        return bool(self._changed)

    def send(self, store: TrackingStore) -> None:
        """Bring the live runs up to date with what `has_news` has read."""
        experiment = open_experiment(store, self.root.name)
        present_first_training(store, self.root, experiment)
        run_of_network = live_runs(store, experiment.experiment_id)
        for path in sorted(self._changed):
            journal = self._journals[path]
            mlflow_run = run_of_network.get(path.stem) or self._create(store, experiment, journal)
            self._update(store, mlflow_run, journal)
            self._changed.remove(path)
        for network in run_of_network.keys() - {path.stem for path in self._journals}:
            _kill_if_running(store, run_of_network[network])  # it is of earlier settings

    def _create(self, store: TrackingStore, experiment: Any, journal: Journal) -> Any:
        from mlflow.entities import Param

        # MLflow lists the newest run first, so case N starts N milliseconds before the first one.
        start_ms = min(each.start_ms for each in self._journals.values() if each.case)
        tags = {_NETWORK_TAG: journal.path.stem, "reprolab.live": "true"}
        tags |= {"reprolab.lab": store.lab_id, "mlflow.source.name": "reprolab"}
        mlflow_run = store.client.create_run(
            experiment.experiment_id, start_ms - journal.case["number"], tags, journal.case["name"]
        )
        params = [Param(*item) for item in journal.case["params"].items()]
        store.client.log_batch(mlflow_run.info.run_id, params=params[:MAX_PARAMS_PER_BATCH])
        return mlflow_run

    def _update(self, store: TrackingStore, mlflow_run: Any, journal: Journal) -> None:
        from mlflow.entities import Metric, RunTag

        client, info = store.client, mlflow_run.info
        if info.run_id not in self._points_of_run:
            self._points_of_run[info.run_id] = set(logged_points(store, mlflow_run))
        logged = self._points_of_run[info.run_id]
        metrics = [
            Metric(key, value, time_ms, step)
            for (key, step), (value, time_ms) in journal.points.items()
            if (key, step) not in logged  # a resumed training repeats those after its checkpoint
        ]
        wanted = {"mlflow.runName": journal.case["name"], "number": str(journal.case["number"])}
        wanted["current"] = "true"
        tags = [RunTag(*item) for item in wanted.items() - mlflow_run.data.tags.items()]
        if metrics or tags:
            del self._points_of_run[info.run_id]  # a batch that fails may be stored in part
            client.log_batch(info.run_id, metrics=metrics, tags=tags)
            self._points_of_run[info.run_id] = logged | journal.points.keys()
        self._log_small_files(store, info, self.root / CALLBACKS_FOLDER / journal.path.stem)
        present_training(store, mlflow_run, journal)
        if journal.status != "RUNNING":
            client.set_terminated(
                info.run_id, journal.status, info.start_time + journal.duration_ms
            )
        elif info.status != "RUNNING":
            client.update_run(info.run_id, status="RUNNING")

    def _log_small_files(self, store: TrackingStore, info: Any, folder: Path) -> None:
        for path in sorted(folder.rglob("*")):
            try:
                status = path.stat()
                version = path, status.st_mtime_ns
                is_small_file = path.is_file() and status.st_size <= _MAX_LIVE_FILE_BYTES
                if is_small_file and version not in self._logged_files:
                    log_callback_file(store.client, info, folder, path)
                    self._logged_files.add(version)
            except FileNotFoundError:  # the callback has just deleted it
                continue


def live_runs(store: TrackingStore, experiment_id: str) -> dict[str, Any]:
    """Return this lab's live runs in an experiment, by the stems of their networks' files."""
    return {
        run.data.tags[_NETWORK_TAG]: run
        for run in all_runs(store, experiment_id, _IS_LIVE)
        if store.is_embedded or run.data.tags["reprolab.lab"] == store.lab_id
    }


def logged_points(store: TrackingStore, mlflow_run: Any) -> dict[Point, float]:
    return {
        (key, point.step): point.value
        for key in mlflow_run.data.metrics
        for point in store.client.get_metric_history(mlflow_run.info.run_id, key)
    }


def end_live_phase(store: TrackingStore, mlflow_run: Any, identity: dict[str, str]) -> None:
    """Make a live run an ordinary one with these tags, which is unfinished until it has results."""
    from mlflow.entities import RunTag

    tags = [RunTag(*item) for item in (identity | {"reprolab.live": "false"}).items()]
    store.client.update_run(mlflow_run.info.run_id, status="RUNNING")
    store.client.log_batch(mlflow_run.info.run_id, tags=tags)


def retire_live_runs(store: TrackingStore, name: str) -> None:
    """Mark the live runs that a finished study has left over as not current."""
    for mlflow_run in live_runs(store, open_experiment(store, name).experiment_id).values():
        _kill_if_running(store, mlflow_run)
        if mlflow_run.data.tags.get("current") != "false":
            store.client.set_tag(mlflow_run.info.run_id, "current", "false")


def close_abandoned_runs(store: TrackingStore) -> None:
    """End the runs of this lab's trainings whose process has died, with all that they had noted."""
    roots = store.lab.glob("results/*/")
    names = {root.name for root in roots if journal_paths(root) and not sent_marker(root).exists()}
    if store.is_embedded:  # a run may also have outlived its results folder
        experiments = {each.experiment_id: each.name for each in store.client.search_experiments()}
        running = store.client.search_runs(
            list(experiments), f"{_IS_LIVE} and attributes.status = 'RUNNING'"
        )
        names |= {experiments[run.info.experiment_id] for run in running}
    for name in sorted(names):
        root = store.lab / "results" / name
        with _lock_if_idle(root) as is_idle:
            if is_idle:
                close_journals(root)
                relay = Relay(root)
                relay.has_news()
                relay.send(store)
                with suppress(FileNotFoundError):
                    sent_marker(root).touch()


@contextmanager
def _lock_if_idle(root: Path) -> Iterator[bool]:
    """Yield whether no process is running the study, and if so keep any from starting."""
    if not root.is_dir():
        yield True
        return
    try:
        lock = FileLock(root / ".lock").acquire(timeout=0)
    except Timeout:
        yield False
    else:
        with lock:
            yield True


def _kill_if_running(store: TrackingStore, mlflow_run: Any) -> None:
    if mlflow_run.info.status == "RUNNING":
        store.client.set_terminated(mlflow_run.info.run_id, "KILLED")
