"""Writes and wraps the verdict: a study's warnings, and the summary of each of its questions.

Its file has one finding to a line. After an empty line come the *details*, which are the paragraphs
of the report's chapters.
"""

import re
import textwrap

from reprolab.report.findings import Findings, Summary

VERDICT_FILE = "tables/verdict.txt"
LINE_WIDTH = 100  # characters, in a terminal


def verdict_text(findings: Findings) -> str:
    """Return the text of the verdict's file. A summary's lines are indented below its title."""
    lines = [f"Warning: {_one_line(warning)}" for warning in findings.warnings]
    for summary in findings.summaries:
        lines.append(summary.title)
        for heading, sentences in summary.parts.items():
            lines += [f"  {heading}:", *map(_bullet, sentences)]
    details = map(_one_line, findings.blocks_of_type(str))
    return "\n".join(lines) + "\n\n" + "".join(f"{paragraph}\n" for paragraph in details)


def split_verdict(text: str) -> tuple[str, str]:
    """Split the text of the verdict's file into the verdict and the details."""
    verdict, _, details = text.partition("\n\n")
    return verdict.strip(), details.strip()


def abridged(verdict: str, summaries: list[Summary]) -> str:
    """Shorten the summaries that have a brief form, if the study asks any other question."""
    if all(summary.brief for summary in summaries):
        return verdict
    for summary in summaries:
        whole = re.search(rf"^{re.escape(summary.title)}(\n  .*)+", verdict, re.MULTILINE)
        if whole and summary.brief:
            lines = [f"{summary.title}, in brief", *map(_bullet, summary.brief)]
            verdict = verdict.replace(whole[0], "\n".join(lines))
    return verdict


def wrap_verdict(text: str) -> str:
    """Wrap a verdict for a terminal, with a bullet for each finding and a gap before each title."""
    lines = text.splitlines()
    wrapped = []
    for line, following in zip(lines, [*lines[1:], ""], strict=False):
        if line.startswith(" "):
            wrapped.append(wrap(line, indent="    "))
        elif following.startswith(" "):  # the title of a summary
            wrapped += ["", line]
        else:
            wrapped.append(wrap(f"- {line}", indent="  "))
    return "\n".join(wrapped).lstrip("\n")


def wrap(text: str, indent: str = "") -> str:
    """Wrap a paragraph, but never within a word, so that names of files can be copied."""
    return textwrap.fill(
        text, LINE_WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _bullet(sentence: str) -> str:
    return f"  - {_one_line(sentence)}"


def _one_line(text: str) -> str:
    return " ".join(text.split())
