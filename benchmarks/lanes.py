"""Lanes beside the PETSc path, and each kernel beside the limits of the core."""

import ctypes
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ffcx.codegeneration import lnodes

from benchmarks.measuring import SPECS, report, seconds
from reprolab.fem.assembly.assemblers import MatrixAssembler, VectorAssembler
from reprolab.fem.assembly.kernels import syntax_trees
from reprolab.fem.model import Model
from reprolab.fem.native.lanes import arguments, target
from reprolab.fields.layout import Layout
from reprolab.mesh import build_mesh
from reprolab.study.loading import load_study

_TARGETS = {"neo-hookean": 4, "cavity": 2}
_KERNELS = ("residual", "jacobian", "factor", "solve", "sizes")


def _model(name: str, *settings: str) -> Model:
    spec = load_study(SPECS / f"{name}.yaml", settings).cases[0].spec
    return Model(spec, Layout(spec, build_mesh(spec.geometry)))


def _calls(model: Model, count: int) -> dict[str, Callable[[slice], object]]:
    m = model.prior.sample(0, "user", range(count))
    u = model.solve(m)
    guesses = u + 0.01 * (np.roll(u, 1, axis=0) - u)
    model.correct(m[:1], guesses[:1])
    return {
        "solves": lambda rows: model.solve(m[rows]),
        "corrections": lambda rows: model.correct(m[rows], guesses[rows], quantities=False),
    }


def lanes() -> None:
    for name in ("square", "topology", *_TARGETS):
        both = [_calls(_model(name, f"solver.lanes={on}"), 16) for on in ("false", "true")]
        for what in both[0]:
            turns = [
                [
                    seconds(calls[what], rows)
                    for rows in (slice(16), slice(i, i + 1))
                    for calls in both
                ]
                for i in range(5)
            ]
            petsc, ours, petsc_alone, alone = 1000 * np.median(turns, axis=0) / [16, 16, 1, 1]
            if name in _TARGETS:
                detail = f"{ours:.3g} ms against {petsc:.3g} ms"
                report(
                    f"{name}, PETSc over lanes, {what}", petsc / ours, _TARGETS[name], True, detail
                )
            report(f"{name}, PETSc over lanes, single {what}", petsc_alone / alone, 1, True)


def kernels() -> None:
    lanes, source = target(), Path(__file__).with_name("roofline.cpp").read_text()
    limits = lanes.library(source, lambda: source)
    multiply = partial(limits.multiply, ctypes.c_long(10**6), ctypes.c_double(0.5))
    peak = 20e6 * lanes.width / _fastest(multiply)
    print(f"  {lanes.width} lanes; peak {peak / 1e9:.1f} GFLOP/s")
    for name in ("square", "topology", *_TARGETS):
        model = _model(name)
        calls, batch = _calls(model, 32), model.engine.batch
        assert batch is not None
        nodes, sides = batch.factors.supernodes, 2 - batch.factors.symmetric
        work = {
            "residual": _operations(model.system.varying),
            "jacobian": _operations(model.system.jacobian),
            "factor": sides * nodes.operations,
        }
        print(f"  {name}, ms a sample:")
        for kernel, operations in work.items():
            each = (
                _fastest(getattr(batch.factors if kernel == "factor" else batch, kernel))
                / lanes.width
            )
            print(f"    {kernel} {each * 1000:.3f}: {operations / each / peak:.0%} of peak")
        stored = lanes.array(sides * int(nodes.panels[-1]))
        stored += 1
        reading = _fastest(partial(limits.read_all, *arguments(stored, len(stored)))) * 2 / sides
        solving = _fastest(batch.solve)
        rate = f"{stored.nbytes * 2 / sides / reading / 1e9:.0f} GB/s"
        print(f"    solve {solving / lanes.width * 1000:.3f}: {reading / solving:.0%} of {rate}")
        spent = _timed(batch)
        for what, call in calls.items():
            spent.clear()
            total = sum(seconds(call, slice(None)) for _ in range(3))
            shares = ", ".join(f"{kernel} {part / total:.0%}" for kernel, part in spent.items())
            print(f"    {what}: {shares}, Python {1 - spent.total() / total:.0%}")


def _fastest(call: Callable[[], object]) -> float:
    return min(seconds(lambda _: call(), None) for _ in range(25))


def _timed(batch: Any) -> Counter[str]:
    spent: Any = Counter()

    def timed(kernel: str, call: Callable[[], None]) -> None:
        start = time.perf_counter()
        call()
        spent[kernel] += time.perf_counter() - start

    for kernel in _KERNELS:
        setattr(batch, kernel, partial(timed, kernel, getattr(batch, kernel)))
    return spent  # type: ignore[no-any-return]


def _operations(assembler: VectorAssembler | MatrixAssembler) -> float:
    """The arithmetic on lanes that FFCx wrote. Geometry does not count, and exp counts once."""
    return sum(
        len(loop.facets) * sum(map(_count, syntax_trees(loop)[1])) for loop in assembler.loops
    )


def _count(node: Any) -> int:
    if isinstance(node, lnodes.ForRange):
        return int((node.end.value - node.begin.value) * _count(node.body))
    parts = [getattr(node, name, None) for name in ("expr", "value", "lhs", "rhs", "arg")]
    parts += [
        part for name in ("statements", "declarations", "args") for part in getattr(node, name, ())
    ]
    own = 0
    if isinstance(node, lnodes.NaryOp):
        own = len(node.args) - 1
    elif isinstance(node, lnodes.ArithmeticBinOp | lnodes.AssignAdd | lnodes.MathFunction):
        own = 1
    on_lanes = getattr(getattr(node, "lhs", node), "dtype", None), getattr(node, "dtype", None)
    inner = sum(_count(part) for part in parts if isinstance(part, lnodes.LNode))
    return own * (lnodes.DataType.SCALAR in on_lanes) + inner
