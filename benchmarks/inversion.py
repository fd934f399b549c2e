"""Our samplers against pCN and a random walk, and as the mesh is refined."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.measuring import CHECKOUT, SPECS, report, run_study
from reprolab.base.arrays import Array
from reprolab.pipeline.recording import metrics_of
from reprolab.questions.inference import files
from reprolab.questions.inference.chains.diagnostics import diagnose
from reprolab.questions.inference.chains.subspace import Subspace
from reprolab.questions.inference.chains.target import misfits
from reprolab.questions.inference.likelihoods import Posterior
from reprolab.questions.inference.observations import Observations
from reprolab.study.loading import load_study
from reprolab.study.plan import Plan, make_plans

_CHAINS = 4  # in each of two processes


def membrane() -> None:
    published = CHECKOUT / "tests" / "data" / "aristoff-bangerth-blocks.csv"
    truth = pd.read_csv(published, comment="#")["posterior_mean"].to_numpy()
    with TemporaryDirectory() as scratch:
        usage = run_study(lab := Path(scratch), "aristoff-bangerth", until="report")
        plan = _plan(lab, "aristoff-bangerth")
        ours, of = pd.read_csv(lab / "results/aristoff-bangerth/posterior.csv"), metrics_of(plan)
        errors, informed = ours["mean"] / truth - 1, (truth > 0.85) & (truth < 1)
        allowed = np.maximum(0.02, 3 * ours["mcse"] / truth)
        report("minutes", usage.seconds / 60, 10, False, _cost(of))
        worst = f"the largest error is {errors[informed].abs().max():.1%}"
        report(
            "informed blocks out of bounds",
            (errors.abs() > allowed)[informed].sum(),
            0,
            False,
            worst,
        )
        report("norm of the errors", float(np.linalg.norm(errors)), 1, False)
        # Each of our adjoints buys the walk a whole solve.
        steps = int(of["inference/exact/solves"] + of["inference/exact/adjoints"]) // (2 * _CHAINS)
        walked = _in_two(partial(_random_walk, plan, steps)).mean(axis=0)
        norm = np.linalg.norm(walked / truth - 1)
        print(f"  random walk, {2 * _CHAINS * steps:,} solves: {norm:.3g}")


def posterior() -> None:
    with TemporaryDirectory() as scratch:
        lab, dear = Path(scratch), {}
        for sampler in ("auto", "gradients"):
            settings = [f"inference.sampler={sampler}", "inference.effective_samples=1500"]
            settings += ["inference.compare=false"] * (sampler != "auto")
            run_study(lab, "square-inference", *settings, until="infer")
            plan = _plan(lab, "square-inference", *settings)
            of = metrics_of(plan)
            dear[sampler] = of["inference/sampling_solves"] / of["inference/exact/ess"]
            print(f"  {sampler}: {_cost(of)}; training {of['cost_offline_s']:.0f} s")
            for way in ("corrected", "plain", "laplace") * (sampler == "auto"):
                found = {
                    key: of[f"inference/{way}/{key}"]
                    for key in ("mean_error", "std_error", "sampling_error", "solves")
                }
                print(f"    {way}: {found}, {of[f'cost_inference_{way}_s']:.0f} s")
        draws = _in_two(partial(_crank_nicolson, plan, steps := 12_000))
        found_by_pcn = diagnose(draws)
        dear["pCN"] = 2 * _CHAINS * steps / found_by_pcn.least_ess
        print(f"  pCN: {dear['pCN']:.0f} solves each, R-hat {found_by_pcn.worst_r_hat:.2f}")
        report("fewer solves than pCN", dear["pCN"] / dear["auto"], 30, True)
        report("fewer solves than gradients", dear["gradients"] / dear["auto"], 4, True)


def refinement() -> None:
    """The coarsest mesh's synthetic observations serve all."""
    with TemporaryDirectory() as scratch:
        lab = Path(scratch)
        for cells in (16, 32, 64, 128):
            settings = [f"geometry.cells=[{cells}, {cells}]", "network={kind: linear}"]
            settings += ["optimizer={kind: lbfgs}", "data={samples: 64, test_samples: 4}"]
            settings += ["inference={sampler: gradients, compare: false, max_solves: 7000}"]
            if cells == 16:
                run_study(lab, "square-inference", *settings, until="infer")
                made = pd.read_csv(lab / "results/square-inference/inferences/observations-01.csv")
                made.rename(columns={"observed": "u"})[["x", "y", "u"]].to_csv(lab / "wells.csv")
            settings += [f"inference.observations={lab / 'wells.csv'}"]
            run_study(lab, "square-inference", *settings, until="infer")
            of = metrics_of(_plan(lab, "square-inference", *settings))
            steps = of["inference/sampling_solves"] / of["inference/draws"]
            print(f"  {cells} x {cells}: {steps:.1f} solves a draw, {_cost(of)}")


