"""The report's chapter on the posterior, with its warnings. `verdict.py` writes its summary.

Everything here is made from MLflow runs, one for each case (combination of settings) of the study.
The finite element posterior is the answer. It is compared with the posteriors of the neural
network, alone ("plain") and followed by one Newton step ("corrected"), and with the Laplace
approximation, a Gaussian at the mode. Results call the finite element posterior "exact".

An `Answer` is a run with its typed `result`. Its methods `label_sentence` and `label_warning` add
which run is meant, if there are several. The *best* run is that of the least validation error.
"""

from collections.abc import Iterator

from reprolab.questions.accuracy.result import AccuracyResult
from reprolab.questions.corrected_network import has_reduced_corrector
from reprolab.questions.inference import figures, sensor_verdict, verdict
from reprolab.questions.inference.posterior_warnings import posterior_warnings
from reprolab.questions.inference.result import (
    InferenceResult,
    Marginal,
    MethodResult,
    display_name,
    in_order,
)
from reprolab.questions.wording import (
    caution_legend,
    described_runs,
    duration,
    has_morph,
    listed,
    summary_of,
)
from reprolab.report.display import significant
from reprolab.report.findings import Block, Chapter, Column, Findings, Picture, Row, Table
from reprolab.study.records.runs import Answer, best_run

type InferenceRun = Answer[InferenceResult]

# A note is a result of a run that is text. This one lists the quantities that depend on a `where`,
# `min`, `max` or `sign`.
SWITCHING_NOTE = "switching"
_MAX_HEADLINE_MEANS = 12  # a choice that keeps the output of `dvc metrics` short
_STATISTICS = ("mean", "std", "mcse", "ess", "r_hat")
_METHOD_TITLES = {
    "exact": "finite elements",
    "corrected": "corrected network",
    "plain": "plain network",
    "laplace": "Laplace approximation",
}
_MARGINAL_HEADINGS: dict[str, str | Column] = {
    "input": "Input",
    "quantity": "Quantity",
    "mean": Column("mean", "Posterior"),
    "std": Column("standard deviation", "Posterior", format=significant(3)),
    "mcse": Column("Standard error of the mean", format=significant(2)),
    "ess": Column("Effective samples", format=significant(3)),
    "r_hat": Column("R-hat", format=lambda value, _: f"{value:.3f}"),
}
_MARGINALS_CAPTION = (
    "The posterior of each {0} with the finite element model on this mesh, in the {0}'s unit. The "
    "standard deviation is the uncertainty that the observations leave. The standard error is the "
    "Monte Carlo error of the mean, which falls as the chains get longer. Effective samples are "
    "the independent draws that the chains are worth. An R-hat of 1.01 or less shows that the "
    "chains agree."
)
_CAUTION_MEANINGS = {
    "not converged": "the chains stopped before they had converged or had enough samples",
    "singular": "the quantity grows without bound on finer meshes",
    "discretization": "the discretization error may bias the posterior",
}
_COMPARISON_HEADINGS: dict[str, str | Column] = {
    "method": "Method",
    "mean_error": Column("of the mean", "Error (standard deviations)"),
    "std_error": Column("of the spread", "Error (standard deviations)"),
    "sampling_error": Column("Monte Carlo noise", "Error (standard deviations)"),
    "solves": "PDE solves",
    "seconds": "Time (s)",
    "ess": "Effective samples, at worst",
    "converged": "Converged",
}
_COMPARISON_CAPTION = (
    "How far approximations of the posterior are from the one that was sampled with finite "
    "elements. The errors of the mean and of the spread (standard deviation) are in units of that "
    "posterior's standard deviation, for the input that is approximated worst. An input such as "
    "exp(w) is compared by its w, and one with several values by their root mean square error. An "
    "error no larger than the Monte Carlo noise may be due to chance alone. Times are on one core. "
    "The Laplace approximation is a Gaussian at the most probable inputs."
)
_NETWORK_CAPTION = (
    " The plain network replaces each solve by a prediction. The corrected one adds a Newton step "
    "on the PDE, which counts as a solve. Solves and times leave out the training."
)


