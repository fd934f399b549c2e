"""A study's figures, by name. matplotlib loads only when one is drawn."""

from pathlib import Path

from reprolab.base.files import replacing
from reprolab.study.models import layout_for
from reprolab.study.plan import Plan, largest
from reprolab.study.record import RunRecord

CAPTIONS = {
    "domain": "The mesh, and what is prescribed on its boundaries.",
    "sample": "One sample: its inputs and its solution. A vector shows its length.",
    "sources": "Mean errors of the best network, beside those that no network can remove.",
    "accuracy": (
        "Mean test error of each network, plain and corrected, beside the controls. Bars are 95% "
        "intervals."
    ),
    "samples": "Three training samples and their solutions.",
    "singular_values": (
        "Normalized singular values of the centred training samples, with the first index below "
        "0.1 and 0.01."
    ),
    "losses": "Mean validation error during training.",
    "fields_fewest_samples": "The first test sample, for the networks with the fewest samples.",
    "fields_most_samples": "The first test sample, for the networks with the most samples.",
    "minimizer": "The minimizer found with true solves, and its state.",
    "minimizer_history": "The optimization with true solves.",
    "minimizers": "Minimizers from plain and corrected networks, with their errors.",
    "minimizer_errors": "Errors of the minimizers and of their states.",
    "propagation_histograms": "Each quantity's distribution, beside the network's own.",
    "propagation_fields": "The state's mean and standard deviation. A vector shows its length.",
    "posterior_fields": "The posterior's fields. White dots mark the observations.",
    "posterior_marginals": "Marginal distributions. A field is shown at a few of its values.",
    "posterior_traces": (
        "Each chain's misfit, and the values that mix worst. Converged chains cannot be told apart."
    ),
    "posterior_fit": (
        "Predicted against observed values. Bars and the band are two standard deviations."
    ),
    "convergence": "Corrected against guess error. Theorem 1 of the paper predicts a slope of 2.",
    "estimates": (
        "Estimated over true error for every prediction. The dashed lines mark a factor 1.5."
    ),
    "costs": (
        "Accuracy against the cost of a query, and against the offline cost (solves, bases, "
        "Jacobians and training)."
    ),
}


def figure_names(plans: list[Plan]) -> list[str]:
    names = [
        name
        for name in CAPTIONS
        if not name.startswith("minimizer") or any(plan.designs for plan in plans)
        if not name.startswith("propagation") or any(plan.propagation for plan in plans)
        if not name.startswith("posterior") or any(plan.inference for plan in plans)
    ]
    shown = largest(plans)
    if layout_for(shown.spec, shown.mesh).mesh.dimension != 2:
        names.remove("domain")
    if any(plan.audit for plan in plans):  # stored solutions are not what estimates are about
        names = [name for name in names if name not in ("convergence", "estimates")]
    if len({plan.spec.data.samples for plan in plans}) == 1:
        names.remove("fields_fewest_samples")
    return names + [f"networks/{plan.number:02}" for plan in plans]


def draw(name: str, plans: list[Plan], runs: list[RunRecord], path: Path) -> None:
    from reprolab.report.figures import (
        designs,
        domain,
        errors,
        fields,
        posteriors,
        statistics,
        style,
    )

    with style.applied():
        if name.startswith("networks/"):
            figure = fields.one_network(plans[int(name.removeprefix("networks/")) - 1])
        else:
            function = next(
                getattr(module, name)
                for module in (fields, errors, designs, statistics, posteriors, domain)
                if hasattr(module, name)
            )
            figure = function(plans, runs)
        for axes in figure.axes:  # errors that are all zero leave a logarithmic axis no range
            if axes.get_xscale() == "log" and min(axes.get_xlim()) <= 0:
                axes.set_xlim(1e-16, 1)
            if axes.get_yscale() == "log" and min(axes.get_ylim()) <= 0:
                axes.set_ylim(1e-16, 1)
        style.label_logarithmic_axes(figure)
        with replacing(path) as scratch:
            figure.savefig(scratch, metadata={"Software": None})
