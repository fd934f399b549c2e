// Assembles a finite element form with SIMD vectors: the vectorized version of cell_loop.c.
//
// For each cell or boundary facet, a loop gathers the coordinates and the coefficients' values,
// evaluates the element kernel, and adds the element tensor to the output at precomputed positions.
// A sample is one set of values of the form's coefficients. `Lanes` is a SIMD vector of WIDTH
// doubles, each of which is called a lane. `OverSamples` has a different sample in each lane.
// `OverCells` serves a single sample, and has a different cell in each lane. Both call the same
// machine code for the kernel and add in the same order, so their results agree bit for bit.
// calls.hpp defines `Call` and the macros that export these structs to Python.
//
// assembly/kernels.py generates the file that includes this one. That file defines `kernel` and
//   AXES     the dimension of the mesh
//   MOVES    whether the mesh moves, so that each sample has its own coordinates
//   POINTS   the number of geometry points of a cell
//   VALUES   the number of coefficient values that the kernel reads on a cell
//   ENTRIES  the number of entries of the element tensor
// VALUES may be 0, so the arrays of that size have a spare entry.
#include "calls.hpp"

namespace {

// The length of a cell's entry in `cell_points`. If the mesh moves, that has an index into `row`
// for each coordinate of each point.
constexpr int POINT_INDICES = MOVES ? POINTS * AXES : POINTS;

struct CellLoop : Call {
  long cell_count;
  const int *facets;       // [cell]: the facet's number within its cell, or 0 in a cell integral
  const double *points;    // [point][3]: the coordinates of the mesh
  const int *cell_points;  // [cell][POINT_INDICES]: indices into `points`, or into `row`
  const int *cell_values;  // [cell][VALUES]: indices into `row`
  const int *positions;    // [cell][ENTRIES]: indices into `out`
  const Lanes *constants;  // the values of the form's constants
};

// How many cells ahead data is prefetched: as many as read and write about 128 SIMD vectors.
constexpr int PREFETCH_CELLS = 1 + 128 / (VALUES + ENTRIES);

struct OverSamples : CellLoop {
  const Lanes *row;  // the values of all the form's coefficients, on the whole mesh
  Lanes *out;        // the scalar, vector or matrix values that are added to

  ALWAYS_INLINE void run() const {
    OverSamples loop = *this;  // a copy, whose tables are advanced from cell to cell
    for (long cell = 0; cell < loop.cell_count; cell++) {
      Lanes coordinates[3 * POINTS], coefficients[VALUES + 1], tensor[ENTRIES];
      if (cell + PREFETCH_CELLS < loop.cell_count) {
        for (int i = 0; i < VALUES; i++)
          __builtin_prefetch(loop.row + loop.cell_values[PREFETCH_CELLS * VALUES + i]);
        for (int i = 0; i < ENTRIES; i++)
          __builtin_prefetch(loop.out + loop.positions[PREFETCH_CELLS * ENTRIES + i]);
      }
      for (int i = 0; i < POINTS; i++)
        for (int axis = 0; axis < AXES; axis++)
          if constexpr (MOVES)
            coordinates[3 * i + axis] = loop.row[loop.cell_points[AXES * i + axis]];
          else
            coordinates[3 * i + axis] = loop.points[3L * loop.cell_points[i] + axis];
      loop.cell_points += POINT_INDICES;
#pragma GCC unroll 16
      for (int i = 0; i < VALUES; i++) coefficients[i] = loop.row[*loop.cell_values++];
      kernel(tensor, coefficients, loop.constants, coordinates, loop.facets + cell);
#pragma GCC unroll 16
      for (int i = 0; i < ENTRIES; i++) loop.out[*loop.positions++] += tensor[i];
    }
  }
};

// Returns the vector whose lane l holds value(l).
template <class Value> INLINE Lanes gather(Value value) {
#if WIDTH == 8
  return Vector{value(0), value(1), value(2), value(3), value(4), value(5), value(6), value(7)};
#elif WIDTH == 4
  return Vector{value(0), value(1), value(2), value(3)};
#else
  return Vector{value(0), value(1)};
#endif
}

struct OverCells : CellLoop {
  const double *row;  // as in OverSamples
  double *out;

