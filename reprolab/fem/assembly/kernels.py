"""FFCx's own kernels, printed as C++ over lanes."""

import ctypes
import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import ffcx
import numpy as np
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.C.formatter import Formatter
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.representation import compute_ir

from reprolab.base.arrays import Array
from reprolab.base.files import file_hash
from reprolab.fem.assembly.loops import Loop
from reprolab.fem.forms.variables import Space
from reprolab.fem.native.calls import Call, Word, indices
from reprolab.fem.native.lanes import NoLanes, Target

_FLAGS = ("-ffp-contract=fast", "-funsafe-math-optimizations", "-fno-tree-vectorize")
# This keeps a small tensor in registers. A large one would take a minute to compile.
_UNROLLED, _FEW_ENTRIES = "--param=max-completely-peeled-insns=4000", 16
_PRINTER = file_hash(Path(__file__))
_FUNCTIONS = {  # those of lanes.hpp
    *("abs", "min_value", "max_value", "power", "sqrt", "exp", "ln", "erf", "bessel_j", "bessel_y"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
}
_SOURCE = """#include "lanes.hpp"
constexpr int AXES = {axes}, POINTS = {points}, VALUES = {values}, ENTRIES = {entries};
extern "C" {{ const char *used_coefficients = "{used}"; }}
static __attribute__((noinline, noipa)) void kernel(
    Lanes *__restrict A, const Lanes *__restrict w, const Lanes *__restrict c,
    const Lanes *__restrict coordinate_dofs, const int *entity_local_index) {{
#pragma GCC unroll 16
for (int i = 0; i < ENTRIES; i++) A[i] = 0.0;
const unsigned char quadrature_permutation[2] = {{}};
{body}
}}
#include "cell_loop.hpp"
"""


class LaneLoop:
    """Loops over the same cells or facets, fused into one pass."""

    def __init__(self, loops: list[Loop], target: Target) -> None:
        first = loops[0]
        sizes = [table.shape[1] for table in (first.cell_points, first.positions)]
        affine = first.domain.mesh.is_affine
        key = [loop.form.signature() for loop in loops], sizes, affine, _PRINTER
        flags = (*_FLAGS, _UNROLLED) if sizes[1] <= _FEW_ENTRIES else _FLAGS
        self._target, self._first = target, first
        self._library = library = target.library(key, partial(_source, loops, affine), *flags)
        used = json.loads(ctypes.c_char_p.in_dll(library, "used_coefficients").value or b"")
        values = np.hstack(list(map(Loop.values_table, loops, used)))
        places = first.facets, first.domain.points, first.cell_points
        self._tables = len(first.facets), *places, values, first.positions
        self._full, none = (
            np.concatenate([loop.constants(load) for loop in loops]) for load in (1, 0)
        )
        self._loads_at = np.flatnonzero(self._full > none)

    def adder(self, out: Array, rows: Array, cells: "ByCell | None" = None) -> "Adder":
        """For arrays with a column for each lane, or for one sample's."""
        is_alone = out.ndim == 1 or out.shape[1] == 1
        target = self._target.alone if is_alone else self._target
        constants = self._target.array(len(self._full))
        constants[:] = self._full[:, None]
        traced = (None, None) if cells is None else cells.arguments(self._first.cells)
        call = target.bound(
            self._library, "cell_loop", *self._tables, constants, rows, out, *traced
        )
        return Adder(call, constants, self._loads_at)


@dataclass(frozen=True)
class Adder:
    """Its call adds to `out`, from what `rows` then hold."""

    call: Call
    constants: Array
    loads_at: Array

    def __call__(self, loads: Array | float) -> None:
        self.constants[self.loads_at] = loads
        self.call()


class ByCell:
    """What one sample's square matrix gives and takes, cell by cell.

    `traces` become the sums of the sizes on each cell's diagonal, state by state. `weights`, of the
    same shape, multiply a cell's matrix by that of its first state.
    """

    def __init__(self, space: Space, weights: Array | None = None) -> None:
        counts = [part.cells.shape[1] * part.components for part in space.parts]
        self._states, self._weights = indices(np.repeat(np.arange(len(counts)), counts)), weights
        self.traces = np.zeros((len(space.cell_entries), len(counts)))

    def arguments(self, cells: Array) -> tuple[Word, ...]:
        starts = indices(cells * self.traces.shape[1])
        return self.traces, self._weights, len(self._states), starts, self._states


def syntax_trees(loop: Loop) -> tuple[list[int], list[Any]]:
    """The coefficients that FFCx's kernel reads, and its statements."""
    options = ffcx.get_options({"scalar_type": "float64"})
    analysis = analyze_ufl_objects([loop.form], "float64")
    return list(analysis.form_data[0].original_coefficient_positions), [
        IntegralGenerator(ir, FFCXBackend(ir, options)).generate(cell)
        for ir in compute_ir(analysis, {}, "", options, False).integrals
        for cell in {cell for cell, _ in ir.expression.integrand}
    ]


def _source(loops: list[Loop], affine: bool) -> str:
    used, body = [], ""
    for loop in loops:
        coefficients, trees = syntax_trees(loop)
        used.append(coefficients)
        body += "".join(f"{{\n{_LaneFormatter(affine)(tree)}}}\n" for tree in trees)
        body += f"w += {loop.values_table(used[-1]).shape[1]}, c += {len(loop.constants(1.0))};\n"
    return _SOURCE.format(
        axes=loops[0].domain.mesh.dimension,
        points=loops[0].cell_points.shape[1],
        values=sum(table.shape[1] for table in map(Loop.values_table, loops, used)),
        entries=loops[0].positions.shape[1],
        used=used,
        body=body,
    )


class _LaneFormatter(Formatter):  # type: ignore[misc]
    def __init__(self, affine: bool) -> None:
        super().__init__("float64")
        self._affine, self._one_point = affine, False

    def _dtype_to_name(self, dtype: Any) -> str:
        return "Lanes" if dtype == lnodes.DataType.SCALAR else str(super()._dtype_to_name(dtype))

    def _format_number(self, number: Any) -> str:
        return repr(float(number)) if isinstance(number, float) else str(number)

    def __call__(self, node: Any) -> str:
        match node:
            case lnodes.Section(name="Jacobian") if self._affine:
                # A parallelogram's is the same at every point, so it can leave the loop over them.
                self._one_point = True
                text = str(super().__call__(node))
                self._one_point = False
                return text
            case lnodes.Symbol(name="iq") if self._one_point:
                return "0"
            case lnodes.VariableDecl() if not isinstance(node.value, _LITERALS):
                # C++ sees for itself what differs between lanes, such as a choice among numbers.
                return f"auto {self(node.symbol)} = {self(node.value)};\n"
            case lnodes.VariableDecl() if node.symbol.dtype == lnodes.DataType.REAL:
                return f"Lanes {self(node.symbol)} = {self(node.value)};\n"  # the geometry's
            case lnodes.Conditional():
                return (
                    f"math::where({', '.join(map(self, (node.condition, node.true, node.false)))})"
                )
            case lnodes.MathFunction(function="power") if _is_small_whole(node.args[1]):
                return f"math::whole_power<{int(node.args[1].value)}>({self(node.args[0])})"
            case lnodes.MathFunction():
                name = node.function.replace("atan_2", "atan2")
                if name not in _FUNCTIONS:
                    raise NoLanes(f"vector lanes lack the function {name}")
                return f"math::{name}({', '.join(map(self, node.args))})"
        return str(super().__call__(node))


_LITERALS = (lnodes.LiteralFloat, lnodes.LiteralInt)


def _is_small_whole(node: Any) -> bool:
    return isinstance(node, _LITERALS) and node.value % 1 == 0 and abs(node.value) <= 32
