// As cell_loop.c, with a sample or a cell in each lane. The file that includes this defines the
// sizes and `kernel`. Both loops run that very code and add in one order, so their bits agree.
struct Loop : Call {
  long cells;
  const int *facets;
  const double *points;
  const int *cell_points, *cell_values, *positions;
  const Lanes *constants;
};

struct OverSamples : Loop {
  const Lanes *row;
  Lanes *out;
};

// From `traces` on, see ByCell in kernels.py. They and the weights may be null.
struct OverCells : Loop {
  const double *row;
  double *out, *traces;
  const double *weights;
  long side;
  const int *trace_starts, *states;
};

constexpr int AHEAD = 1 + 128 / (VALUES + ENTRIES);  // cells between asking for data and using it

extern "C" void cell_loop(const OverSamples *arguments) {
  OverSamples a = *arguments;
  for (long cell = 0; cell < a.cells; cell++) {
    Lanes x[3 * POINTS], w[VALUES + 1], entries[ENTRIES];
    if (cell + AHEAD < a.cells) {
      for (int i = 0; i < VALUES; i++) __builtin_prefetch(a.row + a.cell_values[AHEAD * VALUES + i]);
      for (int i = 0; i < ENTRIES; i++) __builtin_prefetch(a.out + a.positions[AHEAD * ENTRIES + i]);
    }
    for (int i = 0; i < POINTS; i++, a.cell_points++)
      for (int axis = 0; axis < AXES; axis++) x[3 * i + axis] = a.points[3L * *a.cell_points + axis];
#pragma GCC unroll 16
    for (int i = 0; i < VALUES; i++) w[i] = a.row[*a.cell_values++];
    kernel(entries, w, a.constants, x, a.facets + cell);
#pragma GCC unroll 16
    for (int i = 0; i < ENTRIES; i++) a.out[*a.positions++] += entries[i];
  }
}

template <class At> INLINE Lanes gathered(At at) {
#if WIDTH == 8
  return Vector{at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)};
#elif WIDTH == 4
  return Vector{at(0), at(1), at(2), at(3)};
#else
  return Vector{at(0), at(1)};
#endif
}

extern "C" void cell_loop_alone(const OverCells *arguments) {
  OverCells a = *arguments;
  for (long first = 0, count; first < a.cells; first += count) {
    count = 1;  // a kernel serves one facet of the reference cell
    while (count < WIDTH && first + count < a.cells && a.facets[first + count] == a.facets[first]) count++;
    const int *points[WIDTH], *values[WIDTH];
    for (int lane = 0; lane < WIDTH; lane++) {
      const long cell = first + (lane < count ? lane : 0);
      points[lane] = a.cell_points + cell * POINTS, values[lane] = a.cell_values + cell * VALUES;
    }
    Lanes x[3 * POINTS], w[VALUES + 1], entries[ENTRIES];
    for (int i = 0; i < POINTS; i++)
      for (int axis = 0; axis < AXES; axis++)
        x[3 * i + axis] = gathered([&](int lane) { return a.points[3L * points[lane][i] + axis]; });
    for (int i = 0; i < VALUES; i++) w[i] = gathered([&](int lane) { return a.row[values[lane][i]]; });
    kernel(entries, w, a.constants, x, a.facets + first);
    for (int lane = 0; lane < count; lane++) {
      const double *own = reinterpret_cast<const double *>(entries) + lane;
      for (int i = 0; i < ENTRIES; i += 16) __builtin_prefetch(a.positions + i + 2048);
      if (ENTRIES > 64 && first + lane + 2 < a.cells)  // a large matrix, whose rows are far apart
        for (int i = 0; i < ENTRIES; i += 3) __builtin_prefetch(a.out + a.positions[2 * ENTRIES + i]);
      const double weight = a.weights ? a.weights[a.trace_starts[first + lane]] : 1;
#pragma GCC unroll 4
      for (int i = 0; i < ENTRIES; i++) a.out[*a.positions++] += weight * own[i * WIDTH];
    }
    Lanes trace = 0.0;
    for (int i = 0; a.traces && i < a.side; i++) {
      trace += math::abs(entries[i * (a.side + 1)]);
      if (i + 1 < a.side && a.states[i + 1] == a.states[i]) continue;
      for (int lane = 0; lane < count; lane++) a.traces[a.trace_starts[first + lane] + a.states[i]] += trace.v[lane];
      trace = 0.0;
    }
  }
}
