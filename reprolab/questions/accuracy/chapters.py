"""Assembles the part of a study's report on accuracy: its verdict and its chapters.

A *run* is one finished combination of the study's settings, and an `Answer` is a run with its typed
result. Runs have the same `problem_hash` if they share the PDE and its inputs. `Findings` collects
the report's contents, and its *verdict* is the summary in words.

A neural network's *plain* prediction of the solution is its output, and the *corrected* one follows
one Newton step on the PDE. The *controls* use zero or training solutions in its place. "The
paper" is Jha, Comput. Methods Appl. Mech. Engrg. 419, 2024, whose examples a study may repeat.

A chapter is a list of *blocks*: text, pictures, tables, or `Folded` groups that open on a click.
Empty tables are dropped when the page is written, so they are listed here unconditionally.
"""

from functools import partial

from reprolab.questions.accuracy import (
    claims,
    corrector_tables,
    cost_figure,
    cost_tables,
    cost_verdict,
    error_figures,
    failures,
    field_figures,
    network_verdict,
    one_solve,
    paper_tables,
    quantity_table,
    stress_errors,
    stresses,
    tables,
    verdict,
)
from reprolab.questions.accuracy.error_scale import is_negligible
from reprolab.questions.accuracy.headings import PREDICTION_NOTE
from reprolab.questions.accuracy.result import (
    ESTIMATE_FACTOR,
    REDUCED_ESTIMATE_FACTOR,
    ROUND_OFF_PERCENT,
    AccuracyResult,
    NetworkErrors,
)
from reprolab.questions.accuracy.rows import NetworkRuns
from reprolab.questions.accuracy.tables import HEADLINE_METRICS
from reprolab.report.figures.samples import training_samples
from reprolab.report.findings import Block, Chapter, Findings, Folded, Picture
from reprolab.study.records.runs import Answer, answers_in, best_run, best_runs_by_problem


def report(answers: list[Answer[AccuracyResult]]) -> Findings:
    networks = answers_in(answers, NetworkErrors)  # the runs that have a network, with its errors
    claim_table = claims.table(networks)  # the paper's claims, and whether the runs support them
    about_paper = [
        *network_verdict.describe_claims(claim_table.rows),
        *paper_tables.describe_differences(networks),
    ]
    findings = verdict.opening(answers, about_paper)
    findings.definitions.append(PREDICTION_NOTE)
    # A run has a `solution` if none of its inputs vary, so that it consists of a single solve.
    single_solves = [run for run in answers if run.result.solution]
    sampled_runs = [run for run in answers if not run.result.solution]
    findings.chapters += paper_tables.chapters(networks, claim_table)

    quantities: list[Block] = [quantity_table.quantities(answers)]
    if single_solves:
        blocks = one_solve.pictures(single_solves)
        if not sampled_runs:  # The table then holds the main results, and not just errors.
            blocks.append(quantities.pop())
        findings.chapters.append(Chapter("solution", "What is the solution?", blocks))
    findings.chapters += stresses.chapters(sampled_runs)
    failure_table = failures.table(answers)
    if failure_table.rows:
        folded = Folded("Table: the samples, their inputs and the causes", [failure_table])
        findings.chapters.append(Chapter("failures", "Which samples have no solution?", [folded]))

    if networks:
        _add_network_chapters(answers, networks, findings)
    else:
        blocks = [tables.error_sources(answers), tables.states(answers), *quantities]
        errors = [run.result.discretization for run in answers]
        if all(each and is_negligible(each) for each in errors):  # as the summary has said
            blocks = [
                Folded("Tables: the estimates for the solution field", blocks[:2]),
                *quantities,
            ]
        title = "How large is the discretization error?"
        findings.chapters.append(Chapter("sources", title, blocks))
    _add_headline(answers[0].result, networks, findings)
    return findings


def _add_headline(first: AccuracyResult, networks: NetworkRuns, findings: Findings) -> None:
    """Add the few numbers for `metrics.json`. Without networks, they are those of the first run."""
    for name in (*HEADLINE_METRICS, "reduced_mean"):
        if errors := [run.metrics[name] for run in networks if name in run.metrics]:
            findings.headline[name] = {"best": min(errors), "worst": max(errors)}
    if first.discretization and not networks:
        findings.headline["mesh_error_mean"] = first.discretization.mean
    if first.solution and first.solution.quantities:
        quantities = first.solution.quantities
        findings.headline["value"] = {name: quantities[name].value for name in quantities}


def _add_network_chapters(
    answers: list[Answer[AccuracyResult]], networks: NetworkRuns, findings: Findings
) -> None:
    findings.chapters += [
        Chapter("accuracy", "How accurate is the network?", _accuracy_blocks(answers, networks)),
        Chapter("sources", "Which error dominates?", _error_source_blocks(answers)),
        Chapter("estimates", "Can a prediction's error be estimated?", _estimate_blocks(networks)),
        Chapter("costs", "What does the network cost?", _cost_blocks(networks)),
    ]
    for run in networks:  # these pictures go to MLflow, and are not on the page
        draw = partial(field_figures.one_network, run.number)
        findings.network_pictures.append(Picture(f"networks/{run.number:02}", "", draw))


