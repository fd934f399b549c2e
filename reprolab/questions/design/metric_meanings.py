"""The meanings of the metrics in `paper/result.py` and `optimum/result.py`."""

from reprolab.study.records.meanings import (
    COUNT,
    FLAG,
    PERCENT,
    RATIO,
    Glossary,
    Headline,
    Meaning,
)

_OBJECTIVE_UNIT = "the objective's"
_CONSTRAINT_UNIT = "the constraint's"

_HEADLINES = (
    Headline("design_nn", "Minimizer error, plain"),
    Headline("design_corrected", "Minimizer error, corrected"),
    Headline("compliance_true", "Least compliance", lambda metrics: "design_nn" not in metrics),
    Headline("optimum/objective/value", "Objective"),
    Headline(
        "optimum/objective/half",
        "Half-width of its 95% interval",
        lambda metrics: metrics["optimum/objective/half"] > 0,
    ),
    Headline("optimum/status", "Status of the search (0 is converged)"),
)
_OF_THE_PAPER = (
    Meaning(
        "design_nn design_corrected design_previous",
        PERCENT,
        "Minimizer error: the relative distance of the optimal design from the one found with "
        "solves (true). The optimizer used predictions (nn), corrected predictions, or one Newton "
        "step from its previous state.",
    ),
    Meaning(
        "state_nn state_corrected state_previous",
        PERCENT,
        "Relative error of the state at that minimizer.",
    ),
    Meaning(
        "compliance_true compliance_nn compliance_corrected compliance_previous compliance_uniform",
        _OBJECTIVE_UNIT,
        "Compliance, by a solve, of each minimizer and of a uniform design with the same mean.",
    ),
    Meaning(
        "iterations_true iterations_nn iterations_corrected iterations_previous",
        COUNT,
        "Iterations of each optimization.",
    ),
    Meaning(
        "converged_true converged_nn converged_corrected converged_previous",
        FLAG,
        "Whether it converged.",
    ),
    Meaning(
        "history_compliance_nn history_compliance_corrected",
        _OBJECTIVE_UNIT,
        "Curve of the compliance that the optimizer saw, by iteration.",
    ),
)
_OF_AN_OPTIMUM = (
    Meaning(
        "optimum/objective/value", _OBJECTIVE_UNIT, "Objective at the final design, by solves."
    ),
    Meaning(
        "optimum/objective/half",
        _OBJECTIVE_UNIT,
        "Half-width of the objective's 95% interval, or 0 if no input is random.",
    ),
    Meaning(
        "optimum/status",
        "code",
        "How the search ended: 0 converged, 1 out of iterations, 2 stalled, 3 infeasible, 4 out of "
        "solves.",
    ),
    Meaning(
        "optimum/constraint/<i>/value optimum/constraint/<i>/half optimum/constraint/<i>/limit",
        _CONSTRAINT_UNIT,
        "Value of constraint i (from 000), the half-width of its 95% interval, and its limit.",
    ),
    Meaning(
        "optimum/constraint/<i>/is_broken optimum/active/<i>",
        FLAG,
        "Whether the constraint is violated, and whether it is active.",
    ),
    Meaning("optimum/multiplier/<i>", "objective per constraint", "Its Lagrange multiplier."),
    Meaning(
        "optimum/variable/<input>/value optimum/variable/<input>/span",
        "the input's",
        "Final value of a design input, and the size against which verify judges a change in it.",
    ),
    Meaning("optimum/idle/<input>", FLAG, "Whether the design input has no effect."),
    Meaning("optimum/on_bounds", RATIO, "Fraction of the variables that end on a bound."),
    Meaning(
        "optimum/mesh_shift/<i>",
        "that value's",
        "What a finer discretization adds to the objective (000), and then to each constraint's "
        "value and limit.",
    ),
    Meaning(
        "optimum/objective/scale optimum/constraint/<i>/scale",
        "that value's",
        "The size to which the search's relative tolerance refers.",
    ),
    Meaning("optimum/designs optimum/solves", COUNT, "Designs tried, and solves in the search."),
    Meaning(
        "optimum/samples optimum/fresh",
        COUNT,
        "The search's last sample size, and the fresh samples that judge the final design.",
    ),
    Meaning("optimum/is_guided", FLAG, "Whether the network proposed the last steps."),
    Meaning(
        "optimum/corrector/predictions",
        COUNT,
        "Predictions that the reduced corrector improved for the search.",
    ),
    Meaning(
        "optimum/corrector/is_used",
        FLAG,
        "Whether they stood in for the network's at the last sample size.",
    ),
    Meaning(
        "optimum/is_sparse",
        FLAG,
        "Whether so few samples dominate a statistic that its interval is unreliable.",
    ),
    Meaning(
        "optimum/failures/fresh optimum/failures/search",
        COUNT,
        "Samples with no solution, at the final design and during the search.",
    ),
    Meaning("optimum/failures/is_limited", FLAG, "Whether such samples held the search back."),
    Meaning(
        "optimum/nominal/objective optimum/nominal/half optimum/nominal/constraint/<i> "
        "optimum/plain/objective optimum/plain/half optimum/plain/constraint/<i>",
        "that value's",
        "The same results for two simpler designs: the optimum with every random input at its "
        "median (nominal), and that of the network alone (plain).",
    ),
    Meaning("optimum/nominal/status optimum/plain/status", "code", "How their searches ended."),
    Meaning(
        "optimum/nominal/broken optimum/nominal/failed optimum/plain/broken optimum/plain/failed",
        COUNT,
        "Constraints that they violate, and their samples with no solution.",
    ),
    Meaning(
        "optimum/shape/gain optimum/shape/finer_gain",
        _OBJECTIVE_UNIT,
        "Fall of the objective from the initial shape to the final one, on this mesh and with "
        "higher-order elements. A constraint that is off its limit is priced at its multiplier.",
    ),
    Meaning(
        "optimum/shape/size_ratio optimum/shape/stretch_ratio",
        RATIO,
        "Least size of a cell of the final shape, relative to its unmoved size, and the most that "
        "a cell is stretched in one direction, relative to another.",
    ),
    Meaning("optimum/shape/place/<axis>", "the mesh's", "Unmoved centre of the worst cell."),
    Meaning(
        "optimum/shape/is_distorted optimum/shape/starts_infeasible",
        FLAG,
        "Whether the final shape distorts a cell badly, and whether the initial one violates a "
        "constraint.",
    ),
    Meaning(
        "optimum/shape/rejected_designs",
        COUNT,
        "Designs tried that inverted a cell or had no solution.",
    ),
    Meaning("history_objective", _OBJECTIVE_UNIT, "Curve of the objective, by design tried."),
)
GLOSSARY = Glossary("Which design is best?", _OF_THE_PAPER + _OF_AN_OPTIMUM, _HEADLINES)
