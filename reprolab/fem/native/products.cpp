// Products of a matrix in compressed rows with vectors.
#include "solvers.hpp"

namespace {

template <class T> struct OfMatrix : Call {
  long size;
  const int *starts, *columns;
  const T *matrix;
};

// rest = right - matrix x, in the rows that `free` marks. `worst` becomes the backward error: the
// largest ratio of a row's rest to its terms, were each state everywhere at its largest.
template <class T> struct Check : OfMatrix<T> {
  const char *free;
  const int *state_of;
  const T *x, *right;
  T *rest, *worst;

  void run() const {
    const OfMatrix<T> &a = *this;
    T largest[MOST_STATES] = {}, most = 0.0;
    for (int i = 0; i < a.size; i++) largest[state_of[i]] = max_value(largest[state_of[i]], magnitude(x[i]));
    for (int i = 0; i < a.size; i++) {
      if (!free[i]) continue;
      T sum = right[i], terms = 1e-300;
      for (int k = a.starts[i]; k < a.starts[i + 1]; k++) {
        ask_for(a.matrix + k);
        sum = less_product(sum, a.matrix[k], x[a.columns[k]]);
        terms = plus_product(terms, magnitude(a.matrix[k]), largest[state_of[a.columns[k]]]);
      }
      rest[i] = sum;
      const T share = magnitude(sum) / terms;
      most = where(share <= most, most, where(share == share, share, T(1.0)));
    }
    *worst = most;
  }
};

// |matrix| a and |matrix| b, for the pairs (a, b) in `pairs`.
template <class T> struct Sizes : OfMatrix<T> {
  const T *pairs;
  T *out;

  void run() const {
    const OfMatrix<T> &a = *this;
    for (int i = 0; i < a.size; i++) {
      T first = 0.0, second = 0.0;
      for (int k = a.starts[i]; k < a.starts[i + 1]; k++) {
        ask_for(a.matrix + k);
        first = plus_product(first, magnitude(a.matrix[k]), pairs[a.columns[k]]);
        second = plus_product(second, magnitude(a.matrix[k]), pairs[a.size + a.columns[k]]);
      }
      out[i] = first, out[a.size + i] = second;
    }
  }
};

// out = matrix x. A point's components have the same columns, which `columns` here lists only once.
struct Product : OfMatrix<double> {
  long groups;
  const int *group_starts;
  const double *x;
  double *out;

  template <int M> inline __attribute__((always_inline)) void rows(int top, const int *at, int length) const {
    const double *values = matrix + starts[top];
    double sums[M][2] = {};
    int k = 0;
    for (; k + 2 <= length; k += 2) {
      ask_for(values + k * M), ask_for(at + k, FAR / 4);
      EACH(M, 2) sums[i][j] = plus_product(sums[i][j], values[i * length + k + j], x[at[k + j]]);
    }
    if (k < length) EACH(M, 1) sums[i][0] = plus_product(sums[i][0], values[i * length + k], x[at[k]]);
    EACH(M, 1) out[top + i] = sums[i][0] + sums[i][1];
  }

  void run() const {
    const int *at = columns;
    for (int group = 0; group < groups; group++) {
      int top = group_starts[group];
      const int end = group_starts[group + 1], length = starts[top + 1] - starts[top];
      for (; top + 3 <= end; top += 3) rows<3>(top, at, length);
      if (end - top == 2) rows<2>(top, at, length);
      if (end - top == 1) rows<1>(top, at, length);
      at += length;
    }
  }
};

}  // namespace

EXPORT_BOTH(check, Check)
EXPORT_BOTH(sizes, Sizes)
EXPORT(product, Product)
