// A left-looking supernodal factorization in a fixed order. With a matrix in each lane, a vector
// holds one entry of each. With one matrix, it holds neighbouring entries.
#include "solvers.hpp"

namespace {

constexpr int TALL = WIDTH == 8 ? 6 : 3, WIDE = 4;  // a tile's sums fill the registers
constexpr int FEW_COLUMNS = 2;                      // of one matrix: not worth a vector

// One supernode's part in a later one, the target. `own` and `other` are its panels.
template <class T> struct Update {
  Node source;
  const T *own, *other, *d;
  T *target;
  int first;           // the target's first column
  const int *offsets;  // where each of the target's rows begins

  int column(int row) const { return source.rows[row] - first; }

  // Calls take(target's row, j, a[i] . b[j]) for M of the source's rows and N columns of b.
  template <int M, int N, class B, class Take>
  inline __attribute__((always_inline)) void tile(int top, const B *b, Take take) const {
    const int depth = source.width;
    const T *a = own + top * depth;
    B sums[M][N];
    EACH(M, N) sums[i][j] = a[i * depth] * b[j];
    for (int k = 1; k < depth; k++) {
      B right[N];
      if (LANES<T> < LANES<B>) ask_for<M>(a + k * M, FAR / 2);
      UNROLLED for (int j = 0; j < N; j++) right[j] = in_register(b[k * N + j]);
      UNROLLED for (int i = 0; i < M; i++) {
        const B left = in_register(B(a[i * depth + k]));
        UNROLLED for (int j = 0; j < N; j++) sums[i][j] = plus_product(sums[i][j], left, right[j]);
      }
    }
    UNROLLED for (int i = 0; i < M; i++) {
      T *row = target + offsets[source.rows[top + i]];
      UNROLLED for (int j = 0; j < N; j++) take(row, j, sums[i][j]);
    }
  }

  template <int N, class B, class Take>
  inline __attribute__((always_inline)) void tiles(int top, const B *b, Take take) const {
    constexpr int M = LANES<B> == 1 ? 3 : TALL;
    for (; top + M <= source.height; top += M) tile<M, N>(top, b, take);
    for (; top < source.height; top++) tile<1, N>(top, b, take);
  }

  // What N of the source's rows, from `top`, take from the same columns of the target.
  template <int N> void by_entries(int top) const {
    const int depth = source.width;
    T scaled[WIDEST * N];
    int columns[N];
    for (int j = 0; j < N; j++) {
      columns[j] = column(top + j);
      for (int k = 0; k < depth; k++) scaled[k * N + j] = other[(top + j) * depth + k] * d[k];
    }
    tiles<N>(top, scaled, [&](T *row, int j, T sum) { row[columns[j]] -= sum; });
  }

  // The same for rows whose columns lie within N vectors. Columns in between lose zero, as do the
  // entries that follow a row's end.
  template <int N> void by_vectors(int top, int end) const {
    const int depth = source.width, left = column(top);
    Lanes scaled[WIDEST * N];
    for (int i = 0; i < depth * N; i++) scaled[i] = 0.0;
    for (int j = top; j < end; j++)
      for (int k = 0; k < depth; k++)
        lane(scaled[k * N], column(j) - left) = other[j * depth + k] * d[k];
    tiles<N>(top, scaled, [left](T *row, int j, Lanes sum) {
      *reinterpret_cast<Unaligned *>(row + left + j * WIDTH) -= sum.v;
    });
  }

  void run(int top, int end) const {
    if constexpr (LANES<T> == 1) {
      while (end - top > FEW_COLUMNS) {
        int stop = top;
        while (stop < end && column(stop) - column(top) < WIDE * WIDTH) stop++;
        switch ((column(stop - 1) - column(top)) / WIDTH) {
          case 0: by_vectors<1>(top, stop); break;
          case 1: by_vectors<2>(top, stop); break;
          case 2: by_vectors<3>(top, stop); break;
          default: by_vectors<4>(top, stop);
        }
        top = stop;
      }
    } else {
      for (; end - top >= WIDE; top += WIDE) by_entries<WIDE>(top);
      if (end - top == 3) by_entries<3>(top);
    }
    if (end - top == 2) by_entries<2>(top);
    if (end - top == 1) by_entries<1>(top);
  }
};

// Finishes the first `count` columns of M rows. scaled[j][k] is the other factor's, times d[k].
template <int M, class R, class T>
INLINE void finish(R *rows, int width, int count, const T *scaled, const T *inverse) {
  for (int j = 0; j < count; j++) {
    R sums[M];
    UNROLLED for (int i = 0; i < M; i++) sums[i] = rows[i * width + j];
    for (int k = 0; k < j; k++)
      UNROLLED for (int i = 0; i < M; i++)
        sums[i] = less_product(sums[i], rows[i * width + k], R(scaled[j * width + k]));
    UNROLLED for (int i = 0; i < M; i++) rows[i * width + j] = sums[i] * inverse[j];
  }
}

template <class T> void finish_panel(const Node &node, T *panel, const T *scaled, const T *inverse) {
  const int width = node.width;
  int top = width;
  if constexpr (LANES<T> == 1) {  // a row in each lane
    constexpr int M = 4, ROWS = M * WIDTH;
    for (; width > 8 && top + ROWS <= node.height; top += ROWS) {
      Lanes turned[M * WIDEST];
      T *rows = panel + top * width;
      for (int k = 0; k < width; k++)
        EACH(M, WIDTH) turned[i * width + k].v[j] = rows[(i * WIDTH + j) * width + k];
      finish<M>(turned, width, width, scaled, inverse);
      for (int i = 0; i < ROWS; i++)
        for (int k = 0; k < width; k++) *rows++ = lane(turned[i / WIDTH * width + k], i % WIDTH);
    }
  }
  for (; top + 8 <= node.height; top += 8) finish<8>(panel + top * width, width, width, scaled, inverse);
  for (; top + 2 <= node.height; top += 2) finish<2>(panel + top * width, width, width, scaled, inverse);
  if (top < node.height) finish<1>(panel + top * width, width, width, scaled, inverse);
}

// `worst` becomes the least ratio of a pivot to the matrix's own diagonal entry, or 0 for a NaN.
template <class T> struct Factor : Call {
  const Pattern *pattern;
  const T *matrix;
  T *lower, *upper, *d, *inverse;
  int *offsets;
  T *worst;
  Rounded<T> *rounded[2];  // copies of the factors, if wanted

  void run() const {
    const Pattern &p = *pattern;
    T *const factors[] = {lower, upper};
    const int sides = lower == upper ? 1 : 2;
    *worst = 1.0;
    for (int s = 0; s < p.supernodes; s++) {
      const Node node(p, s);
      const int width = node.width;
      T original[WIDEST], scaled[2][WIDEST * WIDEST];
      for (int i = 0; i < node.height; i++) offsets[node.rows[i]] = node.panel + i * width;
      for (int side = 0; side < sides; side++) {
        T *own = factors[side];
        load(s, own, p.load_from + (sides == 1 ? 1 : side));  // a row's entries lie together
        for (int j = 0; j < width; j++) original[j] = own[node.panel + j * width + j];
        for (const int *u = p.updates + 3 * p.update_starts[s];
             u < p.updates + 3 * p.update_starts[s + 1]; u += 3) {
          const Node source(p, u[0]);
          const T *other = factors[1 - side] + source.panel;
          Update<T>{source, own + source.panel, other, d + source.first, own, node.first, offsets}
              .run(u[1], u[2]);
        }
      }
      T *pivots = d + node.first, *inverses = inverse + node.first;
      for (int i = 0; i < width; i++) {
        T *row[] = {lower + node.panel + i * width, upper + node.panel + i * width};
        for (int side = 0; side < sides; side++) finish<1>(row[side], width, i, scaled[side], inverses);
        for (int side = 0; side < sides; side++)
          for (int k = 0; k < i; k++) scaled[side][i * width + k] = row[1 - side][k] * pivots[k];
        T pivot = row[0][i];
        for (int k = 0; k < i; k++) pivot = less_product(pivot, row[0][k], scaled[0][i * width + k]);
        pivots[i] = pivot, inverses[i] = 1.0 / pivot;
        const T share = magnitude(pivot) / max_value(magnitude(original[i]), magnitude(pivot));
        *worst = where(share >= *worst, *worst, where(share == share, share, T(0.0)));
      }
      for (int side = 0; side < sides; side++) {
        finish_panel(node, factors[side] + node.panel, scaled[side], inverses);
        if (Rounded<T> *copy = rounded[side])
          for (int i = node.panel, end = p.panels[s + 1]; i < end; i++) {
            if (LANES<T> > 1) ask_for(copy + i);
            copy[i] = factors[side][i];
          }
      }
    }
  }

  void load(int s, T *own, const int *from) const {
    const Pattern &p = *pattern;
    for (int i = p.panels[s], end = p.panels[s + 1]; i < end; i++) {
      if (LANES<T> > 1) ask_for(own + i);
      own[i] = 0.0;
    }
    for (long i = p.load_starts[s]; i < p.load_starts[s + 1]; i++) {
      if (i + SOON < p.load_starts[p.supernodes]) __builtin_prefetch(matrix + from[2 * (i + SOON)]);
      own[p.load_to[i]] = matrix[from[2 * i]];
    }
  }
};

}  // namespace

EXPORT_BOTH(factor, Factor)
