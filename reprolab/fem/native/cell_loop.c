/* Runs one FFCx kernel over cells or facets, and adds each entry at a position worked out
   beforehand. DOLFINx's own loop repacks coefficients and searches the matrix on every call, which
   costs several times what a linear element's kernel does. */
#include <stdint.h>
#include <string.h>

typedef void kernel_t(double *, const double *, const double *, const double *, const int *,
                      const uint8_t *, void *);

void cell_loop(uintptr_t kernel, const double *constants, const double *row, double *out,
               int64_t cells, const int32_t *facets, const double *points,
               const int32_t *cell_points, int n_points, const int32_t *cell_values, int n_values,
               const int32_t *positions, int n_entries)
{
  const uint8_t unpermuted = 0;
  double x[3 * n_points], w[n_values + 1], entries[n_entries];
  for (int64_t cell = 0; cell < cells; cell++) {
    for (int i = 0; i < n_points; i++)
      memcpy(x + 3 * i, points + 3 * (int64_t)*cell_points++, 3 * sizeof(double));
    for (int i = 0; i < n_values; i++)
      w[i] = row[*cell_values++];
    memset(entries, 0, sizeof entries);
    ((kernel_t *)kernel)(entries, w, constants, x, facets + cell, &unpermuted, 0);
    for (int i = 0; i < n_entries; i++)
      out[*positions++] += entries[i];
  }
}
