"""Phrases that the summaries of several questions share.

A summary states a question, its answer and how far to trust that. It is made from a study's *runs*,
one for each case of its sweep, and so it reads the settings from a run's `params`. Those are texts
by dotted name, such as "inputs.k.kind", and may lack a setting that has its default value.
"""

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from reprolab.base.arrays import select_by_prefix
from reprolab.base.text import format_duration, format_point
from reprolab.problems.notation import format_expression
from reprolab.report.findings import Row, Summary
from reprolab.spec.model import as_text
from reprolab.spec.problem_kinds import problem_kinds
from reprolab.spec.sections.problem import ProblemSection
from reprolab.study.records.runs import Run, best_runs_by_problem

# These are choices that keep a summary short. The tables have everything.
MAX_LISTED = 6  # values or definitions
_MAX_NAMES = 10
_MAX_CASES = 4  # that a summary tells apart because they ask different questions

type Settings = Mapping[str, str]  # of one input or quantity, by the name of the field
type Sentences[R] = Callable[[R], Iterable[str]]

_QUANTITIES = "evaluation.quantities."  # the prefix of their settings
_TIME_REDUCTIONS = {
    "max": "the maximum over time of",
    "mean": "the time average of",
    "integral": "the time integral of",
}
_SOLID_SYMBOLS = {
    "u_0": "the displacement along x",
    "u_1": "the displacement along y",
    "u_2": "the displacement along z",
    "von_mises": "the von Mises stress",
}


