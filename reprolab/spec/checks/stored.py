"""Checks a spec (a study's YAML file) whose samples come from the user's file in `data.path`.

Each check yields faults: a location in the spec, and a message. The arguments of those in `CHECKS`
are filled by name with the spec's sections, and a check is skipped if its section is absent.
"""

import json
from collections.abc import Callable, Iterator
from typing import Any

from reprolab.spec.parsing.document import Location
from reprolab.spec.parsing.validation import SpecFault
from reprolab.spec.question_sections import discover_questions
from reprolab.spec.sections.inputs import Input
from reprolab.spec.sections.network import Data, Network


def check_without_distributions(sections: dict[str, Any]) -> Iterator[SpecFault]:
    """Refuse the settings that need the inputs' distributions, if the spec has only samples.

    The section `prior` gives the distribution of a single input field, and `inputs` those of
    several named inputs. The `network` section describes the neural network that is trained.
    """
    if sections["prior"] is not None or sections["inputs"] is not None or not sections["data"].path:
        return
    # A question is an optional analysis with a section of its own, such as inference.
    locations: list[Location] = [
        (question.name,)
        for question in discover_questions()
        if question.needs_prior and sections.get(question.name)
    ]
    network = sections.get("network")
    if getattr(network, "input", None) == "w":  # the random variable before its transform
        locations.append(("network", "input"))
    if getattr(network, "basis", None) == "derivative":  # an input basis made from Jacobians
        locations.append(("network", "basis"))
    if getattr(sections.get("evaluation"), "out_of_distribution", None):
        locations.append(("evaluation", "out_of_distribution"))
    for location in locations:
        yield location, "needs a prior, which stored samples do not give. Add prior or inputs"


def _check_arrays_have_a_file(data: Data) -> Iterator[SpecFault]:
    if data.arrays and data.path is None:
        yield ("data", "arrays"), "names arrays of data.path, which is missing"


def _check_placement_is_given_once(data: Data, inputs: dict[str, Input]) -> Iterator[SpecFault]:
    """Refuse `data.at` (whether the input is at nodes or in cells) beside an `inputs` section.

    The parameter `inputs` is unused, but limits this check to specs that have that section.
    """
    if data.at != "nodes":
        yield ("data", "at"), "is for a spec without inputs; give each input its own"


def _check_reduced_corrector(
    data: Data, network: Network, distributions: dict[str, Input]
) -> Iterator[SpecFault]:
    """Refuse to judge a corrector by solutions that may be another solver's, or another PDE's."""
    inputs = [name for name in data.arrays if name in distributions]
    if data.path and network.reduced_corrector and len(inputs) < len(data.arrays):
        listed = ", ".join(f"{name}: {json.dumps(data.arrays[name])}" for name in inputs)
        yield (
            ("network", "reduced_corrector"),
            f"needs this spec's finite element solutions, and {data.path.name} brings its own. To "
            f"have its inputs solved, name them alone: data.arrays: {{{listed}}}",
        )


CHECKS: tuple[Callable[..., Iterator[SpecFault]], ...] = (
    _check_arrays_have_a_file,
    _check_placement_is_given_once,
    _check_reduced_corrector,
)
