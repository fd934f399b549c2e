// A left-looking supernodal factorization L D U' in a fixed order, and substitution with it.
// L and U have unit diagonals and one pattern. For a symmetric matrix they are one array.
// A supernode is a run of columns with the same rows, stored row by row from its diagonal down.
#include "lanes.hpp"

using math::abs, math::max_value, math::where;

constexpr int WIDEST = 32;                         // columns of a supernode, as in symbolic.py
constexpr int TALL = WIDTH == 8 ? 6 : 3, WIDE = 4;  // a tile's sums fill the registers
constexpr int AHEAD = 24;  // entries between asking for one and using it

#define EACH(I, R) for (int i = 0; i < I; i++) for (int r = 0; r < R; r++)

struct Pattern {  // see symbolic.py
  long size, supernodes;
  const int *order, *columns, *row_starts, *rows, *panels, *update_starts, *updates;
  const int *load_starts, *load_from, *load_to;
};

namespace {

struct Node {
  int first, width, height, panel;
  const int *rows;
  Node(const Pattern &p, int s)
      : first(p.columns[s]), width(p.columns[s + 1] - first),
        height(p.row_starts[s + 1] - p.row_starts[s]), panel(p.panels[s]),
        rows(p.rows + p.row_starts[s]) {}
};

// Left alone, GCC loads an operand again for each product, and loads become the limit.
INLINE Lanes in_register(Lanes a) {
#if (WIDTH == 4 && __AVX2__) || __AVX512F__
  asm("" : "+v"(a.v));
#endif
  return a;
}

// target[offsets[rows[i]] + columns[j]] -= a[i] . b[j], for M rows of a and N of b.
template <int M, int N>
INLINE void tile(const Lanes *a, const Lanes *b, int depth, Lanes *target, const int *offsets,
                 const int *rows, const int *columns) {
  Lanes sums[M][N];
  for (int i = 0; i < M; i++)
    for (int j = 0; j < N; j++) sums[i][j] = a[i * depth] * b[j];
  for (int k = 1; k < depth; k++) {
    Lanes left[M];
    for (int i = 0; i < M; i++) left[i] = in_register(a[i * depth + k]);
    for (int j = 0; j < N; j++) {
      const Lanes right = in_register(b[k * N + j]);
      for (int i = 0; i < M; i++) sums[i][j] += left[i] * right;
    }
  }
  for (int i = 0; i < M; i++) {
    Lanes *row = target + offsets[rows[i]];
    for (int j = 0; j < N; j++) row[columns[j]] -= sums[i][j];
  }
}

// What N of the source's rows, from `top`, take from the same columns of the target.
template <int N>
void update_columns(const Node &source, int top, const Lanes *own, const Lanes *other,
                    const Lanes *d, Lanes *target, int first, const int *offsets) {
  const int depth = source.width;
  Lanes scaled[WIDEST * N];
  int columns[N];
  for (int j = 0; j < N; j++) {
    columns[j] = source.rows[top + j] - first;
    for (int k = 0; k < depth; k++)
      scaled[k * N + j] = other[(top + j) * depth + k] * d[source.first + k];
  }
  int i = top;
  for (; i + TALL <= source.height; i += TALL)
    tile<TALL, N>(own + i * depth, scaled, depth, target, offsets, source.rows + i, columns);
  for (; i < source.height; i++)
    tile<1, N>(own + i * depth, scaled, depth, target, offsets, source.rows + i, columns);
}

void update(const Node &source, int top, int end, const Lanes *own, const Lanes *other,
            const Lanes *d, Lanes *target, int first, const int *offsets) {
  static constexpr decltype(&update_columns<1>) by_count[] = {
      update_columns<1>, update_columns<2>, update_columns<3>, update_columns<4>};
  for (; top < end; top += WIDE)
    by_count[(end - top < WIDE ? end - top : WIDE) - 1](
        source, top, own + source.panel, other + source.panel, d, target, first, offsets);
}

// Finishes the first `count` columns of M rows. scaled[j][k] is the other factor's, times d[k].
template <int M>
INLINE void finish(Lanes *rows, int width, int count, const Lanes *scaled, const Lanes *inverse) {
  for (int j = 0; j < count; j++) {
    Lanes sums[M];
    for (int i = 0; i < M; i++) sums[i] = rows[i * width + j];
    for (int k = 0; k < j; k++)
      for (int i = 0; i < M; i++) sums[i] -= rows[i * width + k] * scaled[j * width + k];
    for (int i = 0; i < M; i++) rows[i * width + j] = sums[i] * inverse[j];
  }
}

void finish_panel(const Node &node, Lanes *panel, const Lanes *scaled, const Lanes *inverse) {
  const int width = node.width;
  int i = width;
  for (; i + 8 <= node.height; i += 8) finish<8>(panel + i * width, width, width, scaled, inverse);
  for (; i + 2 <= node.height; i += 2) finish<2>(panel + i * width, width, width, scaled, inverse);
  if (i < node.height) finish<1>(panel + i * width, width, width, scaled, inverse);
}

// In substitution the factors F may be one lane's doubles, and each unknown is R vectors.
// M rows from `top` lose their products with the supernode's first `count` unknowns.
template <int M, int R, class F>
INLINE void forward(const Node &node, const F *panel, int top, int count, Lanes *x) {
  Lanes sums[M][R];
  EACH(M, R) sums[i][r] = x[node.rows[top + i] * R + r];
  for (int k = 0; k < count; k++)
    EACH(M, R) sums[i][r] -= panel[(top + i) * node.width + k] * x[(node.first + k) * R + r];
  EACH(M, R) x[node.rows[top + i] * R + r] = sums[i][r];
}

// M of the supernode's unknowns from `left` lose their products with the rows below it.
template <int M, int R, class F>
INLINE void backward(const Node &node, const F *panel, int left, Lanes *x) {
  Lanes sums[M][R];
  EACH(M, R) sums[i][r] = x[(node.first + left + i) * R + r];
  for (int k = node.width; k < node.height; k++)
    EACH(M, R) sums[i][r] -= panel[k * node.width + left + i] * x[node.rows[k] * R + r];
  EACH(M, R) x[(node.first + left + i) * R + r] = sums[i][r];
}

template <int R, class F>
void substitute(const Pattern &p, const F *lower, const F *upper, const F *inverse, Lanes *x) {
  constexpr int M = R == 1 ? 4 : 2;
  for (int s = 0; s < p.supernodes; s++) {
    const Node node(p, s);
    const F *panel = lower + node.panel;
    int row = 1;
    for (; row < node.width; row++) forward<1, R>(node, panel, row, row, x);
    for (; row + M <= node.height; row += M) forward<M, R>(node, panel, row, node.width, x);
    for (; row < node.height; row++) forward<1, R>(node, panel, row, node.width, x);
    Lanes *own = x + node.first * R;
    EACH(node.width, R) own[i * R + r] = own[i * R + r] * inverse[node.first + i];
  }
  for (int s = p.supernodes - 1; s >= 0; s--) {
    const Node node(p, s);
    const F *panel = upper + node.panel;
    int k = 0;
    for (; k + M <= node.width; k += M) backward<M, R>(node, panel, k, x);
    for (; k < node.width; k++) backward<1, R>(node, panel, k, x);
    Lanes *own = x + node.first * R;
    for (k = node.width - 1; k > 0; k--)
      EACH(k, R) own[i * R + r] -= panel[k * node.width + i] * own[k * R + r];
  }
}

}  // namespace