  // The remaining fields measure and scale the element matrices of a Jacobian, for the
  // preconditioners (see `CellTraces` in kernels.py). A state is one unknown field, such as the
  // pressure. The pointers are null where this is not wanted.
  double *traces;           // [mesh cell][state]: the sum of |diagonal entries| is added to it
  const double *weights;    // [mesh cell][state]: that of state 0 scales the element matrix
  const int *trace_starts;  // [cell]: where its mesh cell begins in `traces` and `weights`
  long matrix_size;         // the number of rows of an element matrix
  const int *states;        // [row of an element matrix]: its state

  ALWAYS_INLINE void run() const {
    OverCells loop = *this;  // a copy, whose `positions` are advanced from cell to cell
    for (long first = 0, count; first < loop.cell_count; first += count) {
      // Take up to WIDTH cells. They must have the same facet number, as the kernel gets only one.
      count = 1;
      while (count < WIDTH && first + count < loop.cell_count &&
             loop.facets[first + count] == loop.facets[first])
        count++;
      Lanes tensor[ENTRIES];
      loop.evaluate(first, count, tensor);
      for (int lane = 0; lane < count; lane++)
        loop.scatter(first + lane, reinterpret_cast<const double *>(tensor) + lane);
      if (loop.traces) loop.add_traces(first, count, tensor);
    }
  }

  // Computes the element tensors of `count` cells from `first` on. Spare lanes repeat `first`.
  ALWAYS_INLINE void evaluate(long first, long count, Lanes *tensor) const {
    const int *lane_points[WIDTH], *lane_values[WIDTH];
    for (int lane = 0; lane < WIDTH; lane++) {
      const long cell = first + (lane < count ? lane : 0);
      lane_points[lane] = cell_points + cell * POINT_INDICES;
      lane_values[lane] = cell_values + cell * VALUES;
    }
    Lanes coordinates[3 * POINTS], coefficients[VALUES + 1];
    for (int i = 0; i < POINTS; i++)
      for (int axis = 0; axis < AXES; axis++)
        coordinates[3 * i + axis] = gather([&](int lane) {
          return MOVES ? row[lane_points[lane][AXES * i + axis]]
                       : points[3L * lane_points[lane][i] + axis];
        });
    for (int i = 0; i < VALUES; i++)
      coefficients[i] = gather([&](int lane) { return row[lane_values[lane][i]]; });
    kernel(tensor, coefficients, constants, coordinates, facets + first);
  }

  // Adds one cell's element tensor, whose entries are WIDTH doubles apart, to the output.
  ALWAYS_INLINE void scatter(long cell, const double *entries) {
    // Prefetch `positions` 8 kB ahead, once for each cache line of 16 indices.
    for (int i = 0; i < ENTRIES; i += 16) __builtin_prefetch(positions + i + 2048);
    // The rows of a large element matrix are far apart in the output, so prefetch those too.
    if (ENTRIES > 64 && cell + 2 < cell_count)
      for (int i = 0; i < ENTRIES; i += 3) __builtin_prefetch(out + positions[2 * ENTRIES + i]);
    const double weight = weights ? weights[trace_starts[cell]] : 1;
#pragma GCC unroll 4
    for (int i = 0; i < ENTRIES; i++) out[*positions++] += weight * entries[i * WIDTH];
  }

  ALWAYS_INLINE void add_traces(long first, long count, const Lanes *tensor) const {
    Lanes trace = 0.0;
    for (int i = 0; i < matrix_size; i++) {
      trace += math::abs(tensor[i * (matrix_size + 1)]);
      if (i + 1 < matrix_size && states[i + 1] == states[i]) continue;  // not the state's last row
      for (int lane = 0; lane < count; lane++)
        traces[trace_starts[first + lane] + states[i]] += trace.v[lane];
      trace = 0.0;
    }
  }
};

}  // namespace

#define CELL_LOOP_FIELDS \
  FIELD(cell_count), FIELD(facets), FIELD(points), FIELD(cell_points), FIELD(cell_values), \
      FIELD(positions), FIELD(constants), FIELD(row), FIELD(out)

EXPORT_ROUTINE(cell_loop, OverSamples, CELL_LOOP_FIELDS)
EXPORT_ROUTINE(cell_loop_single, OverCells, CELL_LOOP_FIELDS, FIELD(traces), FIELD(weights),
               FIELD(trace_starts), FIELD(matrix_size), FIELD(states))
