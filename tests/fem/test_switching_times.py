"""Loads and quantities that switch in time, checked against energy balances and closed forms.

A *breakpoint* is a time at which an expression jumps or has a kink. reprolab finds the breakpoints,
ends a time step at each, and restarts its time scheme, BDF2, there. So a pulse must deliver its
exact energy however short it is, and whatever the steps still cannot resolve must get a warning.
Most tests heat an insulated rod, whose integral of u equals the energy delivered. The only input is
the number k, and m is an array of its values with one row per sample.
"""

import numpy as np
import pytest
from helpers import make_problem, relative

from reprolab.errors import capture_result_warnings
from reprolab.fem.refinement.coarser import CoarserModel, coarser_spec
from reprolab.fem.transient.bdf2 import Bdf2Scheme
from reprolab.spec.expressions.breakpoints import Breakpoints
from reprolab.spec.sections.time import Time

# Spec sections that make the number k the only input, in place of the default field m.
SCALAR_INPUT = {"prior": None, "inputs": {"k": {"kind": "uniform", "low": 1, "high": 2}}}
HEAT = {"heat": {"integrand": "u"}}


def rod(folder, equation, quantities=HEAT, cells=2, **time):
    """Return a problem on the unit interval. Further keywords go into its time section."""
    return make_problem(
        folder,
        **SCALAR_INPUT,
        geometry={"kind": "grid", "cells": [cells]},
        problem=equation if "kind" in equation else {"diffusivity": 1} | equation,
        time={"end": 1, "steps": 10} | time,
        evaluation={"quantities": quantities},
    )


def solve_for_quantities(problem, k=1.0):
    return problem.quantities({"k": k}, problem.solve({"k": k}))


def integrate_ode(scheme, load, decay=0.0):
    """Solve du/dt + decay u = load(t) from u = 0, and return u at every step.

    The scheme approximates du/dt by rate * (u[n] - u[n-1] - lag * (u[n-1] - u[n-2])).
    """
    u = [0.0, 0.0]
    for t, rate, lag in scheme.clock[1:, :3]:
        u.append((load(t) + rate * (u[-1] + lag * (u[-1] - u[-2]))) / (rate + decay))
    return np.array(u[1:])


@pytest.mark.parametrize("seed", range(20))
def test_a_piecewise_linear_load_is_integrated_exactly_in_any_steps(seed):
    random = np.random.default_rng(seed)
    end = 10 ** random.uniform(-9, 6)
    # Three breakpoints at random times, and two more around a very short pulse.
    random_times = random.random(3)
    pulse_times = 0.5 + np.array([0, 10 ** -random.uniform(1, 6)])
    breakpoints = end * np.sort(np.append(random_times, pulse_times))
    time = Time(end=end, steps=int(random.integers(4, 30)), saved=int(random.integers(1, 5)))
    # `split` cuts each step into that many parts.
    scheme = Bdf2Scheme.from_settings(
        time, Breakpoints.from_times(breakpoints, end), split=int(random.integers(1, 5))
    )
    starts = np.append(0, breakpoints)
    lengths = np.diff(breakpoints, prepend=0, append=end)
    start_values, slopes = random.random((2, 6)) / [lengths, lengths**2]

    def load(t):
        piece = np.searchsorted(breakpoints, t, side="right")
        return start_values[piece] + slopes[piece] * (t - starts[piece])

    exact = (start_values * lengths + slopes * lengths**2 / 2).sum()
    assert integrate_ode(scheme, load)[-1] == pytest.approx(exact, rel=2e-6)
    assert scheme.conservative_weights() @ load(scheme.clock[:, 0]) == pytest.approx(
        exact, rel=2e-6
    )


def test_a_switch_keeps_the_second_order_and_overshoots_no_more_than_bdf2():
    def scheme(split):
        return Bdf2Scheme.from_settings(
            Time(end=1, steps=10), Breakpoints.from_times([0.33], 1), split
        )

    errors = [
        integrate_ode(scheme(split), lambda t: t > 0.33, 2)[-1] - (1 - np.exp(-2 * 0.67)) / 2
        for split in (2, 4, 8)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.2)
    # The steady value is 1/decay, so this allows an overshoot of 3.1%.
    for decay in np.geomspace(1, 1e5, 50):
        assert decay * integrate_ode(scheme(1), lambda t: t > 0.33, decay).max() < 1.031


