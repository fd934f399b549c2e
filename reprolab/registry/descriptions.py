"""Write, in Markdown, the descriptions that MLflow shows for a study and for each of its runs.

A description is a list of blocks, such as a paragraph or an item of a list, the more important
ones first. MLflow limits its length, so `user_notes.py` may leave out the last blocks. The findings
are the warnings and sentences with which the study's report opens.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

from reprolab.questions import findings_of
from reprolab.registry.metric_names import glossaries, headline_columns, meaning_of, metric_key
from reprolab.report.findings import Findings
from reprolab.study.records.meanings import COUNT, PERCENT, RATIO
from reprolab.study.records.runs import Run

SUPERSEDED = "This run is not among the study's current results."
# Markup to MLflow's renderer, Showdown, which also makes links of addresses and of @names, and
# pictures of :words:. An underscore between two letters or digits is safe, as in nn_mean.
_MARKUP = re.compile(
    r"[\\`*|\[\]&~$#@]|<(?! )|^[-+>=]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.|\.(?=\.\.)",
    re.IGNORECASE,
)
_LIST_NUMBER = re.compile(r"^(\d+)\.(?= )")
_GAP = "&emsp;"  # MLflow pads no cells, and trims plain spaces
_MAX_TABLE_ROWS = 24  # a choice that leaves room for the meanings; MLflow's own table has all runs
# A choice. The report lists all warnings, and so many would leave no room for the answer.
_MAX_WARNINGS = 6


def describe_experiment(runs: list[Run], links: dict[str, str], warnings: list[str]) -> list[str]:
    """Describe a study by its current runs. `links` are addresses by their text."""
    has_errors = any(column.unit == PERCENT for column in headline_columns(runs))
    return [
        # Only this first line is shown until the reader unfolds the description.
        f"{len(runs)} run{'s' * (len(runs) > 1)}{', with errors in percent' * has_errors}. "
        + _links(links),
        *_findings(findings_of(runs), warnings),
        *(_table_of_runs(runs) if len(runs) > 1 else _headlines(runs[0])),
        *_meanings_in(runs),
    ]


def describe_run(run: Run, links: dict[str, str], warnings: list[str]) -> list[str]:
    """Describe a current run, as if it were the only one of its study."""
    blocks = [_links(links)]
    if run.run_count > 1:
        settings = ", ".join(f"{name}={value}" for name, value in run.labels.items())
        blocks.append(f"\nCase {run.number} of {run.run_count}: {escape(settings)}.\n")
    findings = findings_of([replace(run, run_count=1)])
    return [*blocks, *_findings(findings, warnings), *_headlines(run), *_meanings_in([run])]


def describe_superseded_run(run: Run) -> list[str]:
    """Describe a run that has no report. It states no verdict, which nothing would keep current."""
    asked = [glossary.title for glossary in glossaries() if any(glossary.headlines_of(run.metrics))]
    return [
        f"{SUPERSEDED} It asked: {' '.join(asked)}\n",
        *_headlines(run),
        *_meanings_in([run]),
    ]


def describe_training(keys: set[str], failure: str) -> list[str]:
    """Describe a run that has only the curves of its training, given by their keys."""
    blocks = [f"**The training failed:** {escape(failure)}\n\n"] if failure else []
    blocks.append("This run has a network's training, and gets results when its study ends.\n")
    return [*blocks, *_meanings(keys, set())]


def list_metrics(runs: list[Run]) -> str:
    """Return a page with the meaning of every metric of these runs, at any length."""
    return "".join(_meanings_in(runs)).lstrip()


def escape(text: str) -> str:
    """Return Markdown that shows `text` as it is, in one line.

    Markup becomes character references, since Showdown honours a backslash before only some of it.
    """
    escaped = _MARKUP.sub(lambda match: f"&#{ord(match[0])};", " ".join(text.split()))
    return _LIST_NUMBER.sub(r"\1&#46;", escaped)


def _links(links: dict[str, str]) -> str:
    return " · ".join(f"[{text}]({address})" for text, address in links.items()) + "\n"


def _findings(findings: Findings, further_warnings: list[str]) -> Iterator[str]:
    warnings = [*further_warnings, *findings.warnings]
    for warning in warnings[:_MAX_WARNINGS]:
        yield f"\n**Warning:** {escape(warning)}\n"
    if len(warnings) > _MAX_WARNINGS:
        yield f"\n**The report has {len(warnings) - _MAX_WARNINGS} more warning(s).**\n"
    for summary in findings.summaries:
        parts = {
            "Question": summary.question,
            "Answer": summary.answer,
            "How far to trust it": summary.trust,
        }
        # One block, so that an answer is never shown without its limits.
        yield f"\n**{escape(summary.title)}**\n\n" + "".join(
            f"- **{heading}.** {escape(' '.join(sentences))}\n"
            for heading, sentences in parts.items()
            if sentences
        )


def _headlines(run: Run) -> Iterator[str]:
    header = "\n**Headline metrics**\n\n"
    for name, label, unit in headline_columns([run]):
        value = _format(run.metrics[name], unit)
        if unit == PERCENT:
            value += unit
        elif unit.endswith("'s"):
            value += f", in {unit} unit"
        yield f"{header}- {escape(label)}: {value} (`{metric_key(name)}`)\n"
        header = ""


def _table_of_runs(runs: list[Run]) -> Iterator[str]:
    if not (columns := headline_columns(runs)):
        return
    headings = [
        f"{_GAP}{escape(label)}{_unit_in_heading(unit)}<br>{_GAP}`{metric_key(name)}`"
        for name, label, unit in columns
    ]
    table = f"\n| Run | {' | '.join(headings)} |\n| --- |{' --- |' * len(columns)}\n"
    for run in runs[:_MAX_TABLE_ROWS]:
        cells = [
            _format(run.metrics[name], unit) if name in run.metrics else ""
            for name, _, unit in columns
        ]
        title = run.name.rpartition(" #")[0] or run.name  # without the hash of its results
        table += f"| {escape(title)} |{''.join(f'{_GAP}{cell} |' for cell in cells)}\n"
    yield table
    if len(runs) > _MAX_TABLE_ROWS:
        yield f"\nThese are the first {_MAX_TABLE_ROWS} of {len(runs)} runs.\n"


def _unit_in_heading(unit: str) -> str:
    """Return the unit in parentheses, unless it is none or is the user's own."""
    return "" if unit in ("", COUNT, RATIO) or unit.endswith("'s") else f" ({unit})"