def report(runs: list[InferenceRun]) -> Findings:
    """Return the findings. Tables list all runs; sentences describe each problem's best network."""
    findings = Findings()
    findings.warnings += [run.label_warning(text) for run, text in _warnings(runs)]
    described = described_runs(runs, "inference")
    findings.summaries.append(
        summary_of("Posterior", described, verdict.question, verdict.answer, verdict.trust)
    )
    best_result = best_run(runs).result
    marginals = list((best_result.quantities | best_result.inputs).items())[:_MAX_HEADLINE_MEANS]
    # The headline numbers go to `metrics.json`.
    findings.headline["posterior_mean"] = {
        display_name(key): marginal.mean for key, marginal in marginals
    }
    findings.chapters.append(
        Chapter(
            "posterior", "What do the observations say about the inputs?", _blocks(runs, described)
        )
    )
    return findings


def _warnings(runs: list[InferenceRun]) -> Iterator[tuple[InferenceRun, str]]:
    """Yield each warning with its run. Those about the discretization error come first."""
    for run in runs:
        if text := sensor_verdict.warning(run):
            yield run, text
    for run in runs:
        if text := run.notes.get(sensor_verdict.NEAR_MISS_NOTE):
            yield run, text
        for text in posterior_warnings(run.result):
            yield run, text
    for run in runs:
        if _switching_quantities(run):
            yield run, _unvisited_branch_warning(run)


def _blocks(runs: list[InferenceRun], described: list[InferenceRun]) -> list[Block]:
    """Return the chapter's figures, tables and paragraphs, in order."""
    inputs = [row for run in runs for row in _marginal_rows(run, "input", run.result.inputs)]
    quantities = [
        row for run in runs for row in _marginal_rows(run, "quantity", run.result.quantities)
    ]
    methods = [row for run in runs for row in _comparison_rows(run)]
    drawn = best_run(runs)  # the figures show this case
    fields = (
        "The posterior mean and standard deviation of the solution, and of each input that varies "
        "in space. The most probable input is the posterior's mode."
    )
    shapes: list[Block] = []
    if has_morph(drawn):
        fields += (
            " The statistics are those of each point of the material, which moves with the shape. "
            "They are drawn on the body that the posterior mean of the inputs gives."
        )
        caption = drawn.label_sentence("The inferred shape, at the posterior mean of the inputs.")
        shapes.append(Picture("posterior_shapes", caption, figures.draw_shapes))
    marginals = (
        "The posterior distributions of single values. Brackets number an input's blocks, regions "
        "or points, of which a few are shown."
    )
    if drawn.result.plain or drawn.result.corrected:
        marginals += (
            " Outlines use the network in place of finite elements, alone (plain) or with one "
            "Newton step on the PDE (corrected)."
        )
    if sensor_verdict.is_synthetic(drawn):
        marginals += " The truth is the sample of the prior from which the data were simulated."
    fit = (
        "The posterior mean of each prediction against its observation, and their difference in "
        "units of the noise. These means fit more closely than single posterior samples do. The "
        "grey band, and any error bars that are longer than a dot, span ±2 standard deviations."
    )
    traces = (
        "Each Markov chain's misfit (negative log-likelihood), and the values that it explores "
        "most slowly. Converged chains cannot be told apart."
    )
    blocks: list[Block] = [
        _marginal_table("posterior", "Posterior of the inputs", "input", inputs),
        _marginal_table(
            "tables/posterior_quantities", "Posterior of the quantities", "quantity", quantities
        ),
        *shapes,
        Picture("posterior_fields", drawn.label_sentence(fields), figures.draw_fields),
        Picture("posterior_marginals", drawn.label_sentence(marginals), figures.draw_marginals),
        Picture("posterior_fit", drawn.label_sentence(fit), figures.draw_fit),
        Picture("posterior_traces", drawn.label_sentence(traces), figures.draw_traces),
        Table(
            "tables/posteriors",
            "Approximations of the posterior",
            _COMPARISON_CAPTION + (_NETWORK_CAPTION if any(run.training for run in runs) else ""),
            methods,
            digits=3,
            headings=_COMPARISON_HEADINGS,
            shown=("number", *_COMPARISON_HEADINGS),
        ),
    ]
    for run in described:
        blocks += map(run.label_sentence, [_comparison_paragraph(run.result), _cost_paragraph(run)])
    return blocks


def _marginal_table(name: str, title: str, subject: str, rows: list[Row]) -> Table:
    return Table(
        name,
        title,
        _MARGINALS_CAPTION.format(subject) + caution_legend(rows, _CAUTION_MEANINGS),
        rows,
        # posterior.csv is written even if no input has few enough values to be listed.
        first_columns=("input", *_STATISTICS) if subject == "input" else (),
        digits=_digits_to_resolve(rows),
        headings=_MARGINAL_HEADINGS,
        shown=("number", subject, *_STATISTICS, "caution"),
    )


