"""The tables of errors, estimates and costs."""

import math
from collections.abc import Callable
from statistics import fmean, stdev

from reprolab.questions.accuracy.result import (
    Accuracy,
    DiscretizationErrors,
    Errors,
    ErrorSummary,
    MeshErrors,
    NetworkErrors,
    QueryCosts,
)
from reprolab.report.findings import Row, Table
from reprolab.study.published import CITATION, SIZES, published_row
from reprolab.study.runs import Answer, Run

type Networks = list[Answer[NetworkErrors]]

# The paper's own measures, some of which are of designs.
HEADLINE = ("nn_mean", "corrected_mean", "design_nn", "design_corrected")
_COMPARED = (*HEADLINE, "state_nn", "state_corrected")
_ERRORS = ("nn_min", "nn_max", "nn_mean", "corrected_min", "corrected_max", "corrected_mean")
_INTERVALS = ("nn_mean_low", "nn_mean_high", "corrected_mean_low", "corrected_mean_high")
_CONTROLS = ("zero_corrected_mean", "mean_guess_mean", "mean_corrected_mean")
_MEANS = ("nn_mean", "corrected_mean")
_SUMMARY = ("nn_mean", "nn_max", "corrected_mean", "corrected_max")
_VARIATION = (
    " Errors are relative to the norm of the state, or, where a column says so, to its variation: "
    "the norm of the state less its mean."
)
_ACCURACY = (
    "Relative errors in percent, with 95% bootstrap intervals of their means. The controls use no "
    "network: the best field in the output basis, zero corrected, and the training mean."
) + _VARIATION


def headline(networks: Networks) -> Table:
    rows = []
    for run in networks:
        values, paper = {}, published_row(run.published, run.params)
        for name in HEADLINE:
            values[name], values[f"paper_{name}"] = run.metrics.get(name), paper.get(name)
        values["mean_corrected_mean"] = run.result.test.controls.mean_corrected_mean
        values |= _of_variation(run.result.test.of_variation, *_MEANS)
        rows.append(_described(run, values))
    return Table("tables/headline", "Mean errors", f"In percent.{_VARIATION}", rows)


def accuracy(networks: Networks) -> list[Table]:
    def row(run: Run, errors: Errors) -> Row:
        own = _picked(errors, *_ERRORS, "test_samples", *_INTERVALS, "floor_mean")
        own |= _picked(errors.controls, *_CONTROLS)
        return _described(run, own | _of_variation(errors.of_variation, *_SUMMARY))

    test = [row(run, run.result.test) for run in networks]
    shifted = [row(run, run.result.shifted) for run in networks if run.result.shifted]
    return [
        Table("accuracy", "Accuracy", _ACCURACY, test, ("number", *SIZES, *_ERRORS)),
        Table("tables/out_of_distribution", "Accuracy out of distribution", _ACCURACY, shifted),
    ]


def sources(answers: list[Answer[Accuracy]]) -> Table:
    """Each kind of error side by side, where there is more than the network's."""
    rows = []
    for run in answers:
        mesh, network, audit = run.result.mesh, run.result.network, run.audit
        row = _picked(network.test, "nn_mean", "corrected_mean") if network else {}
        row |= _discretization(mesh)
        row |= {"audit_median": audit.median, "audit_max": audit.max} if audit else {}
        row |= _of_variation(network.test.of_variation, *_MEANS) if network else {}
        row |= _discretization(mesh.of_variation, "_of_variation") if mesh else {}
        if mesh or audit:
            rows.append(run.numbered(row))
    caption = (
        "Relative errors in percent. The mesh's own is the estimated L2 distance of the finite "
        "element solution from the exact one. "
        "An audit gives that of stored solutions from the finite element ones."
    )
    return Table("tables/sources", "Sources of error", caption + _VARIATION, rows)


def states(answers: list[Answer[Accuracy]]) -> Table:
    def of_network(errors: Errors) -> dict[str, Row]:
        return {
            name: _picked(state, *_SUMMARY) | _of_variation(state.of_variation, *_SUMMARY)
            for name, state in errors.states.items()
        }

    def of_mesh(mesh: MeshErrors) -> dict[str, Row]:
        of_variation = mesh.of_variation.states if mesh.of_variation else {}
        return {
            name: {"mesh_error_mean": error, "mesh_error_mean_of_variation": of_variation.get(name)}
            for name, error in mesh.states.items()
        }

    rows = _by_name(
        answers,
        "state",
        of_network,
        of_mesh,
    )
    caption = "Relative errors in percent. Other tables give each sample's worst state."
    return Table("tables/states", "Errors by state", caption + _VARIATION, rows)


def quantities(answers: list[Answer[Accuracy]]) -> Table:
    rows = _by_name(
        answers,
        "quantity",
        lambda errors: {name: quantity.row() for name, quantity in errors.quantities.items()},
        lambda mesh: {
            name: _known(_picked(shift, "true", "mesh_error", "time_error"))
            for name, shift in mesh.quantities.items()
        },
    )
    caption = (
        "Means over the samples, in each quantity's own units. The mesh's error is the next higher "
        "degree's value less ours."
    )
    return Table("tables/quantities", "Quantities of interest", caption, rows)


