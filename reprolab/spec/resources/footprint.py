"""Estimates the linear solver and the memory of one finite element model, before it is meshed.

The estimate needs only the spec (a study's YAML file) and an `Outline`, which has the mesh's counts
and a box of cells that resembles it. The size of the sparse factor comes from nested dissection of
that box (George, SIAM Journal on Numerical Analysis, 1973). A *state* is an unknown field, and a
*sample* is one value of the PDE's inputs with its solution. A *lane* is a slot of a SIMD vector, in
which one of several samples is solved.
"""

import math
from dataclasses import dataclass, replace

from reprolab.base.machine import total_memory_bytes
from reprolab.base.text import format_bytes
from reprolab.spec.mesh_outline import Outline
from reprolab.spec.model import Spec
from reprolab.spec.resources.limits import MORPH_FACTORED_NODES
from reprolab.spec.resources.linear_solvers import (
    MAX_LANES,
    MAX_MATRIX_ENTRIES,
    JacobianSizes,
    LinearMethod,
    method_for,
)
from reprolab.spec.sections.geometry import DOMAIN
from reprolab.spec.sections.problem import State

_LIBRARY_BYTES = 450e6  # roughly what a process takes once DOLFINx and the rest are imported
# The factor by which the estimated fill may be off, either way. The tests check it on three grids.
_FILL_UNCERTAINTY = 1.4
# The fill with METIS's ordering over that with straight cuts, measured for every type of element.
_METIS_FILL_RATIO = 0.8
_SAMPLES_PER_CHUNK = 32  # A study solves and stores this many together.
# SuperLU keeps two triangular factors with their indices, and its ordering gives more fill.
_MORPH_BYTES_PER_FACTOR_ENTRY = 40


@dataclass(frozen=True)
class Footprint:
    """The estimated sizes, solver and memory of one model."""

    sizes: JacobianSizes
    # The likeliest solver first. There are several if the uncertain fill could change the choice.
    methods: tuple[LinearMethod, ...]
    bytes: float  # of one process that solves on this mesh
    model_bytes: float  # the part of that for the assembly's tables and the solver
    cell_entries: float  # the number of entries of all element matrices, before they are added up

    @property
    def why_too_large(self) -> str | None:
        """Why the model cannot be solved on this machine, or None."""
        remedy = "Use a coarser mesh, a lower degree or, in time, fewer saved times"
        if self.bytes > _FILL_UNCERTAINTY * total_memory_bytes():
            return (
                f"solving for {self.sizes.unknowns:,} unknowns needs about "
                f"{format_bytes(self.bytes)} of memory, and this machine has "
                f"{format_bytes(total_memory_bytes())}. {remedy}"
            )
        entries = self.sizes.entries
        if entries > MAX_MATRIX_ENTRIES:
            return f"a matrix of {entries:.2g} entries is beyond 32-bit indices. {remedy}"
        return None


def estimate_footprint(spec: Spec, outline: Outline, few_samples: bool = False) -> Footprint:
    """Estimate one model. With `few_samples`, it holds only one factorization at a time."""
    problem = spec.problem
    states = list(problem.unknowns(outline.dimension).values())
    cell_entries = outline.cells * sum(_dofs_per_cell(state, outline) for state in states) ** 2
    degree = max(state.degree for state in states)
    factor_entries, operations = _nested_dissection_cost(outline.box, states)
    sizes = JacobianSizes(
        dimension=outline.dimension,
        unknowns=outline.state_size(problem),
        states=len(states),
        entries=_assembled_fraction(degree, outline) * cell_entries,
        is_symmetric=problem.is_probably_symmetric,
        factor_entries=factor_entries,
        operations=operations,
    )
    candidates = [
        method_for(_with_scaled_fill(sizes, scale), spec.solver, bool(spec.time))
        for scale in (1, 1 / _FILL_UNCERTAINTY, _FILL_UNCERTAINTY)
    ]
    methods = tuple(dict.fromkeys(candidates))
    method = methods[0]
    if few_samples and method in (LinearMethod.LANES, LinearMethod.SHARED):
        method = LinearMethod.DIRECT

    sample_bytes = 3 * 8 * _SAMPLES_PER_CHUNK * outline.sample_size(spec)  # three copies in float64
    # A 32-bit position for each entry of an element matrix, and a rough allowance for the mesh.
    table_bytes = 4 * cell_entries + 200 * outline.dimension * outline.cells
    model_bytes = table_bytes + _solver_bytes(sizes, method, spec) + _morph_bytes(spec, outline)
    total_bytes = _LIBRARY_BYTES + sample_bytes + model_bytes
    return Footprint(sizes, methods, total_bytes, model_bytes, cell_entries)


