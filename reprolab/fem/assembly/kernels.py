"""Generates and compiles SIMD element kernels in C++.

An element kernel computes one cell's contribution to a form. FFCx, the form compiler of FEniCSx,
builds it as a syntax tree and prints that as C. This module prints the same tree as C++ in which
each `double` has become `Lanes` (native/lanes.hpp), a SIMD vector whose entries are called lanes.
It then compiles the kernel into the two loops of native/cell_loop.hpp: one has a different sample
in each lane, and the other different cells of a single sample.

A *row* is the flat array from which a form's coefficients take their values for one sample. The
*load* is a constant of the form that scales the external forces during load stepping. A `CellLoop`
is one kernel's form with the index tables of its cells. A `SimdTarget` compiles libraries and
allocates arrays for this processor's number of lanes.
"""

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
from reprolab.fem.assembly.loops import CellLoop
from reprolab.fem.forms.variables import Space
from reprolab.fem.native.calls import Call, FieldValue, Routine, as_int32
from reprolab.fem.native.lanes import LaneCompileError, SimdTarget

_KERNEL_FLAGS = ("-ffp-contract=fast", "-funsafe-math-optimizations", "-fno-tree-vectorize")
# Unrolling keeps a small element tensor in registers. A large one would take a minute to compile.
_UNROLL_FLAG = "--param=max-completely-peeled-insns=4000"
_MAX_UNROLLED_ENTRIES = 16
# Integer powers up to this become products. It is a choice that covers any likely material law.
_MAX_EXPANDED_POWER = 32
# This is in the key of each cached library, so that a change to this file compiles it again.
_GENERATOR_HASH = file_hash(Path(__file__))

