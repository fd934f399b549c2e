/* Assembles a finite element form for one sample, in plain C.

   The loop evaluates one element kernel, compiled by the form compiler FFCx, on a list of cells or
   boundary facets. It adds each entry of the element tensor at a position that was worked out
   beforehand. DOLFINx's own loop repacks the coefficients and searches the sparse matrix on every
   call, which costs several times as much as the kernel of a linear element.

   assembly/loops.py prepares the tables and calls this. It is used where the C++ version
   (cell_loop.hpp) is turned off or cannot be compiled. */
#include <stdint.h>
#include <string.h>

/* The signature of an FFCx kernel. */
typedef void kernel_t(double *tensor, const double *coefficients, const double *constants,
                      const double *coordinates, const int *facet, const uint8_t *permutation,
                      void *custom_data);

void cell_loop(
    uintptr_t kernel,           /* the address of a kernel_t */
    const double *constants,    /* the values of the form's constants */
    const double *row,          /* the values of all the form's coefficients, on the whole mesh */
    double *out,                /* the scalar, vector or matrix values that are added to */
    int64_t cell_count,
    const int32_t *facets,      /* [cell]: the facet's number in its cell; 0 in a cell integral */
    const double *points,       /* [point][3]: the coordinates of the mesh, or null if it moves */
    int axes,
    const int32_t *cell_points, /* [cell][point_count]: indices into `points`. If the mesh moves,
                                   [cell][point_count][axes]: indices into `row` */
    int point_count,
    const int32_t *cell_values, /* [cell][value_count]: indices into `row` */
    int value_count,
    const int32_t *positions,   /* [cell][entry_count]: indices into `out` */
    int entry_count)
{
  const uint8_t no_permutation = 0;
  double coordinates[3 * point_count];
  double coefficients[value_count + 1]; /* C allows no empty array */
  double tensor[entry_count];
  for (int64_t cell = 0; cell < cell_count; cell++) {
    for (int i = 0; i < point_count; i++)
      if (points)
        memcpy(coordinates + 3 * i, points + 3 * (int64_t)*cell_points++, 3 * sizeof(double));
      else
        for (int axis = 0; axis < axes; axis++) coordinates[3 * i + axis] = row[*cell_points++];
    for (int i = 0; i < value_count; i++)
      coefficients[i] = row[*cell_values++];
    memset(tensor, 0, sizeof tensor);
    ((kernel_t *)kernel)(tensor, coefficients, constants, coordinates, facets + cell,
                         &no_permutation, 0);
    for (int i = 0; i < entry_count; i++)
      out[*positions++] += tensor[i];
  }
}
