// Substitution with the factors of factor.cpp, which are F with pivots D. An unknown is R of X.
// However the work is tiled, an unknown loses its products in one order.
#include "solvers.hpp"

namespace {

template <int R, class F, class X, class D> struct Substitution {
  // As many sums as keep the arithmetic busy. Factors in lanes wait for memory anyway.
  static constexpr int TILE = LANES<D> > 1 ? 4 : R == 1 ? 8 : (WIDTH == 8 ? 16 : 8) / R;
  static constexpr int ROWS = LANES<D> > 1 ? 8 : 32;  // of a panel at a time, going backward
  X *x;

  // M rows from `top` lose their products with the supernode's first `count` unknowns.
  template <int M>
  inline __attribute__((always_inline)) void forward(const Node &node, const F *panel, int top,
                                                     int count) const {
    X sums[M][R];
    EACH(M, R) sums[i][j] = x[node.rows[top + i] * R + j];
    const F *rows = panel + top * node.width;
    for (int k = 0; k < count; k++) {
      ask_for<M>(rows + k * M);
      X known[R];
      UNROLLED for (int j = 0; j < R; j++) known[j] = in_register(x[(node.first + k) * R + j]);
      EACH(M, R) sums[i][j] = less_product(sums[i][j], X(rows[i * node.width + k]), known[j]);
    }
    EACH(M, R) x[node.rows[top + i] * R + j] = sums[i][j];
  }

  // M of the supernode's unknowns from `left` lose their products with some rows below it.
  template <int M>
  inline __attribute__((always_inline)) void backward(const Node &node, const F *panel, int left,
                                                      int top, int end) const {
    X sums[M][R];
    EACH(M, R) sums[i][j] = x[(node.first + left + i) * R + j];
    for (int k = end - 1; k >= top; k--) {
      ask_for<M>(panel + k * node.width + left, -FAR);
      X known[R];
      UNROLLED for (int j = 0; j < R; j++) known[j] = in_register(x[node.rows[k] * R + j]);
      EACH(M, R) sums[i][j] = less_product(sums[i][j], X(panel[k * node.width + left + i]), known[j]);
    }
    EACH(M, R) x[(node.first + left + i) * R + j] = sums[i][j];
  }

  template <int M>
  inline __attribute__((always_inline)) void rows_from(const Node &node, const F *panel, int top) const {
    for (; top + M <= node.height; top += M) forward<M>(node, panel, top, node.width);
    if constexpr (M > 1) rows_from<M / 2>(node, panel, top);
  }

  template <int M>
  inline __attribute__((always_inline)) void columns_from(const Node &node, const F *panel, int left,
                                                          int top, int end) const {
    for (; left + M <= node.width; left += M) backward<M>(node, panel, left, top, end);
    if constexpr (M > 1) columns_from<M / 2>(node, panel, left, top, end);
  }

  void run(const Pattern &p, const F *lower, const F *upper, const D *inverse) const {
    for (int s = 0; s < p.supernodes; s++) {
      const Node node(p, s);
      const F *panel = lower + node.panel;
      for (int k = 0; k < node.width * node.width; k += 64 / sizeof(F)) ask_for(panel + k);
      for (int row = 1; row < node.width; row++) forward<1>(node, panel, row, row);
      rows_from<TILE>(node, panel, node.width);
      for (int i = node.first; i < node.first + node.width; i++)
        for (int j = 0; j < R; j++) x[i * R + j] = x[i * R + j] * inverse[i];
    }
    for (int s = p.supernodes - 1; s >= 0; s--) {
      const Node node(p, s);
      const F *panel = upper + node.panel;
      for (int end = node.height; end > node.width; end -= ROWS)
        columns_from<TILE>(node, panel, 0, end - ROWS > node.width ? end - ROWS : node.width, end);
      X *own = x + node.first * R;
      for (int k = node.width * node.width; k > 0; k -= 64 / sizeof(F)) ask_for(panel + k, -FAR);
      for (int k = node.width - 1; k > 0; k--)
        for (int i = 0; i < k; i++)
          for (int j = 0; j < R; j++)
            own[i * R + j] = less_product(own[i * R + j], X(panel[k * node.width + i]), own[k * R + j]);
    }
  }
};

// Held unknowns are in no order, and their solution stays as it is.
template <class T, class F = T> struct Solve : Call {
  const Pattern *p;
  const F *lower, *upper;
  const T *inverse, *right;
  T *solution, *work;

  void run() const {
    for (int i = 0; i < p->size; i++) {
      if (i + SOON < p->size) __builtin_prefetch(right + p->order[i + SOON]);
      work[i] = right[p->order[i]];
    }
    Substitution<1, F, T, T>{work}.run(*p, lower, upper, inverse);
    for (int i = 0; i < p->size; i++) {
      if (i + SOON < p->size) __builtin_prefetch(solution + p->order[i + SOON]);
      solution[p->order[i]] = work[i];
    }
  }
};

template <class T> using SolveRoughly = Solve<T, Rounded<T>>;

// One matrix, with its right-hand sides in the lanes. `work` has room for four vectors an unknown.
template <class F> struct SolveMany : Call {
  const Pattern *p;
  const F *lower, *upper;
  const double *inverse;
  long count;
  const double *const *rights;
  double *const *solutions;
  Lanes *work;

  template <int R> int some(long first) const {
    constexpr int AT_ONCE = R * WIDTH;
    const int used = count - first < AT_ONCE ? count - first : AT_ONCE;
    double *x = reinterpret_cast<double *>(work);
    for (long i = 0; i < p->size; i++)
      for (int r = 0; r < AT_ONCE; r++) x[i * AT_ONCE + r] = r < used ? rights[first + r][p->order[i]] : 0;
    Substitution<R, F, Lanes, double>{work}.run(*p, lower, upper, inverse);
    for (long i = 0; i < p->size; i++)
      for (int r = 0; r < used; r++) solutions[first + r][p->order[i]] = x[i * AT_ONCE + r];
    return used;
  }

  void run() const {
    for (long first = 0; first < count;) {
      const long left = count - first;
      first += left <= WIDTH ? some<1>(first) : left <= 3 * WIDTH ? some<2>(first) : some<4>(first);
    }
  }
};

}  // namespace

EXPORT_BOTH(solve, Solve)
EXPORT_BOTH(solve_roughly, SolveRoughly)
EXPORT(solve_many, SolveMany<double>)
EXPORT(solve_many_roughly, SolveMany<float>)
