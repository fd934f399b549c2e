"""Assembles the summaries and warnings about accuracy with which a study's report opens.

A `Summary` has a question, its answer, and how far to trust that. There is one for each kind of
case in the study: single solves, cases with a network, and cases with varying inputs but no
network. Solids get one more, for their quantities at the median inputs.

A *run* is one finished case, and an `Answer` is a run with its typed `result`. Its `labels` are the
settings that a sweep varies, and its `notes` are its results that are text. Runs have the same
`problem_hash` if they share the PDE, its mesh and its inputs. A *singular* quantity grows without
bound as the mesh is refined.
"""

import math
from collections.abc import Callable, Iterable, Iterator

from reprolab.questions.accuracy import (
    cost_verdict,
    discretization_verdict,
    failures,
    missed_verdict,
    network_verdict,
    one_solve,
    reduced_verdict,
)
from reprolab.questions.accuracy.error_scale import VARIATION_DEFINITION, scale_of
from reprolab.questions.accuracy.result import AccuracyResult, NetworkErrors
from reprolab.questions.wording import quantity_definitions
from reprolab.report.findings import Findings, Summary
from reprolab.study.records.runs import Answer, Run, answers_in, best_runs_by_problem

type Runs = list[Answer[AccuracyResult]]
type Sentences = Callable[[Answer[AccuracyResult]], Iterable[str]]


def opening(answers: Runs, about_paper: list[str]) -> Findings:
    """Return the summaries and the warnings.

    If the study repeats a paper, `about_paper` has the sentences on how the two compare.
    """
    single_solves = [run for run in answers if run.result.solution]
    best = best_runs_by_problem([run for run in answers if not run.result.solution])
    networks = [run for run in best if run.result.network]
    # A problem's networks already report its discretization error.
    covered = {run.problem_hash for run in networks}
    without_network = [run for run in best if run.problem_hash not in covered]
    sampled = sorted([*networks, *without_network], key=lambda run: run.number)

    findings = Findings()
    findings.warnings += [
        run.label_warning(text)
        for run in answers_in(answers, NetworkErrors)
        if (text := missed_verdict.warning(run, run.result))
    ]
    for run in (*single_solves, *sampled):
        _add_warnings(run, findings)
    findings.warnings += network_verdict.step_warnings(answers_in(answers, NetworkErrors))
    findings.warnings += [
        run.label_warning(text)
        for run in answers_in(networks, NetworkErrors)
        for text in (
            network_verdict.accuracy_warning(run.result.test),
            reduced_verdict.accuracy_warning(run.result),
        )
        if text
    ]

    writer = _SummaryWriter(answers)
    if single_solves:
        findings.summaries.append(writer.solution(single_solves))
    if solids := [run for run in sampled if run.result.at_median]:
        findings.summaries.append(writer.median_values(solids))
    if networks:
        findings.summaries.append(writer.network(networks, about_paper))
    if without_network:
        findings.summaries.append(writer.discretization(without_network))
    return findings


def _add_warnings(run: Answer[AccuracyResult], findings: Findings) -> None:
    if run.audit and not network_verdict.passes_audit(run.audit):
        findings.warnings.append(run.label_warning(network_verdict.audit_warning(run, run.audit)))
    # These warnings concern maxima and point values. Each starts with a quantity's name.
    peak_warnings = run.notes.get("peaks", "").splitlines()
    cautions = list(discretization_verdict.cautions(run))
    findings.warnings += map(run.label_warning, [*peak_warnings, *cautions])
    # A singularity concerns only its quantity. Any other warning marks all of the run's rows.
    if cautions or any(text.partition(" ")[0] not in run.result.singular for text in peak_warnings):
        findings.cautioned_runs.append(run.number)


