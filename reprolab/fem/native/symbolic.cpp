// The structure of a factor, from that of its matrix. See symbolic.py.
#include "solvers.hpp"

namespace {

constexpr double ZEROS = 0.1;  // of a supernode's entries: a few make wider ones, which are faster

struct OfGraph : Call {
  long size;
  const int *starts, *columns;
  int *marks;
};

// Each column's parent in the elimination tree (`size` for a root), and its entries below the
// diagonal. Counting stops once there are more than `most`.
struct Tree : OfGraph {
  long most;
  int *parents, *counts;

  void run() const {
    long total = 0;
    for (int row = 0; row < size && total <= most; row++) {
      parents[row] = size, marks[row] = row;
      for (int k = starts[row]; k < starts[row + 1]; k++)
        for (int column = columns[k]; column < row && marks[column] != row; column = parents[column]) {
          if (parents[column] == size) parents[column] = row;
          marks[column] = row, counts[column]++, total++;
        }
    }
  }
};

// The columns in postorder, and which of them begin a supernode. A column follows the last of its
// `children`, and joins that one's supernode if this stores few zeros.
struct Merge : Call {
  long size;
  const int *parents, *counts, *child_starts, *children;
  int *stack, *sequence;
  char *begins;

  void run() const {
    int depth = 0;
    for (int column = size, place = size;; sequence[--place] = column = stack[--depth]) {
      for (int k = child_starts[column]; k < child_starts[column + 1]; k++) stack[depth++] = children[k];
      if (!depth) break;
    }
    long width = 0, exact = 0;
    for (int place = 0; place < size; place++) {
      const long height = counts[sequence[place]] + 1;
      width++, exact += height;
      const long stored = width * height + width * (width - 1) / 2;
      const bool follows = place && parents[sequence[place - 1]] == sequence[place];
      begins[place] = !follows || width > WIDEST || stored - exact > ZEROS * stored + 2;
      if (begins[place]) width = 1, exact = height;
    }
  }
};

// Each supernode's rows, in rising order, from `ends` on.
struct Rows : OfGraph {
  const int *node_of, *parents;
  int *ends, *rows;

  void run() const {
    for (int row = 0; row < size; row++) {
      const int own = node_of[row];
      rows[ends[own]++] = marks[own] = row;
      for (int k = starts[row]; k < starts[row + 1]; k++)
        for (int node = node_of[columns[k]]; node < own && marks[node] != row; node = parents[node])
          rows[ends[node]++] = marks[node] = row;
    }
  }
};

}  // namespace

EXPORT(tree, Tree)
EXPORT(merge, Merge)
EXPORT(rows, Rows)
