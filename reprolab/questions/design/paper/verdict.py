"""Summarizes the topology optimization of Jha (CMAME, 2024) as question, answer and trust.

An `Answer` is one finished case, called a run, with its result, and `params` are its settings. The
result has a minimizer for each method of getting the PDE's solution: `true` is a full solve, `nn` a
network's plain prediction, `corrected` that prediction after one Newton step, and `previous` one
Newton step from the previous iteration's solution.
"""

import json
from collections.abc import Iterable, Iterator

from reprolab.base.text import format_percent
from reprolab.questions.design.paper.result import Minimizers
from reprolab.report.findings import Findings, Summary
from reprolab.study.records.runs import Answer

type Runs = list[Answer[Minimizers]]


def opening(answers: Runs) -> Findings:
    """Return the summary and the warnings."""
    groups: dict[tuple[str, str], Runs] = {}  # the runs that pose the same optimization
    for run in answers:
        settings = [item for item in sorted(run.params.items()) if item[0].startswith("design.")]
        groups.setdefault((run.problem_hash, repr(settings)), []).append(run)

    findings = Findings()
    answer, trust = [], []
    for runs in groups.values():
        label = f"{_name_cases(runs).capitalize()}: " if len(groups) > 1 else ""
        answer += [label + sentence for sentence in _describe_minimizers(runs)]
        trust += [label + sentence for sentence in _describe_convergence(runs)]
        # Without a network, this design is the study's result. With one, it is the reference for a
        # comparison, which is fair at any number of iterations.
        findings.warnings += [
            run.label_warning(_convergence_warning(run))
            for run in runs
            if not run.result.nn and not run.result.true.converged
        ]
    if any(run.result.nn for run in answers):
        trust.append(
            "Each minimizer's error is its distance from the one found with full solves, relative "
            "to the Euclidean norm of that one's nodal values."
        )
    trust.append(
        "Every compliance comes from a full solve on this mesh, and its discretization error at "
        "the final design was not estimated."
    )
    findings.summaries.append(Summary("Topology optimization", _question(answers), answer, trust))
    return findings


def _question(runs: Runs) -> list[str]:
    means = _alternatives(f"{float(run.params['design.volume_fraction']):g}" for run in runs)
    bounds = _alternatives(
        "between {:g} and {:g}".format(*json.loads(run.params["design.bounds"])) for run in runs
    )
    question = [
        "Which diffusivity field m, with a value at each node of the mesh, minimizes the "
        "compliance (the integral of the sources and boundary fluxes times the solution u)?",
        f"The constraints are that the mean of m over the domain is {means}, and that m lies "
        f"{bounds} everywhere.",
    ]
    if any(run.result.nn for run in runs):
        question.append(
            "Does the optimization find the same minimizer if a neural network's predictions "
            "replace its PDE solves, either as they are (plain) or corrected?"
        )
    return question


def _alternatives(texts: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(texts))
    return distinct[0] if len(distinct) == 1 else f"{' or '.join(distinct)} (depending on the case)"


def _name_cases(runs: Runs) -> str:
    numbers = ", ".join(str(run.number) for run in runs)
    return f"cases {numbers}" if len(runs) > 1 else f"case {numbers}"


def _describe_minimizers(runs: Runs) -> Iterator[str]:
    result = runs[0].result
    yield (
        f"With full solves, the optimization reaches a compliance of {result.true.compliance:.4g}, "
        f"against {result.compliance_uniform:.4g} for a uniform m with the same mean."
    )
    networks = [run for run in runs if run.result.nn]
    if not networks:
        return

    def errors(method: str) -> str:
        percentages = [run.metrics[f"design_{method}"] for run in networks]
        return _range(format_percent(min(percentages)), format_percent(max(percentages)))

    across = f", across the {len(networks)} networks" if len(networks) > 1 else ""
    yield f"With plain predictions, the minimizer's error is {errors('nn')}{across}."
    compliances = [run.metrics["compliance_nn"] for run in networks]
    if min(compliances) > result.compliance_uniform:
        values = _range(f"{min(compliances):.4g}", f"{max(compliances):.4g}")
        yield f"Such a design is worse than the uniform m: its compliance is {values}."
    yield (
        "With each prediction corrected by one Newton step on the PDE, the minimizer's error is "
        f"{errors('corrected')}."
    )
    yield (
        "With no network, and one Newton step from the previous iteration's solution, the "
        f"minimizer's error is {errors('previous')}."
    )


def _range(least: str, greatest: str) -> str:
    return least if least == greatest else f"{least} to {greatest}"


def _describe_convergence(runs: Runs) -> Iterator[str]:
    first = runs[0]
    minimizer = first.result.true
    if not minimizer.converged:
        yield (
            f"The optimization with full solves stopped at its limit of {minimizer.iterations} "
            "iterations before it converged, so its design is only an approximate minimizer."
        )
        if first.paper_example == "topology":
            yield (
                "That is expected with the settings of Jha (CMAME, 2024). They meet the constraint "
                "on the mean of m only to within 0.5%, so the last iterations keep cycling through "
                "similar designs and never settle."
            )
            yield (
                "A small minimizer error then means that an optimization has followed the same "
                "cycle, and not that it has found the exact optimum."
            )
        return
    yield f"The optimization with full solves converged in {minimizer.iterations} iterations."
    results = [run.result for run in runs]
    others = [
        other
        for result in results
        for other in (result.nn, result.corrected, result.previous)
        if other
    ]
    if stopped := sum(not other.converged for other in others):
        yield (
            f"Of the {len(others)} optimizations without full solves, {stopped} stopped at the "
            "limit of iterations before converging (minimizers.csv says which)."
        )


def _convergence_warning(run: Answer[Minimizers]) -> str:
    return (
        f"the optimization did NOT converge within {run.result.true.iterations} iterations. Raise "
        "design.max_iterations, or lower design.volume_tolerance if the history shows a cycle."
    )
