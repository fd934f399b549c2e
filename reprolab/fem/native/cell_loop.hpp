// As cell_loop.c, over lanes. The file that includes this defines `kernel` and the three sizes.
extern "C" void cell_loop(const Lanes *constants, const Lanes *row, Lanes *out, long cells,
                          const int *facets, const double *points, const int *cell_points,
                          const int *cell_values, const int *positions) {
  for (long cell = 0; cell < cells; cell++) {
    double x[3 * POINTS];
    Lanes w[VALUES + 1], entries[ENTRIES];
    for (int i = 0; i < POINTS; i++, cell_points++)
      for (int axis = 0; axis < 3; axis++) x[3 * i + axis] = points[3L * *cell_points + axis];
#pragma GCC unroll 16
    for (int i = 0; i < VALUES; i++) w[i] = row[*cell_values++];
#pragma GCC unroll 16
    for (int i = 0; i < ENTRIES; i++) entries[i] = 0.0;
    kernel(entries, w, constants, x, facets + cell);
#pragma GCC unroll 16
    for (int i = 0; i < ENTRIES; i++) out[*positions++] += entries[i];
  }
}