// `worst` becomes the least ratio of a pivot to the matrix's own diagonal entry, or 0 for a NaN.
extern "C" void factor(const Pattern *pattern, const Lanes *matrix, Lanes *lower, Lanes *upper,
                       Lanes *d, Lanes *inverse, int *offsets, Lanes *worst) {
  const Pattern &p = *pattern;
  Lanes *const factors[] = {lower, upper};
  const int sides = lower == upper ? 1 : 2;
  *worst = 1.0;
  for (int s = 0; s < p.supernodes; s++) {
    const Node node(p, s);
    const int width = node.width;
    Lanes original[WIDEST], scaled[2][WIDEST * WIDEST];
    for (int i = 0; i < node.height; i++) offsets[node.rows[i]] = node.panel + i * width;
    for (int side = 0; side < sides; side++) {
      Lanes *own = factors[side];
      for (int i = node.panel; i < p.panels[s + 1]; i++) own[i] = 0.0;
      const int *from = p.load_from + (sides == 1 ? 1 : side);  // a row's entries lie together
      for (int i = p.load_starts[s]; i < p.load_starts[s + 1]; i++) {
        if (i + AHEAD < p.load_starts[p.supernodes]) __builtin_prefetch(matrix + from[2 * (i + AHEAD)]);
        own[p.load_to[i]] = matrix[from[2 * i]];
      }
      for (int j = 0; j < width; j++) original[j] = own[node.panel + j * width + j];
      for (const int *u = p.updates + 3 * p.update_starts[s];
           u < p.updates + 3 * p.update_starts[s + 1]; u += 3)
        update(Node(p, u[0]), u[1], u[2], own, factors[1 - side], d, own, node.first, offsets);
    }
    Lanes *pivots = d + node.first, *inverses = inverse + node.first;
    for (int i = 0; i < width; i++) {
      Lanes *row[] = {lower + node.panel + i * width, upper + node.panel + i * width};
      for (int side = 0; side < sides; side++) finish<1>(row[side], width, i, scaled[side], inverses);
      for (int side = 0; side < sides; side++)
        for (int k = 0; k < i; k++) scaled[side][i * width + k] = row[1 - side][k] * pivots[k];
      pivots[i] = row[0][i];
      for (int k = 0; k < i; k++) pivots[i] -= row[0][k] * scaled[0][i * width + k];
      inverses[i] = 1.0 / pivots[i];
      const Lanes share = abs(pivots[i]) / max_value(abs(original[i]), abs(pivots[i]));
      *worst = where(share >= *worst, *worst, where(share == share, share, 0.0));
    }
    for (int side = 0; side < sides; side++)
      finish_panel(node, factors[side] + node.panel, scaled[side], inverses);
  }
}

