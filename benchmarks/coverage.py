"""How often whole studies' intervals hold the truth, over many seeds."""

import gc
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr
from io import StringIO
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.known_answers import FOR_THE_PDE, ON_THE_MESH, Known, covered
from benchmarks.repeats import NETWORKS, Repeats

_REPEATS = 200


def coverage() -> None:
    print(f"Percent of {_REPEATS} repeats; for indices, the mean, the least and the most")
    cases = [*product(ON_THE_MESH, NETWORKS), *product(FOR_THE_PDE, ["none"])]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for line in pool.map(_line, *zip(*cases, strict=True)):
            print(line, flush=True)


def _line(problem: Callable[[], Known], network: str) -> str:
    known = problem()
    with TemporaryDirectory() as folder, redirect_stderr(StringIO()):
        repeats = Repeats(known.spec, network, Path(folder))
        gc.freeze()  # or each repeat's collection would go through all of torch
        found = list(map(repeats, range(_REPEATS)))
    holds, cells = [dict(covered(known, stored)) for stored in found], []
    for name in known.truths:
        shares = 100 * np.mean([one[name] for one in holds], axis=0)
        spread = f" ({shares.min():g} to {shares.max():g})" if shares.ndim else ""
        width = np.median([stored[name][..., -1] - stored[name][..., -2] for stored in found])
        width /= 1 if shares.ndim else abs(known.truths[name])
        cells.append(f"{name} {shares.mean():.1f}{spread}, median width {width:.2g}")
    solves = np.array([stored["counts"][0] for stored in found])
    return f"  {problem.__name__}, {network}: {'; '.join(cells)}; {solves.mean():,.0f} solves"
