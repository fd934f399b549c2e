"""The report's last chapter: the study's settings, the environment that ran it, and its hashes."""

from typing import Any

from reprolab.report.findings import Block, Chapter, Column, Folded, Table
from reprolab.spec.model import distinct_values
from reprolab.spec.sections.optimizer import AnyOptimizer
from reprolab.study.records.record import StudyRecord

_HASH_HEADINGS = {
    "spec": "Settings",
    "mesh": "Mesh",
    "data_train": "Training samples",
    "data_test": "Test samples",
    "weights": "Network's weights",
    "reduced_corrector": "Reduced corrector",
}
# The settings of `evaluation` that concern only a network's predictions.
_NETWORK_EVALUATION = {"norm", "tolerance", "bound", "out_of_distribution"}
# The settings of `optimizer` that matter only with a loss term. A record may omit their defaults.
_SETTING_BY_WEIGHT = {"residual_weight": "unsolved_samples", "jacobian_weight": "directions"}


def provenance_chapter(record: StudyRecord) -> Chapter:
    runs = record["runs"]
    hashes = [
        {"name": run["name"]}
        | {key: run["hashes"].get(key) for key in _HASH_HEADINGS}
        | {"spec": run["spec_fingerprint"]}
        for run in runs
    ]
    headings = {key: Column(text, "Hash of") for key, text in _HASH_HEADINGS.items()}
    tables = (  # They have no names, because they are not written to files.
        _field_table(
            "Settings",
            "The settings that bear on the results. Any that is not listed has its default value.",
            [_settings_in_effect(run["spec"]) for run in runs],
        ),
        _field_table(
            "Environment",
            "The code, the libraries and the machine that computed the results.",
            [run["provenance"] for run in runs],
        ),
        Table(
            "",
            "Hashes",
            "Two studies with the same hash have the same contents, bit for bit.",
            hashes,
            headings={"name": "MLflow run", **headings},
        ),
    )
    blocks: list[Block] = [Folded(f"Table: {table.title}", [table]) for table in tables]
    return Chapter("provenance", "How was this made?", blocks)


def _settings_in_effect(spec: dict[str, Any]) -> dict[str, Any]:
    """Add the defaults that a loss term uses, or leave out the training if there is no network."""
    if spec["network"]["kind"] != "none":
        optimizer = dict(spec["optimizer"])
        for weight, name in _SETTING_BY_WEIGHT.items():
            if optimizer.get(weight):
                optimizer.setdefault(name, AnyOptimizer.model_fields[name].default)
        return spec | {"optimizer": optimizer}
    settings = {name: section for name, section in spec.items() if name != "optimizer"}
    inputs = spec.get("inputs") or {}
    varies = spec.get("prior") or any(isinstance(value, dict) for value in inputs.values())
    settings["data"] = {"seed": spec["data"]["seed"]} if varies else {}
    settings["network"] = {"kind": "none"}
    settings["evaluation"] = {
        name: value for name, value in spec["evaluation"].items() if name not in _NETWORK_EVALUATION
    }
    return settings


def _field_table(title: str, caption: str, nested_dicts: list[dict[str, Any]]) -> Table:
    """Tabulate each dotted name in these dicts, with the values that it takes in them."""
    rows = [{"name": name, "value": value} for name, value in distinct_values(nested_dicts).items()]
    return Table("", title, caption, rows, headings={"name": "Name", "value": "Value"})
