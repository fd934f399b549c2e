"""Recognize a study that repeats an example of the paper, and look up the paper's errors for it.

P. K. Jha, Residual-based error corrector operator to enhance accuracy and reliability of neural
operator surrogates of nonlinear variational boundary-value problems, Comput. Methods Appl. Mech.
Engrg. 419 (2024), doi:10.1016/j.cma.2023.116595.

The folder jha2024/ holds the paper's tables 1 to 3, with errors in percent and a row for each
network. A spec is a study's YAML settings, and its portable form is a dict of plain JSON values
with all defaults filled in.
"""

import csv
from functools import cache
from pathlib import Path
from typing import Any

from reprolab.spec.expressions.parser import parse
from reprolab.spec.model import data_set_settings, validate_stored_spec

CITATION = "Jha, CMAME 2024, doi:10.1016/j.cma.2023.116595"
NETWORKS_PER_EXAMPLE = 20  # the number of networks in each example
# The columns of the tables that tell the networks apart, and the spec's field for each.
SPEC_FIELD_BY_COLUMN = {
    "input_rank": "network.input_rank",
    "output_rank": "network.output_rank",
    "samples": "data.samples",
}

# The paper's two examples as specs. Fields that are left out, such as the network, have defaults
# that are the paper's. In the formulas, u is the solution, m is the PDE's random coefficient, and w
# is the Gaussian field of which m is a transform. `gamma`, `delta` and `robin` are the coefficients
# of the elliptic operator that defines the covariance of w: of its Laplacian, its mass term and its
# Robin boundary term.
_PRIOR = {"gamma": 0.08, "delta": 2, "robin": "1/1.42"}
_HOLES = [{"center": [0.2, 0.8], "radius": 0.1}, {"center": [0.7, 0.3], "radius": 0.2}]
_EXAMPLE_SPECS = {
    "square": {
        "geometry": {"kind": "grid", "size": [1, 1], "cells": [64, 64]},
        "problem": {
            "diffusivity": "exp(m)",
            "reaction": "u**3",
            "source": "exp(-4*(1-x)**2)*sin(4*pi*y)**2",
            "dirichlet": {"bottom": 0},
        },
        "prior": _PRIOR,
    },
    "topology": {
        "geometry": {"kind": "plate", "holes": _HOLES, "mesh_size": 0.01},
        "problem": {"reaction": "u**3", "dirichlet": {"holes": 0}, "flux": {"outer": 0.1}},
        "prior": _PRIOR | {"transform": "0.25*exp(w)"},
        "design": {"volume_tolerance": 0.005},
    },
}
# Any of these fields of the optimizer makes the training differ from the paper's.
_OTHER_TRAINING_FIELDS = (
    "jacobian_weight",
    "h1_weight",
    "residual_weight",
    "corrected_weight",
    "loss",
    "callbacks",
    "start_from",
)
_TABLES_OF_EXAMPLE = {"square": ["table1"], "topology": ["table2", "table3"]}
_TABLE_FOLDER = Path(__file__).with_name("jha2024")


def example_of(portable: dict[str, Any]) -> str | None:
    """Return the name of the example that a spec repeats with the paper's network, or None.

    The sizes of the network's input and output bases (its ranks), the seeds and the number of
    samples may differ from the paper's.
    """
    if any(map(portable["optimizer"].get, _OTHER_TRAINING_FIELDS)) or data_set_settings(portable):
        return None
    if portable["evaluation"].get("norm", "nodal") != "nodal":
        return None  # errors in another norm cannot be compared with the published ones
    sections = ["geometry", "problem", "prior", "network"]
    if portable["design"]:
        sections.append("design")
    for name, example in _EXAMPLE_SPECS.items():
        paper = validate_stored_spec(example).model_dump(mode="json")
        for field in ("input_rank", "output_rank", "seed"):
            paper["network"][field] = portable["network"].get(field)
        if all(_parsed(portable.get(section)) == _parsed(paper[section]) for section in sections):
            return name
    return None


def published_row(example: str | None, params: Any) -> dict[str, float]:
    """Return the paper's row for a network of these sizes, or an empty dict if it has none.

    `example` is the result of `example_of`. `params` maps the dotted names of a spec's fields, such
    as "data.samples" for the number of training samples, to their values.
    """
    if not example:
        return {}
    for row in published_rows(example):
        if all(
            row[column] == float(params[field]) for column, field in SPEC_FIELD_BY_COLUMN.items()
        ):
            return row
    return {}


@cache
def published_rows(example: str) -> list[dict[str, float]]:
    """Return a row for each network of the example, with the columns of all its tables.

    In the columns' names, `nn` marks an error of the network alone, and `corrected` the error after
    the paper's Newton correction.
    """
    tables = [
        csv.DictReader((_TABLE_FOLDER / f"{name}.csv").read_text().splitlines())
        for name in _TABLES_OF_EXAMPLE[example]
    ]
    return [
        {column: float(text) for row in rows_of_network for column, text in row.items()}
        for rows_of_network in zip(*tables, strict=True)
    ]


def _parsed(value: Any) -> Any:
    """Replace expressions by their syntax trees, so that "u^3" compares equal to "u ** 3"."""
    if isinstance(value, dict):
        return {key: _parsed(item) for key, item in value.items()}
    try:
        return parse(value) if isinstance(value, str) else value
    except ValueError:  # the text is no expression
        return value
