"""Time solves on a moving mesh against those on a fixed one, and against a stock DOLFINx loop.

The fixed mesh has the same problem without `geometry.morph`, and with a coefficient that varies, so
that it too assembles and factors a matrix for each sample. Our time includes moving the mesh and
checking its cells. The *stock loop* (see `stock.py`) gets the moved coordinates for free. It copies
them into its mesh, and keeps its compiled forms, its matrix and its symbolic factorization.

The times are CPU times, and the three sides alternate, so a busy machine affects all alike.
"""

import time
from collections.abc import Callable

import numpy as np

from benchmarks.measuring import load_model, report
from benchmarks.problems import Spec, with_field
from benchmarks.stock import fastest_stock_loop
from reprolab.base.arrays import Array, relative_error

_ROUNDS = 5
_BATCH_SIZE = 64
_STOCK_CALLS = 6  # in each round; these calls are slow, so they get only part of the batch

_STIFFNESS = {"E": {"kind": "lognormal", "mean": 2e11, "std": 1e10}}
_WAVES = [f"{name}{k}" for k in range(1, 6) for name in "ab"]
_RIPPLE = " + ".join(
    f"{name}*{'cos' if name[0] == 'a' else 'sin'}({name[1]}*atan2(y - 0.5, x - 0.5))"
    for name in _WAVES
)
_PLATE: Spec = {
    "geometry": {
        "kind": "plate",
        "holes": [{"center": [0.5, 0.5], "radius": 0.25}],
        "mesh_size": 0.018,
        "morph": {"holes": {"normal": _RIPPLE}},
    },
    "inputs": _STIFFNESS
    | {name: {"kind": "uniform", "low": -0.01, "high": 0.01} for name in _WAVES},
    "problem": {
        "kind": "elasticity",
        "young": "E",
        "dirichlet": {"left": 0},
        "traction": {"right": [0, -1e6]},
    },
}
_RUBBER_PLATE = _PLATE | {
    "problem": _PLATE["problem"] | {"law": "neo_hookean", "traction": {"right": [0, -1e9]}}
}
_ROUGH_WALL: Spec = {
    "geometry": {"kind": "grid", "cells": [64, 64], "morph": {"top": [0, "h"]}},
    "inputs": {
        "m": {"kind": "field", "length": 0.3, "std": 0.5},
        "h": {"kind": "field", "length": 0.3, "std": 0.02},
    },
    "problem": {
        "diffusivity": "exp(m)",
        "reaction": "u**3",
        "source": "exp(-4*(1 - x)**2) * sin(4*pi*y)**2",
        "dirichlet": {"bottom": 0},
    },
}
_TAPERED_BEAM: Spec = {
    "geometry": {
        "kind": "grid",
        "size": [4, 1, 1],
        "cells": [24, 6, 6],
        "cell_type": "tetrahedron",
        "morph": {"top": [0, "-taper*x/4", 0]},
    },
    "inputs": _STIFFNESS | {"taper": {"kind": "uniform", "low": 0, "high": 0.5}},
    "problem": _PLATE["problem"] | {"traction": {"right": [0, -1e6, 0]}},
}
# Each has its spec, and the name of its example in `stock.py`.
_CASES = {
    "a plate whose hole has ten modes": (_PLATE, "small solid"),
    "the same with curved quadratic elements": (
        with_field(with_field(_PLATE, "problem.degree", 2), "geometry.mesh_size", 0.036),
        "curved solid",
    ),
    "the first with a neo-Hookean material": (_RUBBER_PLATE, "neo-Hookean plate"),
    "nonlinear diffusion under a random wall": (_ROUGH_WALL, "square"),
    "a tapered beam": (_TAPERED_BEAM, "small solid"),
}


def shapes() -> None:
    for name, (spec, example) in _CASES.items():
        _time_case(name, spec, example)


def _time_case(name: str, spec: Spec, example: str) -> None:
    moving = load_model(spec)
    unmoved = with_field(spec, "geometry.morph", {})
    if moving.mesh.is_curved:
        unmoved = with_field(unmoved, "geometry.curved", True)
    fixed = load_model(unmoved)
    # Every batch is new, because a model keeps the coordinates of recent samples.
    samples = moving.prior.sample(0, "user", range((_ROUNDS + 1) * _BATCH_SIZE))
    warm_up, *batches = np.split(samples, _ROUNDS + 1)
    stock = fastest_stock_loop(example, moving, warm_up[:4])
    print(f"  {name}: {moving.num_unknowns:,} unknowns, stock with {stock.solver}")
    difference = max(relative_error(moving.solve(m[None])[0], stock(m)) for m in warm_up[:2])
    report("difference from stock", difference, target=1e-8, at_least=False)
    fixed.solve(warm_up)
    moving.solve(warm_up)

    rounds = []
    for batch in batches:
        few = batch[:_STOCK_CALLS]
        stock.prepare(few)
        rounds.append(
            [
                _ms_per_sample(moving.solve, batch),
                _ms_per_sample(fixed.solve, batch),
                _ms_per_sample(lambda rows: list(map(stock, rows)), few),
            ]
        )
    ours, on_fixed, of_stock = np.median(rounds, axis=0)
    detail = f"{ours:.3g} ms against {on_fixed:.3g} ms"
    report("moving over fixed", ours / on_fixed, target=2, at_least=False, detail=detail)
    report(
        "stock over ours", of_stock / ours, target=10, at_least=True, detail=f"{of_stock:.3g} ms"
    )


def _ms_per_sample(solve: Callable[[Array], object], batch: Array) -> float:
    start = time.process_time()
    solve(batch)
    return 1000 * (time.process_time() - start) / len(batch)