# Source terms, each with its exact integral over the rod and the time from 0 to 1.
PULSES = {
    "where(t > 0.21 and t < 0.32, 1, 0)": 0.11,
    "where(0.4 <= t <= 0.5, 1, 0) + where(0.6 < t < 0.7, 1, 0)": 0.2,
    "where(t > 0.9 and t < 1, 1, 0)": 0.1,
    "where(abs(t - 0.777) < 1e-6 and x < 0.5, 1e6, 0)": 1,
    "where(sin(40*pi*t) > 0.5, 1, 0)": 1 / 3,
    "(sign(t - 0.123) + 1)*t": 1 - 0.123**2,
    "max(0, 1 - abs(t - 0.55)/0.01)": 0.01,
    "min(t/0.37, 1)": 1 - 0.37 / 2,
}


@pytest.mark.parametrize("steps", [1, 10, 37])
def test_pulses_deliver_their_exact_energy(tmp_path, steps):
    # Each pulse gets another energy of order one, so that their errors do not cancel.
    weights = np.sqrt(np.arange(2, 2 + len(PULSES))) / list(PULSES.values())
    source = " + ".join(f"{weight}*({text})" for weight, text in zip(weights, PULSES, strict=True))
    with capture_result_warnings() as warnings:
        problem = rod(tmp_path, {"source": f"k*({source})"}, steps=steps, initial=300)
    exact = weights @ list(PULSES.values())
    model = problem._model
    m = np.array([[1.5]])
    values, gradients = model.evaluate_with_gradients(m, [0])
    assert not warnings
    assert values - 300 == pytest.approx(1.5 * exact, rel=1e-7)
    assert gradients == pytest.approx(exact, rel=1e-7)
    # The energy must also be exact with halved steps, and in the low-fidelity model.
    assert model.quantities_in_split_steps(m, 2) - 300 == pytest.approx(1.5 * exact, rel=1e-7)
    if steps == 37:
        coarser = CoarserModel(model, coarser_spec(model.spec))
        assert coarser.evaluate(m) - 300 == pytest.approx(1.5 * exact, rel=1e-7)


@pytest.mark.slow
def test_switching_coefficients_and_dirichlet_values_conserve_heat_and_have_derivatives(tmp_path):
    equation = {
        "diffusivity": "where(t < 0.27, k, 0.1)*(1 + u^2)",
        "dirichlet": {"left": "where(0.13 < t < 0.5, k, 0)"},
    }
    quantities = HEAT | {
        "entered": {"kind": "flux", "boundary": "left", "time": "integral"},
        "early": {"kind": "flux", "boundary": "left", "time": 0.129},
        "window": {"integrand": "where(0.41 < t < 0.43, u^2, 0)", "time": "mean"},
        "peak": {"integrand": "where(0.61 < t < 0.63, u, 0)", "time": "max"},
    }
    problem = rod(tmp_path, equation, quantities, cells=8, saved=2)
    model = problem._model
    m = np.array([[1.5], [1.5001], [1.4999]])  # the last two rows give a central difference
    values, gradients = model.evaluate_with_gradients(m, range(5))
    stored, entered, early_flux = values[0, :3]
    assert entered == pytest.approx(stored, rel=1e-8)
    assert early_flux == 0
    assert gradients[:, 0, 0] == pytest.approx((values[1] - values[2]) / 2e-4, rel=1e-4)
    u = model.solve(m)
    assert model.jvp(m[:1], np.ones((1, 1)))[0] == pytest.approx((u[1] - u[2]) / 2e-4, abs=1e-5)
    assert problem.solve({"k": 1.5})[:, 0].tolist() == [1.5, 0]
    # A Newton correction of a perturbed trajectory estimates its remaining error.
    (correction,) = model.correct(m[:1], 1.01 * u[:1])
    assert (
        correction.error == pytest.approx(relative(correction.u, u[0]), rel=0.7)
        and correction.error < 0.01
    )


SWITCHING_FORM = """\
from ufl import And, as_vector, conditional, dot, grad, inner, sign
def residual(u, v, m, domain):
    t, offset = domain.t, domain.x - as_vector([0.0])
    spot = conditional(And(dot(offset, offset) < 0.25, abs(t - 0.515) < 0.005), 200, 0)
    load = m["k"] * (spot + 1 + sign(t - 0.77))
    return ((domain.rate(u) - load) * v + inner(grad(u), grad(v))) * domain.dx()
"""


