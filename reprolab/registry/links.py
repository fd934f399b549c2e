"""The addresses of a study's pages in MLflow's web interface, and the view that they open.

A route is the part of an address from `#` on, which is the same on any port or server. A saved view
is MLflow's record of a table's columns, order and filter. It is a tag of the experiment, in the
format in which MLflow 3.18's interface writes it. Throughout, `root` is the study's results folder.
"""

import json
from pathlib import Path

from reprolab.registry.stamps import stamp_path
from reprolab.registry.store import server_uri, without_passwords

HOST = "127.0.0.1"
DEFAULT_PORT = 5000
# Without this, a browser that is new to MLflow gets its pages for GenAI traces. The interface
# ignores the experiment's tag `mlflow.experimentKind`.
WORKFLOW = "workflowType=machine_learning"
_VIEW_KEY = "reprolab"
VIEW_TAG = f"mlflow.sharedViewState.{_VIEW_KEY}"

_MAX_CASES_SORTED_BY_NAME = 99  # a run's name starts with its number, padded to two digits
# In pixels: the width of the column of names, and what a column needs for its heading.
_NAME_WIDTH, _MARGIN, _CHARACTER_WIDTH, _MIN_WIDTH = 250, 36, 7, 90
_FULL_NUMBER_WIDTH = 210
_PLAIN_FROM, _PLAIN_BELOW = 1e-5, 1e5  # the sizes that a number's first characters tell


def study_link(root: Path, port: int = DEFAULT_PORT) -> str | None:
    """Return the address of the study's runs, or None if it has not been tracked.

    This does not import MLflow. `port` is that of `reprolab ui`, unless a server is in use.
    """
    try:
        route = stamp_path(root.resolve(), "route").read_text()
    except OSError:
        return None
    return f"{server_address() or f'http://{HOST}:{port}'}/{route}"


def link_lines(root: Path) -> list[str]:
    """Return the line about MLflow in a study's printed summary, if there is a link."""
    label = "MLflow" if server_address() else "MLflow, while `reprolab ui` runs"
    return [f"{label}: {link}"] if (link := study_link(root)) else []


def server_address() -> str | None:
    """Return the address in MLFLOW_TRACKING_URI, if that is a server with a web interface."""
    uri = server_uri() or ""
    return without_passwords(uri).rstrip("/") if uri.startswith(("http:", "https:")) else None


def runs_route(experiment_id: str) -> str:
    return f"#/experiments/{experiment_id}/runs?{WORKFLOW}&viewStateShareKey={_VIEW_KEY}"


def file_route(experiment_id: str, run_id: str, name: str) -> str:
    return f"#/experiments/{experiment_id}/runs/{run_id}/artifacts/{name}?{WORKFLOW}"


def saved_view(
    metrics: dict[str, list[float]], params: list[str], case_count: int, created_ms: int
) -> str:
    """Return a view of the current runs in the order of their cases, with these columns.

    `metrics` has the values that each column of a metric will show.
    """
    widths = {"attributes.`Run Name`": _NAME_WIDTH}
    for kind, keys in (("metrics", metrics), ("params", params)):
        for key in keys:
            widths[f"{kind}.`{key}`"] = max(_MIN_WIDTH, _MARGIN + _CHARACTER_WIDTH * len(key))
    for key, values in metrics.items():
        # MLflow shows 17 digits, and a narrow column would cut the exponent off 1.2e-7.
        if any(value and not _PLAIN_FROM <= abs(value) < _PLAIN_BELOW for value in values):
            widths[f"metrics.`{key}`"] = max(widths[f"metrics.`{key}`"], _FULL_NUMBER_WIDTH)
    by_name = case_count <= _MAX_CASES_SORTED_BY_NAME
    state = {
        "searchFilter": "tags.current = 'true'",
        "orderByKey": "tags.`mlflow.runName`" if by_name else "attributes.start_time",
        "orderByAsc": by_name,
        "selectedColumns": list(widths)[1:],
        "columnOrder": list(widths),
        "columnWidths": widths,
        "runsHiddenMode": "SHOW_ALL",  # in the charts, which otherwise have only the first ten
    }
    times = {"createdAt": created_ms, "updatedAt": created_ms}
    return json.dumps({"name": "Headline metrics", **times, "state": json.dumps(state)})


def is_changed_by_user(view: str) -> bool:
    """Tell whether a view has been saved again in the interface, which sets its `updatedAt`."""
    try:
        envelope = json.loads(view)
        return bool(envelope["updatedAt"] != envelope["createdAt"])
    except (ValueError, KeyError, TypeError):
        return False
