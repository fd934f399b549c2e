"""The report's chapters on accuracy, estimates, costs and the paper."""

from functools import partial

from reprolab.questions.accuracy import (
    claims,
    error_figures,
    failures,
    field_figures,
    stresses,
    tables,
    verdict,
)
from reprolab.questions.accuracy.headings import HEADINGS
from reprolab.questions.accuracy.result import Accuracy, NetworkErrors
from reprolab.questions.accuracy.tables import HEADLINE, Networks
from reprolab.report.figures.samples import samples
from reprolab.report.findings import Block, Chapter, Findings, Folded, Picture
from reprolab.study.runs import Answer, answers_in, best, leaders


def report(answers: list[Answer[Accuracy]]) -> Findings:
    found, networks = Findings(headings=HEADINGS), answers_in(answers, NetworkErrors)
    if (problems := len({run.problem for run in answers})) > 1:
        found.verdict.append(
            f"The sweep covers {problems} problems, whose errors cannot be ranked together."
        )
    learned = {run.problem for run in networks}
    for leader in leaders(answers):
        if leader.training or leader.problem not in learned:  # they share the mesh's error
            verdict.add_errors(leader, answers, found)
    found.chapters += stresses.chapters(answers)
    if (failed := failures.table(answers)).rows:
        listed = Folded("Table: the samples, their inputs and the causes", [failed])
        found.chapters.append(Chapter("failures", "Which samples have no solution?", [listed]))
    sources: list[Block] = [table := tables.sources(answers)]
    by_name: list[Block] = [tables.states(answers), tables.quantities(answers)]
    if not networks:
        if mesh := answers[0].result.mesh:
            found.headline["mesh_error_mean"] = mesh.mean
        found.chapters.append(Chapter("sources", "How accurate is the mesh?", sources + by_name))
        return found
    if table.rows:
        caption = "Mean errors of the best network, beside those that no network can remove."
        sources.insert(
            0, Picture("sources", caption, partial(error_figures.sources, best(answers)))
        )
    judged = claims.table(networks)
    verdict.add_findings(networks, judged.rows, found)
    found.chapters += [
        Chapter("accuracy", "How accurate is the network?", _accuracy(networks, *by_name)),
        Chapter("sources", "Which error dominates?", sources),
        Chapter(
            "paper", "How does it compare with the paper?", [judged, tables.against_paper(networks)]
        ),
        Chapter("estimates", "Do the error estimates hold?", _estimates(networks)),
        Chapter("costs", "What does it cost?", _costs(networks)),
    ]
    for run in networks:
        draw = partial(field_figures.one_network, run.number)
        found.of_networks.append(Picture(f"networks/{run.number:02}", "", draw))
    for name in HEADLINE:
        if errors := [run.metrics[name] for run in networks if name in run.metrics]:
            found.headline[name] = {"best": min(errors), "worst": max(errors)}
    return found


def _accuracy(networks: Networks, states: Block, quantities: Block) -> list[Block]:
    def predictions(which: str) -> Picture:
        caption = f"The first test sample, for the networks with the {which} samples."
        return Picture(
            f"fields_{which}_samples", caption, partial(field_figures.predictions, which)
        )

    training: list[Block] = [
        Picture("samples", "Three training samples and their solutions.", partial(samples, 3)),
        Picture(
            "singular_values",
            "Normalized singular values of the centred training samples, with the first index "
            "below 0.1 and 0.01.",
            field_figures.singular_values,
        ),
        Picture("losses", "Mean validation error during training.", error_figures.losses),
    ]
    if len({run.trained_on for run in networks}) > 1:
        training.append(predictions("fewest"))
    return [
        predictions("most"),
        Picture(
            "accuracy",
            "Mean test error of each network, plain and corrected, beside the controls. Bars are "
            "95% intervals.",
            partial(error_figures.accuracy, networks),
        ),
        tables.headline(networks),
        states,
        tables.seeds(networks),
        *(sentence for run in leaders(networks) for sentence in verdict.further(run)),
        Folded("Tables: every error, and the quantities", [*tables.accuracy(networks), quantities]),
        Folded("Figures: samples, bases and training", training),
    ]


def _estimates(networks: Networks) -> list[Block]:
    table = Folded("Table: error estimates", [tables.estimates(networks)])
    if any(run.audit for run in networks):  # stored solutions are not what estimates are about
        return [table]
    order = Picture(
        "convergence",
        "Corrected against guess error. Theorem 1 of the paper predicts a slope of 2.",
        error_figures.convergence,
    )
    return [
        *verdict.of_estimates(networks),
        Picture(
            "estimates",
            "Estimated over true error for every prediction. The dashed lines mark a factor 1.5.",
            error_figures.estimates,
        ),
        *([] if any(map(verdict.is_in_time, networks)) else [order]),
        table,
    ]


def _costs(networks: Networks) -> list[Block]:
    caption = (
        "Accuracy against the cost of a query, and against the offline cost (solves, bases, "
        "Jacobians and training)."
    )
    return [
        Picture("costs", caption, partial(error_figures.costs, networks)),
        tables.costs(networks),
    ]