// Held unknowns are in no order, and their solution stays as it is.
extern "C" void solve(const Pattern *p, const Lanes *lower, const Lanes *upper,
                      const Lanes *inverse, const Lanes *right, Lanes *solution, Lanes *work) {
  for (int i = 0; i < p->size; i++) work[i] = right[p->order[i]];
  substitute<1>(*p, lower, upper, inverse, work);
  for (int i = 0; i < p->size; i++) solution[p->order[i]] = work[i];
}

// One matrix, with its right-hand sides in the lanes. `rights` and `solutions` have a row for each.
extern "C" void solve_many(const Pattern *p, const double *lower, const double *upper,
                           const double *inverse, const double *rights, double *solutions,
                           long count, long length, Lanes *work) {
  constexpr int R = 4, AT_ONCE = R * WIDTH;
  double *x = reinterpret_cast<double *>(work);
  for (long first = 0; first < count; first += AT_ONCE) {
    const long some = count - first < AT_ONCE ? count - first : AT_ONCE;
    for (int i = 0; i < p->size; i++)
      for (int r = 0; r < AT_ONCE; r++)
        x[i * AT_ONCE + r] = r < some ? rights[(first + r) * length + p->order[i]] : 0;
    substitute<R>(*p, lower, upper, inverse, work);
    for (int i = 0; i < p->size; i++)
      for (int r = 0; r < some; r++) solutions[(first + r) * length + p->order[i]] = x[i * AT_ONCE + r];
  }
}

// rest = right - matrix x, in the rows that `free` marks. `worst` becomes the backward error: the
// largest ratio of a row's rest to its terms, were each state everywhere at its largest.
extern "C" void check(long size, const int *starts, const int *columns, const Lanes *matrix,
                      const char *free, const int *state_of, const Lanes *x, const Lanes *right,
                      Lanes *rest, Lanes *worst) {
  Lanes largest[32] = {};
  for (int i = 0; i < size; i++) largest[state_of[i]] = max_value(largest[state_of[i]], abs(x[i]));
  *worst = 0.0;
  for (int i = 0; i < size; i++) {
    if (!free[i]) continue;
    Lanes sum = right[i], terms = 1e-300;
    for (int k = starts[i]; k < starts[i + 1]; k++) {
      sum -= matrix[k] * x[columns[k]];
      terms += abs(matrix[k]) * largest[state_of[columns[k]]];
    }
    rest[i] = sum;
    const Lanes share = abs(sum) / terms;
    *worst = where(share <= *worst, *worst, where(share == share, share, 1.0));
  }
}

// |matrix| a and |matrix| b, for the pairs (a, b) in `pairs`.
extern "C" void sizes(long size, const int *starts, const int *columns, const Lanes *matrix,
                      const Lanes *pairs, Lanes *out) {
  for (int i = 0; i < size; i++) {
    Lanes a = 0.0, b = 0.0;
    for (int k = starts[i]; k < starts[i + 1]; k++) {
      a += abs(matrix[k]) * pairs[columns[k]];
      b += abs(matrix[k]) * pairs[size + columns[k]];
    }
    out[i] = a, out[size + i] = b;
  }
}