def _accuracy_blocks(answers: list[Answer[AccuracyResult]], networks: NetworkRuns) -> list[Block]:
    error_tables: list[Block] = [*tables.accuracy(networks), quantity_table.quantities(answers)]
    caption = (
        "The mean errors on the test samples, and what a Newton step achieves with no network."
    )
    if len(networks) > 1:
        caption += " Bars are 95% intervals."
    if any(run.result.test.floor_mean for run in networks):
        caption += (
            " The best fit is the error that a network would have if it found the closest field "
            "that its output basis can represent."
        )
    return [
        _predictions_picture("most", networks),
        Picture("accuracy", caption, partial(error_figures.accuracy, networks)),
        tables.headline(networks),
        tables.states(answers),
        corrector_tables.reduced(networks),
        stress_errors.table(networks),
        tables.seeds(networks),
        *map(network_verdict.describe_controls, best_runs_by_problem(networks)),
        Folded("Tables: error statistics, and the quantities of interest", error_tables),
        Folded("Figures: the training samples and the training", _training_pictures(networks)),
    ]


def _predictions_picture(which: str, networks: NetworkRuns) -> Picture:
    """Show predictions of the networks that have the "most" or the "fewest" training samples."""
    caption = (
        "The first test sample: its solution, the plain and the corrected prediction, and their "
        "absolute errors. The percentages are this sample's errors, relative to the Euclidean norm "
        "of its nodal values."
    )
    if len(networks) > 1:
        caption += f" The networks shown are those with the {which} training samples."
    return Picture(f"fields_{which}_samples", caption, partial(field_figures.predictions, which))


def _training_pictures(networks: NetworkRuns) -> list[Block]:
    pictures: list[Block] = [
        Picture(
            "samples",
            "Three training samples: their inputs and their solutions.",
            partial(training_samples, 3),
        ),
        Picture(
            "singular_values",
            "The singular values of the training inputs and solutions, less their means. The "
            "faster they decay, the smaller the basis that a network needs. The numbers mark the "
            "first index below 0.1 and below 0.01.",
            field_figures.singular_values,
        ),
        Picture(
            "losses",
            "The plain prediction's mean error during training, on validation samples that the "
            "network is not fitted to.",
            error_figures.losses,
        ),
    ]
    if len({run.training_sample_count for run in networks}) > 1:
        pictures.append(_predictions_picture("fewest", networks))
    return pictures


def _error_source_blocks(answers: list[Answer[AccuracyResult]]) -> list[Block]:
    table = tables.error_sources(answers)
    if not table.rows:
        return []
    run = best_run(answers)
    network = f"network {run.number}" if run.run_count > 1 else "the network"
    caption = (
        f"The mean errors of {network}, in percent of the solution's norm, beside the errors that "
        "no network can remove."
    )
    return [Picture("sources", caption, partial(error_figures.error_sources, run)), table]


def _estimate_blocks(networks: NetworkRuns) -> list[Block]:
    table = Folded("Table: estimated against true errors", [corrector_tables.estimates(networks)])
    # A run has an `audit` if its solutions come from a user's data set. The estimates refer to
    # reprolab's own solutions, so they cannot be checked against those.
    if any(run.audit for run in networks):
        return [table]
    blocks: list[Block] = [*network_verdict.describe_error_estimates(networks)]
    caption = (
        "Each point is one prediction: the Newton step's estimate of its error, divided by its "
        f"true error. The dashed lines mark a factor of {ESTIMATE_FACTOR}. Errors at round-off are "
        "left out."
    )
    if any(run.result.test.reduced for run in networks):
        caption += (
            " The reduced corrector makes its own estimates, which are shown with those of its "
            f"fallbacks, between lines at a factor of {REDUCED_ESTIMATE_FACTOR}."
        )
    blocks.append(Picture("estimates", caption, error_figures.estimates))
    # There is no slope if every corrected error is at round-off, as for a linear PDE.
    has_slope = any(run.result.test.estimates.corrected_estimate_ratio_max for run in networks)
    if has_slope and not any(map(network_verdict.is_transient, networks)):
        caption = (
            "The error after the Newton step against the error before it. On the right, one "
            "prediction is moved ever closer to its solution, and Newton's quadratic convergence "
            "should give a slope of 2. The slope on the left can differ, since it compares "
            "different samples, each of which has its own constant factor."
        )
        blocks.append(Picture("convergence", caption, error_figures.convergence))
    return [*blocks, table]


def _cost_blocks(networks: NetworkRuns) -> list[Block]:
    caption = (
        "Each method's mean error against its time: lower and further left is better. Grey marks "
        "need no network, and the vertical lines are solves to convergence. Errors at round-off "
        f"are drawn at {ROUND_OFF_PERCENT:g}%."
    )
    if any(run.result.costs.tolerance_corrected_ms for run in networks):
        caption += " Hollow marks are drawn at their tolerance."
    methods: Block = cost_tables.methods(networks)
    if len(networks) > 1:
        caption += " On the right, the networks' errors are set against their preparation."
        methods = Folded("Table: every method with and without each network", [methods])
    picture = Picture("costs", caption, partial(cost_figure.draw, networks))
    blocks: list[Block] = [picture, methods, cost_tables.costs(networks)]
    if len(best := best_runs_by_problem(networks)) > 1:  # Otherwise the summary has these.
        blocks += [
            run.label_sentence(" ".join(cost_verdict.describe_costs(run, run.result)))
            for run in best
        ]
    return blocks
