"""How time and memory grow with workers, samples and nodes."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import reprolab
from benchmarks.measuring import SPECS, Usage, report, run_study, seconds
from reprolab.pipeline.phases import run_phases
from reprolab.pipeline.workers import Workers
from reprolab.study.loading import load_study

_REFINEMENTS: dict[str, list[dict[str, object]]] = {
    "square": [{"cells": [cells, cells]} for cells in (64, 204, 647)],
    "topology": [{"mesh_size": size} for size in (0.01, 0.00314)],
}


def _generate(samples: int, workers: int) -> Usage:
    with TemporaryDirectory() as folder:
        settings = ("sweep={}", "evaluation=", f"data.samples={samples}")
        return run_study(Path(folder), "square", *settings, until="data", workers=workers)


def workers() -> None:
    """Warm workers in short turns, which the machine's drift hits alike; then whole commands."""
    with TemporaryDirectory() as folder, Workers(1) as alone, Workers(2) as pair:

        def generate(turn: tuple[Workers, int]) -> None:
            pool, seed = turn
            settings = ("sweep={}", "evaluation=", "data.samples=768", f"data.seed={seed}")
            study = load_study(SPECS / "square.yaml", settings)
            run_phases(study, Path(folder, str(pool.count)), ["data"], pool)

        times = [[seconds(generate, (pool, seed)) for pool in (alone, pair)] for seed in range(6)]
    one, two = np.sum(times[1:], axis=0)
    report("two warm workers over one", one / two, 1.7, True, f"{two:.0f} s against {one:.0f} s")

    first, one, second = (_generate(4096, count).seconds for count in (2, 1, 2))
    two = (first + second) / 2
    report("the same, start-up included", one / two, 1.7, True, f"{two:.0f} s against {one:.0f} s")


def samples() -> None:
    few, many = _generate(400, workers=2), _generate(4000, workers=2)
    detail = f"{many.seconds:.0f} s against {few.seconds:.0f} s"
    report("ten times the samples, time", many.seconds / few.seconds, 11, False, detail)
    detail = f"{many.all_processes:.2f} GB against {few.all_processes:.2f} GB"
    report(
        "ten times the samples, memory", many.all_processes / few.all_processes, 1.5, False, detail
    )


def nodes() -> None:
    for example, geometries in _REFINEMENTS.items():
        with TemporaryDirectory() as folder:
            problems = []
            for geometry in geometries:
                spec = {"extends": str(SPECS / f"{example}.yaml"), "geometry": geometry}
                (path := Path(folder, "refined.yaml")).write_text(json.dumps(spec))
                problems.append(reprolab.load_problem(path))
        fields = [problem.sample(13) for problem in problems]
        times = [
            [seconds(problem.solve, m) for problem, m in zip(problems, turn, strict=True)]
            for turn in zip(*fields, strict=True)
        ]
        each = 1000 * np.mean(times[1:], axis=0)  # the first includes the one-off work
        for i in range(1, len(problems)):
            sizes = f"{example}, {fields[i - 1].shape[1]:,} to {fields[i].shape[1]:,} nodes"
            report(
                sizes,
                each[i] / each[i - 1],
                20,
                False,
                f"{each[i]:.0f} ms against {each[i - 1]:.1f} ms",
            )


def large() -> None:
    """A whole 3D study, with few samples."""
    settings = (
        "geometry.cells=[46, 46, 46]",
        "data={samples: 40, test_samples: 4}",
        "network={input_rank: 20, output_rank: 20}",
    )
    with TemporaryDirectory() as folder:
        usage = run_study(Path(folder), "cube", *settings, until="report")
    detail = f"largest process {usage.largest_process:.2f} GB, {usage.seconds:.0f} s"
    report("3D study of 103,823 nodes, GB in all", usage.all_processes, 8, False, detail)
