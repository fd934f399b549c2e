"""Say what the metrics of a study mean, and which few of them matter most.

A metric is a named number of one case, as MLflow and `record.json` hold it. Each question, which is
an analysis such as accuracy or inference, has a `Glossary` of its metrics. MLflow's descriptions
and columns, and the manual's list of metrics, are made from these. The glossary of a network's
training is here, since training belongs to no question.

In a pattern, a word in angle brackets stands for any text, as in `quantity/<quantity>/true`.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

from reprolab.study.records.results import Metrics

PERCENT = "%"
FLAG = "1 or 0"
COUNT = "count"
RATIO = "ratio"
SECONDS = "s on one core"
QUANTITY_UNIT = "the quantity's"  # reprolab converts no units, so they are those of the spec

_PLACEHOLDER = re.compile(r"<(\w+)>")
# Of the metrics that match one headline's pattern. A choice that keeps a table about a page wide.
_MAX_MATCHES_PER_HEADLINE = 4


@dataclass(frozen=True)
class Meaning:
    """The meaning of one metric, or of a few that differ only as its text says."""

    names: str  # patterns, separated by spaces
    unit: str
    text: str  # one or two whole sentences, or a phrase that ends with a full stop

    def patterns_of(self, metrics: list[str]) -> list[str]:
        """Return those of its patterns that match any of these names."""
        return [
            pattern
            for pattern in self.names.split()
            if any(_regex(pattern).fullmatch(name) for name in metrics)
        ]


@dataclass(frozen=True)
class Headline:
    """A metric that answers a question, and so is shown first and gets a column in MLflow."""

    pattern: str
    label: str  # a few words, in which `{quantity}` is the text that `<quantity>` matched
    applies: Callable[[Metrics], bool] = lambda _: True  # to a case with these metrics


@dataclass(frozen=True)
class Glossary:
    """The metrics of one question, the more important ones first."""

    title: str  # the question in general words, such as "How accurate are the results?"
    meanings: tuple[Meaning, ...] = ()
    headlines: tuple[Headline, ...] = ()

    def meaning_of(self, name: str) -> Meaning | None:
        """Return the first meaning that has a pattern for this metric, if any."""
        return next((meaning for meaning in self.meanings if meaning.patterns_of([name])), None)

    def headlines_of(self, metrics: Metrics) -> Iterator[tuple[str, str]]:
        """Yield the name and the label of each headline metric that a case has."""
        for headline in self.headlines:
            found = filter(None, map(_regex(headline.pattern).fullmatch, sorted(metrics)))
            matches = list(found)[:_MAX_MATCHES_PER_HEADLINE]
            if matches and headline.applies(metrics):
                for match in matches:
                    yield match.string, headline.label.format(**match.groupdict())


@cache
def _regex(pattern: str) -> re.Pattern[str]:
    return re.compile(_PLACEHOLDER.sub(r"(?P<\1>.+)", re.escape(pattern)), re.DOTALL)


TRAINING_GLOSSARY = Glossary(
    "How did the training go?",
    (
        Meaning(
            "validation_mean",
            PERCENT,
            "Mean relative error on the validation samples. It chooses the best network.",
        ),
        Meaning(
            "loss_training loss_validation",
            PERCENT,
            "Curves of the relative error on the training and validation samples, by optimizer "
            "step. The best weights are kept, which need not be the last.",
        ),
        Meaning(
            "term_h1 term_residual term_corrected term_user",
            "the loss's",
            "Curves of the further terms of the training loss, each times its weight.",
        ),
        Meaning("callback/<name>", "yours", "A curve that one of your callbacks logged."),
        Meaning("parameters", COUNT, "Stored weights of the network."),
        Meaning(
            "cost_data_s cost_bases_s cost_jacobians_s cost_training_s cost_offline_s",
            "CPU s",
            "Time for the training solves, the bases, the Jacobians, the training (wall time on a "
            "GPU), and their sum with `cost_reduced_s`.",
        ),
        Meaning(
            "cost_reduced_s cost_reduced_without_network_s",
            "CPU s",
            "Time to train the reduced corrector, and the part of it that its control needs too.",
        ),
        Meaning(
            "audit_median audit_max",
            PERCENT,
            "Relative distance of your stored solutions from reprolab's own.",
        ),
        Meaning("audit_samples", COUNT, "Stored solutions that were compared."),
        Meaning(
            "input_singular_value_20 output_singular_value_20",
            RATIO,
            "The 20th singular value of the training inputs or solutions, over the first.",
        ),
        Meaning(
            "training_solution_norm",
            "the state's",
            "Mean Euclidean norm of the training solutions.",
        ),
    ),
)