def _solver_bytes(sizes: JacobianSizes, method: LinearMethod, spec: Spec) -> float:
    """Estimate the solver's memory, from rough counts of the copies and work vectors it keeps."""
    matrix, vector, factor = 8 * sizes.entries, 8 * sizes.unknowns, sizes.factor_bytes
    if method is LinearMethod.LANES:  # a direct solver, with one factorization in each lane
        return (MAX_LANES + 1) * (1.5 * factor + 2 * matrix + 30 * vector)
    if method is LinearMethod.SHARED:  # `block_size` Krylov solves share one factorization
        per_sample = matrix + (16 if sizes.is_symmetric else 80) * vector  # CG or GMRES
        return factor + 6 * matrix + sizes.block_size * per_sample
    if method is LinearMethod.PETSC and spec.solver.linear != "iterative":
        is_direct = sizes.states > 1 or spec.solver.linear == "direct"
    else:
        is_direct = method is LinearMethod.DIRECT
    return 1.5 * factor + 6 * matrix if is_direct else 8 * matrix + 60 * vector


def _morph_bytes(spec: Spec, outline: Outline) -> float:
    """Estimate the memory that moves the mesh: tables, moved points, and the elastic extension."""
    morph, dimension = spec.geometry.morph, outline.dimension
    if not morph:
        return 0
    # The cells are taken to be curved. A chunk of samples is held as displacements and positions.
    points = State(degree=2, components=dimension)
    coordinates = dimension * 2**dimension * outline.nodes
    tables = 24 * outline.cells * _dofs_per_cell(points, outline)
    total = tables + 2 * 8 * _SAMPLES_PER_CHUNK * coordinates
    if DOMAIN not in morph and outline.nodes <= MORPH_FACTORED_NODES[dimension]:
        entries, _ = _nested_dissection_cost(outline.box, [State(components=dimension)])
        total += _MORPH_BYTES_PER_FACTOR_ENTRY * entries
    return float(total)


def _dofs_per_cell(state: State, outline: Outline) -> int:
    if outline.is_simplicial:
        return state.components * math.comb(state.degree + outline.dimension, outline.dimension)
    return int(state.components * (state.degree + 1) ** outline.dimension)


def _assembled_fraction(degree: int, outline: Outline) -> float:
    """Return the nonzeros of the assembled matrix over the entries of all element matrices."""
    dimension = outline.dimension
    if outline.is_simplicial and dimension > 1:  # a heuristic, which the tests check to 30%
        return float((degree / (degree + 1)) ** (1.25 * (dimension - 1)))
    # Along each axis of a grid, neighbouring cells share one of their (degree + 1)^2 entries.
    return float(((degree + 1) ** 2 - 1) ** dimension / (degree + 1) ** (2 * dimension))


def _with_scaled_fill(sizes: JacobianSizes, scale: float) -> JacobianSizes:
    """Scale the factor's entries. A dense block of n^2 of them takes n^3 operations to factor."""
    return replace(
        sizes, factor_entries=scale * sizes.factor_entries, operations=scale**1.5 * sizes.operations
    )


def _nested_dissection_cost(box: tuple[float, ...], states: list[State]) -> tuple[float, float]:
    """Return the factor's entries and the operations to compute it, for a box of cells.

    The pieces of the box are halved along their longest axis again and again. Each cut is a
    separator: a dense block of unknowns, coupled to those on the earlier cuts around its piece.
    """
    axes = range(len(box))
    pieces = [1] * len(box)  # along each axis

    def unknowns_on_cut(axis: int) -> float:
        """Count the unknowns on a cut across one piece, normal to this axis.

        An axis of n cells has degree * n + 1 nodes. The extra one is divided among its pieces.
        """
        extents = [(box[i] / pieces[i], 1 / pieces[i]) for i in axes if i != axis]
        return sum(
            state.components * math.prod(state.degree * cells + end for cells, end in extents)
            for state in states
        )

    node_spacing = 1 / max(state.degree for state in states)  # in cells
    entries = operations = 0.0
    while True:
        axis = max(axes, key=lambda i: box[i] / pieces[i])
        separator = unknowns_on_cut(axis)
        # These are the unknowns on earlier cuts around an average piece. Outer faces are no cuts.
        border = sum(2 * (1 - 1 / pieces[i]) * unknowns_on_cut(i) for i in axes)
        count = math.prod(pieces)
        entries += count * separator * (separator / 2 + border)
        operations += count * separator * (separator**2 / 3 + separator * border + border**2)
        pieces[axis] *= 2
        if box[axis] / pieces[axis] <= node_spacing:
            return _METIS_FILL_RATIO * entries, _METIS_FILL_RATIO**0.5 * operations