def estimates(networks: Networks) -> Table:
    rows = [
        run.numbered({"set": name} | errors.estimates.row())
        for run in networks
        for name, errors in run.result.sets.items()
    ]
    caption = (
        "Estimates and bounds over the true errors, and the percentage of samples for which that "
        "ratio is within a factor 1.5. Errors are in percent, and those at round-off are left out."
    )
    return Table("tables/estimates", "Error estimates", caption, _test_set_first(rows))


def costs(networks: Networks) -> Table:
    rows = []
    for run in networks:
        times = {name: at for name, at in run.result.costs.row().items() if name.endswith("_ms")}
        offline = run.training.costs.row() if run.training else {}
        rows.append(_described(run, times | offline | _break_even_counts(run.result.costs)))
    caption = (
        "CPU times for each sample of a batch that fills the vector lanes. Queries break even once "
        "they have repaid the preparation. That count is unclear where the timings leave its 95% "
        "interval wider than a factor of three. A step that does not halve the error never repays."
    )
    return Table("tables/costs", "Costs", caption, rows)


def seeds(networks: Networks) -> Table:
    groups: dict[str, tuple[Row, Networks]] = {}
    for run in networks:
        others = {key: value for key, value in run.labels.items() if not key.endswith(".seed")}
        groups.setdefault(repr(others), (others, []))[1].append(run)
    rows = []
    for labels, runs in groups.values():
        row = labels | {"seeds": len(runs)}
        for name in HEADLINE:
            values = [run.metrics[name] for run in runs if name in run.metrics]
            if len(values) > 1 and all(map(math.isfinite, values)):
                row[name], row[f"{name}_std"] = fmean(values), stdev(values)
        if len(runs) > 1:
            rows.append(row | {"runs": "; ".join(run.name for run in runs)})
    caption = "Mean and standard deviation of each error in percent, across the sweep's seeds."
    return Table("tables/seeds", "Across seeds", caption, rows)


def against_paper(networks: Networks) -> Table:
    rows = []
    for run in networks:
        values, paper = {}, published_row(run.published, run.params)
        for name in _COMPARED:
            if name in run.metrics and name in paper:
                values[f"ours_{name}"], values[f"paper_{name}"] = run.metrics[name], paper[name]
                values[f"ratio_{name}"] = run.metrics[name] / paper[name]
        if values:
            rows.append(_described(run, values))
    caption = (
        f"Errors in percent; ratio is ours over the paper's. Its means ({CITATION}) are over "
        "20 samples, ours over each network's test set."
    )
    return Table("tables/published", "Ours against the paper", caption, rows)


def sizes(run: Run) -> dict[str, int | None]:
    return {name: int(run.params[at]) if at in run.params else None for name, at in SIZES.items()}


def _described(run: Run, values: Row) -> Row:
    labels = {key: value for key, value in run.labels.items() if key not in SIZES.values()}
    return run.numbered(labels | sizes(run) | values)


def _of_variation(errors: ErrorSummary | None, *names: str) -> Row:
    return {f"{name}_of_variation": getattr(errors, name) for name in names} if errors else {}


def _discretization(errors: DiscretizationErrors | None, suffix: str = "") -> Row:
    if errors is None:
        return {}
    row: Row = {"mesh_error_mean": errors.mean, "mesh_error_max": errors.max}
    row |= {"space_error_mean": errors.in_space, "time_error_mean": errors.in_time}
    return {name + suffix: value for name, value in _known(row).items()}


def _break_even_counts(costs: QueryCosts) -> Row:
    counts = {name: at for name, at in _known(costs.row()).items() if name.startswith("break_even")}
    row: Row = {name: int(at) if math.isfinite(at) else "never" for name, at in counts.items()}
    for name, count in counts.items():
        if math.isinf(count) and math.isfinite(counts.get(f"{name}_low", math.inf)):
            row[name] = "unclear"
    return row


def _known(row: Row) -> Row:
    return {name: value for name, value in row.items() if value is not None}


def _picked(result: object, *names: str) -> Row:
    return {name: getattr(result, name) for name in names}


def _by_name(
    answers: list[Answer[Accuracy]],
    what: str,
    of_network: Callable[[Errors], dict[str, Row]],
    of_mesh: Callable[[MeshErrors], dict[str, Row]],
) -> list[Row]:
    """A row for each run, set and name. The mesh's error is known on the test set."""
    rows = []
    for run in answers:
        mesh, network = run.result.mesh, run.result.network
        sets = (
            {label: of_network(errors) for label, errors in network.sets.items()} if network else {}
        )
        for name, values in of_mesh(mesh).items() if mesh else ():
            sets.setdefault("test" if network else "mesh error", {}).setdefault(name, {}).update(
                values
            )
        rows += [
            run.numbered({what: name, "set": label} | values)
            for label, named in sets.items()
            for name, values in named.items()
        ]
    return _test_set_first(rows)


def _test_set_first(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: row["set"] != "test")