def _format(value: float, unit: str) -> str:
    """Round an error to three digits. Other values need more, as a mean of 300.052 K does."""
    return f"{value:.3g}" if unit == PERCENT and value < 100 else f"{value:.6g}"


def _meanings_in(runs: list[Run]) -> Iterator[str]:
    names = {name for run in runs for name in run.metrics}
    return _meanings(names, {column.name for column in headline_columns(runs)})


def _meanings(names: set[str], headlines: set[str]) -> Iterator[str]:
    """Yield the items of a list of meanings, with those of the headline metrics first."""
    used = {meaning_of(name) for name in names}
    of_headlines = {meaning_of(name) for name in headlines}
    # The glossaries take turns, so that a cut costs each one its least important meanings.
    ranked = [
        (meaning not in of_headlines, rank, position, meaning)
        for position, glossary in enumerate(glossaries())
        for rank, meaning in enumerate(each for each in glossary.meanings if each in used)
    ]
    header = "\n**What the metrics mean**, with their units in parentheses\n\n"
    for *_, meaning in sorted(ranked, key=lambda entry: entry[:3]):
        patterns = ", ".join(f"`{pattern}`" for pattern in meaning.patterns_of(list(names)))
        yield f"{header}- {patterns} ({meaning.unit}): {escape(meaning.text)}\n"
        header = ""
