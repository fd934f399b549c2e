"""MLflow's web application, with first settings that suit a lab.

In a browser that is new to it, MLflow opens an experiment on its page for GenAI traces, shows no
metric in the table of runs, and covers a third of the window with a chat panel. These choices are
kept in the browser's local storage, and the server has no setting for them. So this plugin
(`mlflow server --app-name`) adds a script to the start page, which makes them unless the user has.
"""

from pathlib import Path
from typing import Any

from reprolab.base.files import write_text
from reprolab.registry.links import VIEW_TAG

APP_NAME = "reprolab"
# The keys and formats are those of MLflow 3.18. A version with other keys ignores these.
_SCRIPT = """<script>{
const read = (key) => JSON.parse(localStorage.getItem(key));
const write = (key, value) => localStorage.setItem(key, JSON.stringify(value));
write("mlflow.workflowType_v1", read("mlflow.workflowType_v1") ?? "machine_learning");
write("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", true);

// Each experiment starts with its saved view, and follows it until the user picks other columns.
fetch("ajax-api/2.0/mlflow/experiments/search?max_results=1000").then(async (reply) => {
  for (const { experiment_id: id, tags } of (await reply.json()).experiments ?? []) {
    const view = tags?.find((tag) => tag.key === "VIEW_TAG");
    if (!view) continue;
    const state = JSON.parse(JSON.parse(view.value).state);
    const key = `MLflowLocalStorage-1.1-ExperimentPage-["${id}"]-ReactComponentState`;
    const shown = read(key)?.selectedColumns, given = read(`reprolab.columns.${id}`);
    if (!shown || (`${shown}` === `${given}` && `${given}` !== `${state.selectedColumns}`)) {
      write(key, state);
      write(`reprolab.columns.${id}`, state.selectedColumns);
    }
  }
});
}</script>""".replace("VIEW_TAG", VIEW_TAG)


def register_plugin(folder: Path) -> None:
    """Make the plugin known to an MLflow that has `folder` on its Python path.

    An entry point of reprolab's own would be missing wherever it runs without being installed.
    """
    metadata = folder / "reprolab_ui-1.dist-info"
    write_text(metadata / "METADATA", "Metadata-Version: 2.1\nName: reprolab-ui\nVersion: 1\n")
    write_text(metadata / "entry_points.txt", f"[mlflow.app]\n{APP_NAME} = {__name__}:create_app\n")


def create_app() -> Any:
    """Return MLflow's own application, with the script in its start page."""
    from flask import request
    from mlflow.server import app as flask_app
    from mlflow.server.fastapi_app import app

    start_page = Path(str(flask_app.static_folder), "index.html")

    def serve_start_page() -> str | None:
        if request.path != "/" or not start_page.is_file():
            return None  # MLflow answers
        return start_page.read_text(encoding="utf-8").replace("</head>", f"{_SCRIPT}</head>", 1)

    flask_app.before_request(serve_start_page)
    return app