def test_switches_in_a_users_form_are_found(tmp_path):
    (tmp_path / "form.py").write_text(SWITCHING_FORM)
    problem = rod(tmp_path, {"kind": "python", "path": "form.py"})
    assert solve_for_quantities(problem)["heat"] == pytest.approx(1 + 2 * 0.23, rel=1e-8)


def test_time_windows_of_quantities_are_exact_and_add_no_steps(tmp_path):
    """The solution is u = t."""
    window = {"integrand": "where(0.51 < t and t < 0.53, u/0.02, 0)"}
    expected_by_time = {"integral": 0.52, "max": 0.53 / 0.02, 0.515: 0.515 / 0.02, 0.535: 0}
    quantities = {
        f"q{index}": window | {"time": when} for index, when in enumerate(expected_by_time)
    }
    problem = rod(tmp_path, {"source": "k"}, quantities)
    assert list(solve_for_quantities(problem).values()) == pytest.approx(
        list(expected_by_time.values()), rel=1e-8
    )
    assert problem._model.scheme.steps == 10


def loading_warnings(folder, source, quantities=HEAT, **settings):
    """Return the warnings from loading a rod with this source."""
    with capture_result_warnings() as warnings:
        rod(folder, {"source": source}, quantities, **settings)
    return warnings


@pytest.mark.parametrize(
    ("source", "cells", "enough_steps"),
    [
        ("k*(300 + sin(t) + exp(-((t - 0.512)/1e-4)^2))", 2, 30_000),
        ("k*(tanh((t - 0.51)/1e-3) - tanh((t - 0.52)/1e-3))", 2, 2000),
        ("k*sin(20*pi*t)^2", 2, 200),
        ("k*exp(-((x - 50*(t - 0.51))/0.1)^2)", 20, 2000),
        ("where(abs(x - t) < 0.03, k, 0)", 100, 400),
    ],
)
def test_what_the_steps_do_not_resolve_gets_a_warning(tmp_path, source, cells, enough_steps):
    (warning,) = loading_warnings(tmp_path, source, cells=cells)
    assert warning.startswith("problem.source changes too quickly for the time steps")
    assert not loading_warnings(tmp_path, source, cells=cells, steps=enough_steps)


def test_a_pulse_that_only_the_moved_body_feels_gets_a_warning(tmp_path):
    pulse = "k*exp(-((t - 0.512)/1e-4)^2)*max(x - 1.5, 0)"
    with capture_result_warnings() as warnings:
        make_problem(
            tmp_path,
            **SCALAR_INPUT,
            geometry={"kind": "grid", "cells": [8], "morph": {"right": ["k"]}},
            problem={"diffusivity": 1, "dirichlet": {"right": pulse}},
            time={"end": 1, "steps": 10},
            evaluation={"quantities": {}},
        )
    assert any("right changes too quickly for the time steps" in text for text in warnings)


def test_a_smooth_window_between_the_steps_gets_a_warning(tmp_path):
    window = {"integrand": "u*exp(-((t - 0.52)/1e-7)^2)", "time": "integral"}
    (warning,) = loading_warnings(tmp_path, "k", {"seen": window})
    assert warning.startswith("evaluation.quantities.seen changes too quickly")


def test_a_jump_at_a_random_time_gets_a_warning_and_a_ramp_does_not(tmp_path):
    (warning,) = loading_warnings(tmp_path, "where(t < k/3, 1, 0)", steps=1000)
    assert "jumps at a time that depends on k" in warning
    assert not loading_warnings(tmp_path, "where(t < k/4, 4*t/k, 1)", steps=20)
    (warning,) = loading_warnings(tmp_path, "where(t < k/3 + x/100, 1, 0)", steps=20)
    assert "jumps at a time that depends on k" in warning
    assert not loading_warnings(tmp_path, "where(t < k*x/2, 1, 0)", cells=50, steps=50)


def test_whether_a_correction_is_reliable_does_not_depend_on_an_offset(tmp_path):
    def reliable_flags(offset):
        equation = {"source": "where(t > 0.15, 3*k, 0)", "reaction": f"(u - {offset})^3"}
        problem = rod(tmp_path, equation, initial=offset, saved=10, steps=20)
        u = problem.solve({"k": 1})
        shifts = np.geomspace(0.01, 30, 12)
        return [bool(problem.correct({"k": 1}, u + shift).reliable) for shift in shifts]

    without_offset = reliable_flags(0)
    assert reliable_flags(300) == without_offset
    assert without_offset[0] and not without_offset[-1]
