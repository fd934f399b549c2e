"""Lanes beside the PETSc path, and each kernel beside the limits of the core."""

import ctypes
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from ffcx.codegeneration import lnodes

from benchmarks.measuring import SPECS, model_of, report, seconds
from reprolab.fem.assembly.assemblers import MatrixAssembler, VectorAssembler
from reprolab.fem.assembly.kernels import syntax_trees
from reprolab.fem.model import Model
from reprolab.fem.native.calls import Call
from reprolab.fem.native.lanes import target

_TARGETS = {"neo-hookean": 4, "cavity": 2}


def _model(name: str, **solver: bool) -> Model:
    return model_of({"extends": str(SPECS / f"{name}.yaml"), "solver": solver})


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
        both = [_calls(_model(name, lanes=on), 16) for on in (False, True)]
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
    limits = lanes.library(source, lambda: source, "-ffp-contract=fast")
    multiply = partial(limits.multiply, ctypes.c_long(10**6), ctypes.c_double(0.5))
    peak = 20e6 * lanes.width / _fastest(multiply)
    print(f"  {lanes.width} lanes; peak {peak / 1e9:.1f} GFLOP/s")
    for name in ("square", "topology", *_TARGETS):
        model = _model(name)
        calls, batch = _calls(model, 32), model.engine.batch(32)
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
        whole = ctypes.c_void_p(stored.ctypes.data), ctypes.c_long(len(stored))
        reading = _fastest(partial(limits.read_all, *whole)) * 2 / sides
        solving = _fastest(batch.solve)
        rate = f"{stored.nbytes * 2 / sides / reading / 1e9:.0f} GB/s"
        print(f"    solve {solving / lanes.width * 1000:.3f}: {reading / solving:.0%} of {rate}")
        for what, call in calls.items():
            outside = 1 - _native_share(call)
            if what == "solves":
                report(f"{name}, share of a solve outside native code", outside, 0.1, False)
            else:
                print(f"    {what}: {outside:.0%} outside native code")


def _fastest(call: Callable[[], object]) -> float:
    return min(seconds(lambda _: call(), None) for _ in range(25))


def _native_share(call: Callable[[slice], object]) -> float:
    native, spent = Call.__call__, []
    with patch.object(Call, "__call__", lambda self: spent.append(seconds(native, self))):
        total = sum(seconds(call, slice(None)) for _ in range(5))
    return sum(spent) / total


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
