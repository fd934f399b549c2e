"""One linear problem in other units, or 300 K warmer, gets the same answer to every question."""

import re
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import write_spec

from reprolab.pipeline.phases import phases_until, run_phases
from reprolab.pipeline.recording import make_record
from reprolab.pipeline.workers import Workers
from reprolab.questions import findings_of
from reprolab.study.loading import load_study
from reprolab.study.record import runs_of

pytestmark = pytest.mark.filterwarnings("ignore::reprolab.errors.ReprolabWarning")


@dataclass(frozen=True)
class Units:
    metre: float = 1  # in the unit of length
    kelvin: float = 1  # in the unit of the state
    offset: float = 0

    def state(self, rise):
        return self.offset + self.kelvin * rise


SI, WARMER, SMALLER = Units(), Units(offset=300), Units(metre=1e3, kelvin=1e3)
RANDOM = np.random.default_rng(30)
LENGTH, CONDUCTIVITY = RANDOM.uniform(1e-3, 5e-3), RANDOM.uniform(5, 20)
RISE, PROBE = RANDOM.uniform(0.05, 0.2), RANDOM.uniform(0.3, 0.45)  # in kelvin; of the length


def rod(units):
    """It is heated within, and held at both ends. Its middle warms by about RISE."""
    length, conductivity = units.metre * LENGTH, CONDUCTIVITY / units.metre / units.kelvin
    source = 8 * RISE * units.kelvin * conductivity / length**2
    return {
        "geometry": {"kind": "grid", "size": [length], "cells": [4]},
        "inputs": {
            "k": {"kind": "uniform", "low": 0.8, "high": 1.2},
            "q": {"kind": "normal", "mean": 1, "std": 0.2},
        },
        "problem": {
            "diffusivity": f"{conductivity}*k",
            "source": f"{source}*q*exp(x/{length} - 0.5)",
            "dirichlet": {"everywhere": units.offset},
        },
        "network": {"kind": "none"},
        "evaluation": {
            "quantities": {
                "probe": {"kind": "point", "at": [PROBE * length]},
                "average": {"integrand": f"u/{length}"},
            }
        },
    }


def refining(units, **aim):
    spec = rod(units)
    return spec | {"geometry": spec["geometry"] | {"refine": {"error": 1e-2, **aim}}}


def with_network(units):
    return rod(units) | {"data": {"samples": 32}, "network": {"kind": "linear", "output_rank": 1}}


def statistics(units, base=rod):
    asked = {"quantiles": [0.9], "exceedance": {"probe": units.state(RISE)}, "sensitivity": 0.1}
    return base(units) | {"propagation": asked | {"max_solves": 4000, "max_predictions": 4000}}


def small_probability(units):
    asked = {"exceedance": {"probe": units.state(1.8 * RISE)}, "probability_error": 0.2}
    return rod(units) | {"propagation": asked}


def posterior(units, folder):
    """Of one input. With several, round-off turns the chains' axes, which acts as another seed."""
    rows = (f"{at * LENGTH * units.metre},{units.state(rise * RISE)}" for at, rise in MEASURED)
    write_spec(folder / "sensors.csv", "\n".join(["x,u", *rows]))
    asked = {"observations": "sensors.csv", "noise": 0.05 * RISE * units.kelvin, "chains": 4}
    spec = rod(units)
    spec["problem"]["diffusivity"] = spec["problem"]["diffusivity"].removesuffix("*k")
    del spec["inputs"]["k"]
    return spec | {"inference": asked | {"effective_samples": 100, "max_solves": 3000}}


def optimum(units, limited="probe"):
    """The strongest heating that keeps the probe below a limit."""
    spec = rod(units)
    inputs = {"q": {"kind": "design", "low": 0.1, "high": 3}}
    inputs["k"] = spec["inputs"]["k"] if "(" in limited else inputs["q"] | {"low": 0.8, "high": 1.2}
    goal = {"minimize": "-q", "subject_to": [f"{limited} <= {units.state(RISE)}"]}
    return spec | {"inputs": inputs, "design": goal}


def in_time(units):
    spec = refining(units)
    capacity = CONDUCTIVITY / LENGTH**2 / units.metre**3 / units.kelvin
    time = {"end": 0.1, "steps": 40, "saved": 2, "initial": units.offset}
    problem = spec["problem"] | {"capacity": capacity}
    return spec | {"problem": problem, "time": time, "propagation": {"relative_error": 1e-2}}


MEASURED = [(0.125, 0.38), (0.6, 1.0)]  # the first lies where the mesh is far off
QUESTIONS = {
    "refinement": lambda units, _: refining(units),
    "refinement for a quantity": lambda units, _: refining(units, quantity="probe"),
    "accuracy": lambda units, _: with_network(units),
    "statistics": lambda units, _: statistics(units),
    "statistics with a network": lambda units, _: statistics(units, with_network),
    "small probability": lambda units, _: small_probability(units),
    "posterior": posterior,
    "optimum": lambda units, _: optimum(units),
    "optimum under uncertainty": lambda units, _: optimum(units, "cvar(probe, 0.9)"),
    "statistics in time": lambda units, _: in_time(units),
}
ANSWER_TABLES = ("propagation", "sensitivity", "posterior", "design")
LEVELS = {"value", "low", "high", "total_low", "total_high", "limit"}


def answered(question, units, folder):
    """The mesh in metres, the warnings without their numbers, and the answers in kelvin from 0."""
    study = load_study(write_spec(folder / "rod.yaml", QUESTIONS[question](units, folder)))
    job = run_phases(study, folder / "results", phases_until("infer"), Workers(1))
    found = findings_of(runs_of(make_record(study, job.plans, job.root)))
    mesh = np.sort(job.plans[0].mesh.arrays()["points"][:, 0]) / units.metre
    warnings = [re.sub(r"-?\d[\d,.]*(e[-+]\d+)?", "#", text) for text in found.warnings]
    cells = {
        (table.name, number, column): in_si(row, column, units)
        for table in found.tables
        if table.name in ANSWER_TABLES
        for number, row in enumerate(table.rows)
        for column in row.keys() - {"statistic", "name", "multiplier"}
        if row[column] is not None
    }
    return mesh, warnings, cells


def in_si(row, column, units):
    value, statistic = row[column], row.get("statistic", "")
    is_a_state = statistic[:1] in ("m", "s", "q") or "probe" in row.get("name", "")
    if column not in LEVELS or not is_a_state:
        return value
    return (value - (0 if statistic == "std" else units.offset)) / units.kelvin


@pytest.mark.slow
@pytest.mark.parametrize("question", QUESTIONS)
def test_the_mesh_the_intervals_and_the_warnings_are_the_same(question, tmp_path):
    mesh, warnings, cells = answered(question, SI, tmp_path / "si")
    assert cells or warnings or len(mesh) > 5  # there is something to compare
    words = {key: cells.pop(key) for key in list(cells) if isinstance(cells[key], str)}
    for name, units in {"warmer": WARMER, "smaller": SMALLER}.items():
        found = answered(question, units, tmp_path / name)
        assert found[0] == pytest.approx(mesh, rel=1e-9), name
        assert found[1] == warnings, name
        assert {key: found[2].pop(key, None) for key in words} == words, name
        assert found[2] == pytest.approx(cells, rel=1e-4, abs=1e-8), name
