"""The meanings of the metrics in `result.py`, for MLflow's descriptions and the manual."""

from reprolab.study.records.meanings import (
    COUNT,
    FLAG,
    QUANTITY_UNIT,
    RATIO,
    SECONDS,
    Glossary,
    Headline,
    Meaning,
)

_HEADLINES = (
    Headline("propagation/<quantity>/mean/value", "Mean of {quantity}"),
    Headline("propagation/<quantity>/std/value", "Standard deviation of {quantity}"),
    Headline(
        "propagation/<quantity>/p><threshold>/value",
        "Probability that {quantity} exceeds {threshold}",
    ),
)
_MEANINGS = (
    Meaning(
        "propagation/<quantity>/mean/value propagation/<quantity>/std/value",
        QUANTITY_UNIT,
        "Estimated mean or standard deviation of the quantity, over the random inputs.",
    ),
    Meaning(
        "propagation/<quantity>/p><threshold>/value",
        "probability",
        "Probability of exceeding the threshold. MLflow allows no > in a name, so there this part "
        "is p, the threshold and a hash.",
    ),
    Meaning("propagation/<quantity>/q<level>/value", QUANTITY_UNIT, "Quantile at that level."),
    Meaning(
        "propagation/<quantity>/<statistic>/low propagation/<quantity>/<statistic>/high",
        "the statistic's",
        "Ends of the statistic's 95% interval on the study's mesh.",
    ),
    Meaning(
        "propagation/<quantity>/<statistic>/total_low "
        "propagation/<quantity>/<statistic>/total_high",
        "the statistic's",
        "Ends of the interval that includes the discretization error.",
    ),
    Meaning(
        "sensitivity/<quantity>/<input>/first/value sensitivity/<quantity>/<input>/total/value",
        RATIO,
        "First-order and total Sobol index: the input's fraction of the variance, alone and with "
        "its interactions.",
    ),
    Meaning(
        "sensitivity/<quantity>/<input>/<index>/low sensitivity/<quantity>/<input>/<index>/high",
        RATIO,
        "Ends of the index's 95% interval.",
    ),
    Meaning(
        "propagation_reached sensitivity_reached rare/<quantity>/<event>/reached",
        FLAG,
        "Whether the means, the indices or a small probability are as accurate as was asked.",
    ),
    Meaning("propagation_short_of_goal/<quantity>", FLAG, "Whether this mean misses its goal."),
    Meaning(
        "propagation_rests_on_few/<quantity>",
        FLAG,
        "Whether a few samples make up most of the variance.",
    ),
    Meaning(
        "propagation_constant/<quantity> propagation_never_varied/<quantity>",
        FLAG,
        "Whether the quantity is constant, or only gave one value in all solves.",
    ),
    Meaning(
        "propagation_scale/<quantity>",
        QUANTITY_UNIT,
        "The size to which the mean's relative error refers, if that is less than the mean.",
    ),
    Meaning(
        "network_alone/<quantity>/mean",
        QUANTITY_UNIT,
        "Mean of the network's predictions, with no solve to correct it.",
    ),
    Meaning(
        "discretization/<quantity>/of_mesh discretization/<quantity>/of_steps",
        QUANTITY_UNIT,
        "Bounds on the error that the mesh and the time step add to the mean.",
    ),
    Meaning(
        "rare/<quantity>/<event>/regions rare/<quantity>/<event>/solves",
        COUNT,
        "Separate regions of inputs that exceed the threshold, and the solves for this event.",
    ),
    Meaning(
        "rare/<quantity>/<event>/is_trusted rare/<quantity>/<event>/is_complete",
        FLAG,
        "Whether the importance weights are even enough, and whether the search ran to its end.",
    ),
    Meaning(
        "rare/<quantity>/<event>/unsolved",
        "probability",
        "Bound on the probability of inputs with no solution.",
    ),
    Meaning(
        "sensitivity_refused",
        FLAG,
        "Whether there are no indices, as leaving out failed samples makes the inputs dependent.",
    ),
    Meaning(
        "propagation_solves propagation_solves_of_means propagation_probes sensitivity_solves",
        COUNT,
        "Solves that count against the budget, and those for the means, at deliberately rare "
        "inputs, and for the Sobol indices.",
    ),
    Meaning(
        "propagation_coarser_solves propagation_finer_solves propagation_predictions",
        COUNT,
        "Solves with a coarser and with a finer discretization, and predictions by the network.",
    ),
    Meaning(
        "propagation_corrected",
        COUNT,
        "Predictions that the reduced corrector improved, to serve as a control variate.",
    ),
    Meaning(
        "propagation_plain_solves propagation_no_network_solves",
        COUNT,
        "Forecast solves for plain Monte Carlo's means, and for this study with no network.",
    ),
    Meaning(
        "propagation_failed_samples propagation_failed_attempts",
        COUNT,
        "Random samples with no solution, and all that were tried.",
    ),
    Meaning(
        "cost_propagation_s cost_plain_monte_carlo_s cost_no_network_s",
        SECONDS,
        "Time taken, and forecasts of it for plain Monte Carlo and with no network.",
    ),
)
GLOSSARY = Glossary("How do the random inputs affect the quantities?", _MEANINGS, _HEADLINES)