def listed(words: Iterable[str]) -> str:
    """Join words as in "a, b and c". Of a long list, name the first few and count the rest."""
    items = list(words)
    if len(items) > _MAX_NAMES + 1:
        items = [*items[:_MAX_NAMES], f"{len(items) - _MAX_NAMES:,} others"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def counted(count: float, noun: str) -> str:
    """Return "1 solve" or "2,000 solves"."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def rounded(value: float, digits: int) -> str:
    """Round to significant digits, and write 190 where the format "g" would write 1.9e+02."""
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"


def duration(seconds: float) -> str:
    return format_duration(seconds) if seconds >= 1 else "less than 1 s"


def described_runs[R: Run](runs: Sequence[R], *sections: str) -> list[R]:
    """Return the runs to summarize: the best for each problem, with a network and without.

    Runs that differ in these sections of the spec, or in their quantities, ask different questions.
    Each of those is summarized, unless there are too many.
    """
    prefixes = (_QUANTITIES, *(f"{section}." for section in sections))
    groups: dict[frozenset[tuple[str, str]], list[R]] = {}
    for run in runs:
        settings = frozenset(item for item in run.params.items() if item[0].startswith(prefixes))
        groups.setdefault(settings, []).append(run)
    best = [run for group in groups.values() for run in best_runs_by_problem(group)]
    if len(best) > _MAX_CASES:
        best = best_runs_by_problem(runs)
    return sorted(best, key=lambda run: run.number)


def summary_of[R: Run](
    title: str,
    runs: Sequence[R],
    question: Sentences[R],
    answer: Sentences[R],
    trust: Sentences[R],
) -> Summary:
    """Summarize these runs, which may be only some of the study's, and say which ones they are."""
    if len(runs) == 1 and runs[0].run_count > 1:  # no sentence will name the case
        title += f" for {_case_name(runs[0])}"
    return Summary(
        title,
        [*_merged(runs, question), *_cases_described(runs)],
        _merged(runs, answer),
        _merged(runs, trust),
    )


def _merged[R: Run](runs: Sequence[R], sentences_of: Sentences[R]) -> list[str]:
    """Return once what holds for all these runs, and each other sentence with its run's label."""
    by_run = [list(sentences_of(run)) for run in runs]
    shared = [sentence for sentence in by_run[0] if all(sentence in other for other in by_run)]
    labelled = [
        run.label_sentence(sentence)
        for run, sentences in zip(runs, by_run, strict=True)
        for sentence in sentences
        if sentence not in shared
    ]
    # The first sentence is the main one, and stays first.
    return shared + labelled if shared[:1] == by_run[0][:1] else labelled + shared


def _case_name(run: Run) -> str:
    return f"{'network' if run.training else 'case'} {run.number}"


def _cases_described(runs: Sequence[Run]) -> list[str]:
    total = runs[0].run_count
    if total == 1:
        return []
    cases = []
    for run in runs:
        settings = ", ".join(f"{key} = {as_text(value)}" for key, value in run.labels.items())
        name = _case_name(run)
        cases.append(f"{name} ({settings})" if settings else name)
    if len(runs) == total:
        return [f"The study has {total} cases: {listed(cases)}."]
    return [f"Of the {total} cases in the tables, this summary describes {listed(cases)}."]


def caution_legend(rows: Iterable[Row], meanings: Mapping[str, str]) -> str:
    """Return the end of a caption, which explains the labels in these rows' column `caution`."""
    labels = {label for row in rows for label in (row.get("caution") or "").split(", ")}
    return "".join(
        f' The caution "{label}" means that {meaning}.'
        for label, meaning in meanings.items()
        if label in labels
    )


def input_settings(run: Run) -> dict[str, Settings]:
    """Return the settings of each input that is not a constant. `prior` is a field called m."""
    if prior := select_by_prefix(run.params, "prior."):
        return {"m": {"kind": "field", **prior}}
    return _settings_by_name(run, "inputs.")


def has_morph(run: Run) -> bool:
    """Return whether `geometry.morph` moves the body."""
    return bool(select_by_prefix(run.params, "geometry.morph."))


def random_inputs(run: Run) -> list[str]:
    """Name each input that has a probability distribution, as in "k (a field)"."""
    return [
        f"{name} ({extent})" if (extent := input_extent(settings)) else name
        for name, settings in input_settings(run).items()
        if settings.get("kind") != "design"
    ]


def input_extent(settings: Settings) -> str:
    """Say where an input has its values, or return "" if it is one number."""
    if settings.get("kind") == "field":
        return "a field"
    if blocks := json.loads(settings.get("blocks", "[]")):
        return f"one value in each of {counted(math.prod(blocks), 'block')}"
    if regions := json.loads(settings.get("regions", "[]")):
        return f"one value in each of {counted(len(regions), 'region')}"
    return "one value in each cell" if "at" in settings else ""


def quantity_definition(run: Run, name: str) -> str:
    """Define a quantity of interest in a clause, such as '"tip" is the value of u at x = 1'."""
    settings = select_by_prefix(run.params, f"{_QUANTITIES}{name}.")
    return f'"{name}" is {_quantity_in_words(run, settings)}'


def quantity_definitions(run: Run, names: Iterable[str]) -> list[str]:
    """Return a sentence that defines the quantities of interest among these names, if any."""
    quantities = _settings_by_name(run, _QUANTITIES)
    definitions = [quantity_definition(run, name) for name in names if name in quantities]
    return [f"Here {'; '.join(definitions[:MAX_LISTED])}."] if definitions else []


def _settings_by_name(run: Run, prefix: str) -> dict[str, Settings]:
    by_name: dict[str, dict[str, str]] = {}
    for key, text in sorted(select_by_prefix(run.params, prefix).items()):
        name, _, field = key.partition(".")
        if field:  # a constant has no fields
            by_name.setdefault(name, {})[field] = text
    return dict(by_name)


def _quantity_in_words(run: Run, settings: Settings) -> str:
    kind = settings.get("kind", "integral")
    if kind == "compliance":
        return "the work done by the loads (the compliance)"
    formula = format_expression(settings.get("integrand") or settings.get("of") or "u")
    meaning_of_u = _meaning_of_u(run, settings)
    symbols = _SOLID_SYMBOLS if _problem_section(run).is_solid else {}
    operand = meaning_of_u if formula == "u" else symbols.get(formula, formula)
    place = "the domain"
    for field in "region", "boundary":
        if field in settings:
            place = f'the {field} "{settings[field]}"'

    if kind == "point":
        point = json.loads(settings["at"])
        place = format_point(point) if len(point) > 1 else f"x = {point[0]:g}"
        if has_morph(run):
            place = f"the point that is at {place} on the unmoved body"
        words = f"the value of {operand} at {place}"
    elif kind == "max":
        words = f"the maximum of {operand} over {place}"
    elif kind == "flux":
        words = f"the inflow of {operand} through {place}"
    elif kind == "force":
        words = f"component {settings.get('component', 0)} of the force on {place}"
    else:
        words = f"the integral of {operand} over {place}"

    time = settings.get("time", run.params.get("time.end"))
    if time in _TIME_REDUCTIONS:
        words = f"{_TIME_REDUCTIONS[time]} {words}"
    elif time is not None:
        words += f" at t = {float(time):g}"
    if formula != "u" and meaning_of_u != "u" and re.search(r"\bu(_[xyz])?\b", formula):
        words += f", with u for {meaning_of_u}"
    for symbol in re.findall(r"\bu_\d\b", operand)[:1]:
        words += f", with {symbol} for {symbols[symbol]}" if symbol in symbols else ""
    return words


def _problem_section(run: Run) -> type[ProblemSection]:
    return problem_kinds()[run.params["problem.kind"]].section


def _meaning_of_u(run: Run, settings: Settings) -> str:
    """Return what u stands for in a quantity's formula: one component of one state."""
    section = _problem_section(run)
    state = settings.get("state", "velocity" if section.is_incompressible_flow else "u")
    component = settings.get("component", "0")
    if section.is_solid and state == "u":
        return _SOLID_SYMBOLS[f"u_{component}"]
    is_vector = component != "0" or (section.is_incompressible_flow and state == "velocity")
    return f"component {component} of {state}" if is_vector else state