class _SummaryWriter:
    """Writes the summaries of one study, and says which run is meant wherever that is needed."""

    def __init__(self, answers: Runs) -> None:
        self._answers = answers
        self._has_one_problem = len({run.problem_hash for run in answers}) == 1

    def solution(self, runs: Runs) -> Summary:
        question = "What is the finite element solution of the PDE"
        if any(run.result.solution and run.result.solution.quantities for run in runs):
            question += ", and what are its quantities of interest"
        answer = [run.label_sentence(text) for run in runs for text in one_solve.describe(run)]
        trust = self._merged(runs, _describe_discretization)
        questions = [f"{question}?", *self._merged(runs, _define_quantities)]
        return Summary("Solution", questions, answer, trust + _definitions(trust))

    def median_values(self, runs: Runs) -> Summary:
        question = "What are the quantities of interest if every random input is at its median?"
        trust = (
            "These values come from one finite element solve, so they do not show how the "
            "quantities scatter."
        )
        answer = self._labelled(runs, _describe_median_values)
        questions = [question, *self._merged(runs, _define_quantities)]
        return Summary("Values at the median inputs", questions, answer, [trust])

    def network(self, runs: Runs, about_paper: list[str]) -> Summary:
        errors: list[str] = []
        for run in runs:
            errors += self._introduce_network(run)
            errors += self._labelled([run], _describe_network)
        # With several problems, the benefits would bury the errors: see `chapters`.
        benefit = self._labelled(runs, _describe_benefit) if len(runs) == 1 else []
        answer = errors + benefit + about_paper
        brief = errors + about_paper + self._merged(runs, _describe_network_caveats)
        trust = self._merged(runs, _describe_network_trust)
        trust += _definitions(answer + trust)
        if len(runs) > 1:
            trust.append(
                f"These {len(runs)} networks solve different problems, so a smaller error does "
                "not mean a better network."
            )
        question = network_verdict.state_question(runs[0], with_cost=len(runs) == 1)
        if any("reduced_mean" in run.metrics for run in runs):
            question.append(reduced_verdict.DEFINITION)
        return Summary(
            "Accuracy of the network", question, answer, trust, brief + _definitions(brief)
        )

    def discretization(self, runs: Runs) -> Summary:
        def size(run: Answer[AccuracyResult]) -> Iterator[str]:
            if not self._has_one_problem and run.labels:
                yield f"The settings are {_settings(run)}."
            yield from discretization_verdict.describe_error(run)

        def limits(run: Answer[AccuracyResult]) -> Iterator[str]:
            yield from discretization_verdict.describe_limits(run)
            yield from failures.describe_failures(run.result.failures)

        question = "How far is the finite element solution from the exact solution of the PDE?"
        answer = self._labelled(runs, size)
        caveats = self._merged(runs, limits) + _definitions(answer)
        trust = self._merged(runs, discretization_verdict.describe_method) + caveats
        return Summary("Accuracy of the mesh", [question], answer, trust, answer + caveats)

    def _introduce_network(self, run: Run) -> Iterator[str]:
        """Say which network the sentences that follow are about, if there is a choice."""
        if run.run_count == 1:
            return
        network_count = sum(
            bool(other.training) and other.problem_hash == run.problem_hash
            for other in self._answers
        )
        sentence = f"The following errors are those of network {run.number} ({_settings(run)})"
        if network_count > 1:
            scope = "" if self._has_one_problem else " for its problem"
            sentence += (
                f", which has the least validation error of the {network_count} networks{scope}"
            )
        yield f"{sentence}."

    def _labelled(self, runs: Runs, describe: Sentences) -> list[str]:
        return [self._label(run, sentence) for run in runs for sentence in describe(run)]

    def _label(self, run: Answer[AccuracyResult], sentence: str) -> str:
        is_clear = self._has_one_problem and not run.result.solution
        return sentence if is_clear else run.label_sentence(sentence)

    def _merged(self, runs: Runs, describe: Sentences) -> list[str]:
        """Return each run's sentences, and then once those that hold for all of several runs."""
        by_run = [list(describe(run)) for run in runs]
        shared = [text for text in by_run[0] if runs[1:] and all(text in own for own in by_run)]
        particular = [
            self._label(run, text)
            for run, sentences in zip(runs, by_run, strict=True)
            for text in sentences
            if text not in shared
        ]
        return particular + shared


def _settings(run: Run) -> str:
    return ", ".join(f"{key}={value}" for key, value in run.labels.items())


def _definitions(sentences: list[str]) -> list[str]:
    uses_variation = any("'s variation" in sentence for sentence in sentences)
    return [VARIATION_DEFINITION] if uses_variation else []


def _define_quantities(run: Answer[AccuracyResult]) -> list[str]:
    solution = run.result.solution
    return quantity_definitions(run, solution.quantities if solution else run.result.at_median)


def _describe_discretization(run: Answer[AccuracyResult]) -> Iterator[str]:
    yield from discretization_verdict.describe_error(run)
    yield from discretization_verdict.describe_method(run)
    yield from discretization_verdict.describe_limits(run)


def _describe_network(run: Answer[AccuracyResult]) -> Iterator[str]:
    if (network := run.result.network) is None:
        return
    if reduced := network.test.reduced:
        yield from reduced_verdict.describe_errors(network.test, reduced, scale_of(run.result))
    else:
        yield from network_verdict.describe_errors(network.test, scale_of(run.result))


def _describe_benefit(run: Answer[AccuracyResult]) -> Iterator[str]:
    if (network := run.result.network) is None:
        return
    if reduced := network.test.reduced:
        yield reduced_verdict.describe_control(reduced)
    else:
        yield network_verdict.describe_control(network.test, scale_of(run.result))
        if run.result.discretization and not run.audit:
            yield from network_verdict.describe_needless_accuracy(
                network.test, run.result.discretization.mean
            )
    yield from cost_verdict.describe_costs(run, network)


def _describe_network_trust(run: Answer[AccuracyResult]) -> Iterator[str]:
    yield network_verdict.describe_reference(run)
    yield from _describe_network_limits(run)


def _describe_network_caveats(run: Answer[AccuracyResult]) -> list[str]:
    """Return the limits without the sentence on how the discretization error is estimated."""
    method = list(discretization_verdict.describe_method(run))
    return [sentence for sentence in _describe_network_limits(run) if sentence not in method]


def _describe_network_limits(run: Answer[AccuracyResult]) -> Iterator[str]:
    if run.audit:
        yield network_verdict.describe_audit(run.audit)
    yield from failures.describe_failures(run.result.failures)
    yield from _describe_discretization(run)
    if network := run.result.network:
        scale = scale_of(run.result)
        if network.test.reduced:
            yield from reduced_verdict.describe_limits(network, scale)
        else:
            yield from network_verdict.describe_out_of_distribution(network, scale)


def _describe_median_values(run: Answer[AccuracyResult]) -> Iterator[str]:
    for name, quantity in run.result.at_median.items():
        if name in run.result.singular:
            accuracy = one_solve.SINGULAR_NOTE
        elif quantity.doubt < math.inf:  # the error's mean magnitude over the test samples
            accuracy = f"discretization error typically about {quantity.doubt:.2g}"
        else:
            accuracy = "discretization error unknown"
        yield f"{name} = {quantity.value:.5g} ({accuracy})."