_LITERALS = (lnodes.LiteralFloat, lnodes.LiteralInt)
_LANE_FUNCTIONS = {  # those that lanes.hpp defines
    *("abs", "min_value", "max_value", "power", "sqrt", "exp", "ln", "erf", "bessel_j", "bessel_y"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
}
# The kernel's arguments have FFCx's names: A is the element tensor, w the coefficients' values and
# c the constants. It is never inlined, so that both loops run the same machine code.
_SOURCE_TEMPLATE = """#include "lanes.hpp"
constexpr int AXES = {axes}, POINTS = {points}, VALUES = {values}, ENTRIES = {entries};
constexpr bool MOVES = {moves:d};
extern "C" {{ const char *used_coefficients = "{used_coefficients}"; }}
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
# The arguments that tell the single-sample loop to collect no `CellTraces`.
_NO_TRACES: dict[str, FieldValue] = {
    "traces": None,
    "weights": None,
    "trace_starts": None,
    "matrix_size": 0,
    "states": None,
}


class CellTraces:
    """Collects a measure of each cell's stiffness while one sample's Jacobian is assembled.

    Afterwards `traces[cell, state]` is the sum of the absolute diagonal entries of the cell's
    element matrix, in the rows of that state (unknown field). The preconditioners compare these
    between samples. If `weights` of the same shape are given, each element matrix is multiplied by
    `weights[cell, 0]` before it is added.
    """

    def __init__(self, space: Space, weights: Array | None = None) -> None:
        rows_per_state = [state.cells.shape[1] * state.components for state in space.fields]
        self._states = as_int32(np.repeat(np.arange(len(rows_per_state)), rows_per_state))
        self._weights = weights
        self.traces = np.zeros((len(space.cell_entries), len(rows_per_state)))

    def loop_arguments(self, cells: Array) -> dict[str, FieldValue]:
        """Return the extra arguments of the C++ loop that visits these cells."""
        return {
            "traces": self.traces,
            "weights": self._weights,
            "trace_starts": as_int32(cells * self.traces.shape[1]),
            "matrix_size": len(self._states),
            "states": self._states,
        }


@dataclass(frozen=True)
class Adder:
    """A compiled loop that is bound to its arrays. Each `call()` adds to the output again."""

    call: Call
    constants: Array  # (the form's constants, lanes)
    load_indices: Array  # the rows of `constants` that hold the load

    def __call__(self, loads: Array | float) -> None:
        """Set the load, for each lane or for all, and then run the loop."""
        self.constants[self.load_indices] = loads
        self.call()


class LaneLoop:
    """The compiled C++ for some loops over the same cells or facets, fused into one pass."""

    def __init__(self, loops: list[CellLoop], target: SimdTarget) -> None:
        first = loops[0]
        self._target = target
        self._cells = first.cells
        library = _compile(loops, target)
        self._over_samples = Routine(library, "cell_loop")
        self._over_cells = Routine(library, "cell_loop_single")

        # The library records which coefficients it reads, so that a cached one needs no FFCx.
        used = json.loads(ctypes.c_char_p.in_dll(library, "used_coefficients").value or b"")
        self._tables: dict[str, FieldValue] = {
            "cell_count": len(first.facets),
            "facets": first.facets,  # each facet's number in its cell, or 0 in a cell integral
            "points": first.domain.points,
            "cell_points": first.geometry_table,
            "cell_values": np.hstack(list(map(CellLoop.value_indices, loops, used))),
            "positions": first.positions,  # the indices of the output to which each cell adds
        }
        self._constants = np.concatenate([loop.constants(load=1) for loop in loops])
        unloaded = np.concatenate([loop.constants(load=0) for loop in loops])
        # The load is recognized as the only constant that differs between these two.
        self._load_indices = np.flatnonzero(self._constants > unloaded)

    def bind(self, out: Array, rows: Array, traces: CellTraces | None = None) -> Adder:
        """Bind the loop to its output and its rows.

        Both arrays have a column for each lane's sample, or else hold a single sample.
        """
        constants = self._target.zeros(len(self._constants))
        constants[:] = self._constants[:, None]
        if out.ndim == 1 or out.shape[1] == 1:
            extra = _NO_TRACES if traces is None else traces.loop_arguments(self._cells)
            call = self._over_cells.bind(
                **self._tables, **extra, constants=constants, row=rows, out=out
            )
        else:
            call = self._over_samples.bind(**self._tables, constants=constants, row=rows, out=out)
        return Adder(call, constants, self._load_indices)


def syntax_trees(loop: CellLoop) -> tuple[list[int], list[Any]]:
    """Run FFCx, and return the indices of the coefficients that it reads and its syntax trees."""
    options = ffcx.get_options({"scalar_type": "float64"})
    analysis = analyze_ufl_objects([loop.form], "float64")
    used_coefficients = list(analysis.form_data[0].original_coefficient_positions)
    trees = [
        IntegralGenerator(integral, FFCXBackend(integral, options)).generate(cell_type)
        for integral in compute_ir(analysis, {}, "", options, False).integrals
        for cell_type in {cell_type for cell_type, _ in integral.expression.integrand}
    ]
    return used_coefficients, trees


def _compile(loops: list[CellLoop], target: SimdTarget) -> ctypes.CDLL:
    point_count = loops[0].cell_points.shape[1]
    entry_count = loops[0].positions.shape[1]
    mesh, moves = loops[0].domain.mesh, loops[0].coordinate_indices is not None
    is_affine = mesh.is_affine and (mesh.is_simplicial or not moves)  # as a parallelogram may bend
    signatures = [loop.form.signature() for loop in loops]
    key = signatures, point_count, entry_count, is_affine, moves, _GENERATOR_HASH
    unroll = [_UNROLL_FLAG] if entry_count <= _MAX_UNROLLED_ENTRIES else []
    return target.library(key, partial(_generate_source, loops, is_affine), *_KERNEL_FLAGS, *unroll)


def _generate_source(loops: list[CellLoop], is_affine: bool) -> str:
    """Return C++ with one kernel that runs the kernels of all the loops in turn."""
    used_coefficients = []
    total_values = 0
    body = ""
    for loop in loops:
        used, trees = syntax_trees(loop)
        used_coefficients.append(used)
        value_count = loop.value_indices(used).shape[1]
        total_values += value_count
        for tree in trees:
            body += "{\n" + _LaneFormatter(is_affine)(tree) + "}\n"
        body += f"w += {value_count}, c += {len(loop.constants(load=1))};\n"  # the next loop's data
    return _SOURCE_TEMPLATE.format(
        axes=loops[0].domain.mesh.dimension,
        moves=loops[0].coordinate_indices is not None,
        points=loops[0].cell_points.shape[1],
        values=total_values,
        entries=loops[0].positions.shape[1],
        used_coefficients=used_coefficients,
        body=body,
    )


class _LaneFormatter(Formatter):  # type: ignore[misc]
    """FFCx's printer of C, changed to print C++ over `Lanes`."""

    def __init__(self, is_affine: bool) -> None:
        super().__init__("float64")
        self._is_affine = is_affine
        self._uses_first_point = False

    def _dtype_to_name(self, dtype: Any) -> str:
        return "Lanes" if dtype == lnodes.DataType.SCALAR else str(super()._dtype_to_name(dtype))

    def _format_number(self, number: Any) -> str:
        return repr(float(number)) if isinstance(number, float) else str(number)

    def __call__(self, node: Any) -> str:
        match node:
            case lnodes.Section(name="Jacobian") if self._is_affine:
                # An affine cell's map has the same Jacobian at every quadrature point `iq`. Using
                # the first point's lets the compiler move it out of the loop over the points.
                self._uses_first_point = True
                text = str(super().__call__(node))
                self._uses_first_point = False
                return text
            case lnodes.Symbol(name="iq") if self._uses_first_point:
                return "0"
            case lnodes.VariableDecl() if not isinstance(node.value, _LITERALS):
                # Let C++ deduce whether the value differs between lanes. Even a conditional with
                # two literal branches may, through its condition.
                return f"auto {self(node.symbol)} = {self(node.value)};\n"
            case lnodes.VariableDecl() if node.symbol.dtype == lnodes.DataType.REAL:
                # This is FFCx's type for geometry, which differs between lanes that hold cells.
                return f"Lanes {self(node.symbol)} = {self(node.value)};\n"
            case lnodes.Conditional():
                arguments = map(self, (node.condition, node.true, node.false))
                return f"math::where({', '.join(arguments)})"
            case lnodes.MathFunction(function="power") if _is_small_integer(node.args[1]):
                return f"math::integer_power<{int(node.args[1].value)}>({self(node.args[0])})"
            case lnodes.MathFunction():
                name = node.function.replace("atan_2", "atan2")
                if name not in _LANE_FUNCTIONS:
                    raise LaneCompileError(f"the SIMD kernels do not have the function {name}")
                return f"math::{name}({', '.join(map(self, node.args))})"
        return str(super().__call__(node))


def _is_small_integer(node: Any) -> bool:
    if not isinstance(node, _LITERALS):
        return False
    return bool(node.value % 1 == 0 and abs(node.value) <= _MAX_EXPANDED_POWER)
