"""The fair baseline for a mean: scrambled Sobol points and our solver, with no network."""

import time

import numpy as np
from scipy.stats import qmc, t

import reprolab
from benchmarks.measuring import SPECS

_SCRAMBLES, _DOUBLINGS = 8, 8


def sobol() -> None:
    """On the cookies, whose inputs are uniform. The interval comes from the scrambles' spread."""
    model = reprolab.load_problem(SPECS / "cookies.yaml")._model
    laws = [law.model_dump() for law in model.spec.laws.values()]
    low, high = ([law[end] for law in laws] for end in ("low", "high"))
    start, values = time.process_time(), []
    for seed in range(_SCRAMBLES):
        m = qmc.scale(qmc.Sobol(len(laws), seed=seed).random_base2(_DOUBLINGS), low, high)
        values.append(model.measure(m, model.solve(m))[:, 0])
    each = (time.process_time() - start) / np.size(values)
    for points in 2 ** np.arange(5, _DOUBLINGS + 1):
        means, solves = np.array(values)[:, :points].mean(axis=1), _SCRAMBLES * points
        half = t.ppf(0.975, _SCRAMBLES - 1) * means.std(ddof=1) / _SCRAMBLES**0.5
        found = f"{means.mean():.6f} to {100 * half / means.mean():.2g}%"
        print(f"  {found} from {solves:,} solves in {each * solves:.0f} s")
