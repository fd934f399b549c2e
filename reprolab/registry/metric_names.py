"""The names that metrics have in MLflow, and what the questions' glossaries say about them.

A question is one kind of analysis, such as accuracy or inference. Run as a script, this module
prints the manual's list of metrics.
"""

from typing import NamedTuple

from reprolab.base.files import fingerprint
from reprolab.questions import questions
from reprolab.study.records.meanings import TRAINING_GLOSSARY, Glossary, Meaning
from reprolab.study.records.runs import Run

_MAX_KEY_CHARACTERS = 200  # MLflow's limit is 250, which leaves some for a hash and a prefix
_OWN_TRAINING_METRICS = {"loss_training", "loss_validation"}
_OWN_TRAINING_METRICS |= {f"term_{name}" for name in ("h1", "residual", "corrected", "user")}
_REFERENCE_INTRODUCTION = """\
# Metrics

These are the numbers of a run in MLflow and in `record.json`. A run has those that apply to it.
A word in angle brackets stands for a name or a number from your spec. A unit such as "the
quantity's" is the one that your spec implies, since reprolab converts none.

The headline metrics are in a run's description, and are the columns of the study's link. Of those
that match one pattern, the first four in alphabetical order are shown. Errors relative to the
variation are shown only if they are much the larger, as with temperatures in kelvin.

MLflow stores infinity as 1.8e308. It also refuses some characters in a name, so they become `_`,
and a hash is appended. The run's tag `reprolab.names` has the original.
"""


class HeadlineColumn(NamedTuple):
    """A headline metric that some run of a study has."""

    name: str
    label: str
    unit: str


def valid_key(name: str) -> str:
    """Return `name` if MLflow accepts it as a key, or else a substitute that ends in its hash."""
    letters = [letter if letter.isalnum() or letter in "_-. " else "_" for letter in name]
    key = "".join(letters)[:_MAX_KEY_CHARACTERS]
    return name if key == name else f"{key}_{fingerprint(name)[:6]}"


def metric_key(name: str) -> str:
    """Return the key under which MLflow stores a metric, whose name may have slashes."""
    return "/".join(map(valid_key, name.split("/")))


def training_key(name: str) -> str:
    """Return the key of a metric that is logged during training.

    That of a user's callback gets a prefix, so that it can never be mistaken for a result.
    """
    if name in _OWN_TRAINING_METRICS:
        return name
    key = metric_key(name)
    if len(key) > _MAX_KEY_CHARACTERS or not all(part.strip(".") for part in key.split("/")):
        key = valid_key(f"{name}/")  # MLflow refuses what it would not take as a path
    return f"callback/{key}"


def glossaries() -> list[Glossary]:
    """Return the glossary of each question in the order in which they run, then the training's."""
    return [*(question.glossary for question in questions()), TRAINING_GLOSSARY]


def meaning_of(name: str) -> Meaning | None:
    return next(filter(None, (glossary.meaning_of(name) for glossary in glossaries())), None)


def headline_columns(runs: list[Run]) -> list[HeadlineColumn]:
    """List the headline metrics of these runs. Those that are the same in all of them come last."""
    columns = {}
    for glossary in glossaries():
        for run in runs:
            for name, label in glossary.headlines_of(run.metrics):
                meaning = glossary.meaning_of(name)
                columns[name] = HeadlineColumn(name, label, meaning.unit if meaning else "")
    is_common = {name: len({run.metrics.get(name) for run in runs}) == 1 for name in columns}
    return sorted(columns.values(), key=lambda column: is_common[column.name])


def reference_page() -> str:
    """Return docs/reference/metrics.md."""
    lines = [_REFERENCE_INTRODUCTION]
    for glossary in glossaries():
        lines.append(f"## {glossary.title}\n")
        if headlines := [f"`{headline.pattern}`" for headline in glossary.headlines]:
            lines.append(f"Headline metrics: {', '.join(headlines)}.\n")
        lines += ["| Metric | Unit | Meaning |", "| --- | --- | --- |"]
        for meaning in glossary.meanings:
            names = ", ".join(f"`{name}`" for name in meaning.names.split())
            lines.append(f"| {names} | {meaning.unit} | {meaning.text} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(reference_page(), end="")