def _digits_to_resolve(rows: list[Row]) -> int:
    """Return the digits that show each mean to a tenth of its spread, as for 300.512 ± 0.02."""
    return max([4, *(verdict.digits_of_mean(row["mean"], row["std"]) for row in rows)])


def _marginal_rows(run: InferenceRun, label: str, marginals: dict[str, Marginal]) -> Iterator[Row]:
    """Yield a table's rows, with each marginal's name in the column `label`."""
    for key in in_order(marginals):
        statistics = {name: getattr(marginals[key], name) for name in _STATISTICS}
        yield {
            label: display_name(key),
            **statistics,
            **run.identifying_columns,  # the run's number and name, if there are several runs
            "caution": _caution(run, key),
        }


def _caution(run: InferenceRun, key: str) -> str | None:
    """Return the most serious reason to distrust the marginal `key`, for the `caution` column."""
    if not run.result.exact.converged:
        return "not converged"
    accuracy = AccuracyResult.from_metrics(run.metrics)
    if accuracy and key in accuracy.singular:  # a quantity that grows without bound on refinement
        return "singular"
    if sensor_verdict.warning(run):
        return "discretization"
    if key in _switching_quantities(run) or posterior_warnings(run.result):
        return "warning"
    return None


def _methods(result: InferenceResult) -> dict[str, MethodResult]:
    """Return the results of the methods that were run, by name."""
    return {name: method for name in _METHOD_TITLES if (method := getattr(result, name))}


def _comparison_rows(run: InferenceRun) -> Iterator[Row]:
    for name, method in _methods(run.result).items():
        row = {"number": run.number, "method": _METHOD_TITLES[name]} | method.as_row()
        del row["r_hat"], row["converged"]  # "converged" returns as a word, in the last column
        converged = {False: "no", True: "yes", None: None}[method.converged]
        yield row | {"seconds": run.result.seconds[name], "converged": converged}


def _cost_paragraph(run: InferenceRun) -> str:
    exact, sampling = run.result.exact, run.result.sampling
    cost = f"{exact.solves:,} solves and {duration(run.result.seconds['exact'])} on one core"
    has_corrector = has_reduced_corrector(run)
    trained = "the network and its reduced corrector" if has_corrector else "the network"
    training = (
        f"Training {trained} took another {run.training_sample_count:,} solves and "
        f"{duration(run.preparation_seconds)}."
    )
    if not sampling.delayed:  # the sampler was not delayed acceptance of the network's proposals
        return f"Hamiltonian Monte Carlo with the finite element model's gradients took {cost}."
    accepted = f"The finite element model accepted {sampling.acceptance:.0%} of the"
    if count := sampling.screened_proposals:
        return (
            f"Sampling took {cost}. {training} The reduced corrector screened {count} of the "
            f"network's proposals for each draw. {accepted} draws."
        )
    return f"Sampling took {cost}. {training} {accepted} network's proposals."


def _switching_quantities(run: InferenceRun) -> list[str]:
    note = run.notes.get(SWITCHING_NOTE)
    return note.split(", ") if note else []


def _unvisited_branch_warning(run: InferenceRun) -> str:
    names = _switching_quantities(run)
    # The rule of three: an event that n independent draws miss has a probability below 3 / n, with
    # 95% confidence.
    probability = min(1, 3 / max(run.result.exact.ess, 1))
    message = (
        f"the formula of {listed(names)} has branches (where, min, max or sign). The chains may "
        f"never have taken a branch whose probability is below {probability:.2g}, and the means "
        "and their standard errors do not include such a branch. To see rarer branches, raise "
        "inference.effective_samples."
    )
    if constant := [name for name in names if run.result.quantities[name].std == 0]:
        message += f" No draw has changed {', '.join(constant)}."
    return message


def _comparison_paragraph(result: InferenceResult) -> str:
    errors = []
    for name, method in _methods(result).items():
        if method.mean_error is not None:
            caveat = " (not converged)" if method.converged is False else ""
            errors.append(f"{method.mean_error:.2g} for the {_METHOD_TITLES[name]}{caveat}")
    sampling_error = (result.corrected or result.exact).sampling_error
    return (
        "In standard deviations of the finite element posterior, the error of the mean is "
        f"{listed(errors)}. Monte Carlo noise alone accounts for about {sampling_error:.1g}."
    )