def _cost(of: dict[str, float]) -> str:
    ess, solves = of["inference/exact/ess"], of["inference/exact/solves"]
    return (
        f"{of['inference/acceptance']:.0%} accepted, {ess:,.0f} effective samples at "
        f"{of['inference/sampling_solves'] / ess:.1f} solves each, R-hat "
        f"{of['inference/exact/r_hat']:.3f}; {solves:,.0f} solves and "
        f"{of['cost_inference_exact_s']:.0f} s in all"
    )


def _plan(lab: Path, name: str, *settings: str) -> Plan:
    return make_plans(load_study(SPECS / f"{name}.yaml", settings), lab / "results" / name)[0]


def _in_two(chains: partial[Array]) -> Array:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return np.concatenate(list(pool.map(chains, range(2))))


def _target(plan: Plan) -> Posterior:
    names = ("points", "columns", "values", "noise")
    observed = files.summary(plan).arrays(*(f"observed.{name}" for name in names))
    return Posterior(plan, "exact", Observations(*observed.values()))


def _random_walk(plan: Plan, steps: int, seed: int) -> Array:
    """The benchmark's: steps of 0.0725 in ln a, from a = 1. Each chain's means, less a tenth."""
    target, random = _target(plan), np.random.default_rng(seed)

    def potential(rows: Array) -> Array:
        return np.asarray(misfits(target.forward(rows)[0]) + np.vecdot(rows, rows) / 2)

    here, total = potential(rows := np.full((_CHAINS, 64), -2.0)), np.zeros((_CHAINS, 64))
    for step in range(steps):
        there = potential(trials := rows + random.normal(0, 0.0725 / 2, rows.shape))
        accepted = np.log(random.random(_CHAINS)) < here - there
        rows[accepted], here[accepted] = trials[accepted], there[accepted]
        total += np.exp(4 + 2 * rows) * (step >= steps // 10)
    return total / (steps - steps // 10)


def _crank_nicolson(plan: Plan, steps: int, seed: int) -> Array:
    """From our own starts, after 500 steps that tune it to accept a quarter. What we watch too."""
    target, random = _target(plan), np.random.default_rng(seed)
    stored = target.stored("laplace")
    rows, space = stored["starts"][_CHAINS * seed :][:_CHAINS], Subspace.of(stored)
    target.forward.start_near(stored["mode_state"])
    here, size, draws = misfits(target.forward(rows)[0]), 0.05, []
    for step in range(-500, steps):
        trials = np.sqrt(1 - size**2) * rows + size * target.prior.draw(random, _CHAINS)
        there = misfits(target.forward(trials)[0])
        accepted = np.log(random.random(_CHAINS)) < here - there
        rows[accepted], here[accepted] = trials[accepted], there[accepted]
        if step < 0:
            size = min(1.0, size * np.exp(0.05 * (accepted.mean() - 0.25)))
        else:
            kept, _ = target.describe(rows, rows[:, :0])
            draws.append(np.column_stack([kept, rows @ space.encoder[:8].T, here]))
    return np.stack(draws, axis=1)
