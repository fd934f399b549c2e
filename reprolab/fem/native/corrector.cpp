// `correct` of solvers/corrector.py, for a sample in each lane: one state, in the nodal norm.
#include "newton.hpp"

using math::min_value;

namespace {

struct Beliefs {  // that file's constants
  double most_bend, nearly_linear, short_step, jacobian_change, next_update, largest_error, noise;
};

struct Verdict {
  double is_sound, error, contraction, is_reliable;
};

template <class T> struct Range {
  T low = __builtin_inf(), high = -__builtin_inf();
  void add(T value) { low = min_value(low, value), high = max_value(high, value); }
  T largest() const { return max_value(high, -low); }
};

template <class T> struct Correct : InLanes<T> {
  const double *guesses;
  double *corrected, *estimates;
  Verdict *verdicts;
  const Beliefs *beliefs;
  long is_linear;
  const char *free;
  Calls add_later_jacobian;
  T *later_matrix;

  // The most by which any free row exceeds zero, by excess(row, |J| 1, |J| |x|).
  template <class Excess> T worst_row(const T *x, Excess excess) const {
    const Equations<T> &e = *this->equations;
    T worst = -__builtin_inf();
    for (int i = 0; i < e.size; i++) {
      T terms = 0.0, moved = 0.0;
      for (int k = e.starts[i]; k < e.starts[i + 1]; k++) {
        const T size = magnitude(e.matrix[k]);
        ask_for(e.matrix + k);
        terms += size, moved = plus_product(moved, size, magnitude(x[e.columns[k]]));
      }
      const T own = excess(i, terms, moved);
      if (free[i]) worst = where(own <= worst, worst, where(own == own, own, T(1.0)));
    }
    return worst;
  }

  void run() const {
    const Equations<T> &e = *this->equations;
    const Beliefs &b = *beliefs;
    const int count = this->load(guesses);
    Newton<T> newton(e);
    T pivots = newton.linearize();
    newton.evaluate(true);
    T backward_error = *e.worst;
    Range<T> before, after, stride;
    for (int i = 0; i < e.size; i++) before.add(e.u[i]);
    newton.advance(1.0, 1.0);
    newton.evaluate(false);
    this->give(e.u, corrected);

    const T *step = newton.update(1), *update = newton.update(0), length = newton.gram[1][1];
    const T along = where(length > 1e-300, newton.gram[0][1] / length, T(0.0));
    T gain = 1.0 / (1.0 - 2.0 * min_value(max_value(along, T(-b.most_bend)), T(b.most_bend)));
    T *estimate = newton.estimate(0), squares = 0.0;
    for (int i = 0; i < e.size; i++) {
      estimate[i] = plus_product(e.u[i], gain, update[i]);
      squares = plus_product(squares, estimate[i], estimate[i]);
      after.add(e.u[i]), stride.add(step[i]);
    }
    this->give(estimate, estimates);
    const T level = after.largest();
    T loudest = -__builtin_inf();
    T bent = worst_row(step, [&](int row, T terms, T moved) {
      const T signal = magnitude(e.right[row]) - b.noise * terms * level;
      if (free[row]) loudest = max_value(loudest, signal);
      return signal - b.nearly_linear * moved;
    });
    T spare = b.short_step * min_value(after.high - after.low, before.high - before.low) - stride.largest();

    T rest = gain * gain * newton.gram[0][0];
    bool needs_update[LANES<T>] = {}, needs_jacobian[LANES<T>] = {};
    for (int l = 0; l < count; l++) {
      Verdict &own = verdicts[this->chosen[l]];
      own.error = __builtin_sqrt(ratio(lane(rest, l), lane(squares, l)));
      own.contraction = newton.contraction(l);
      own.is_sound = lane(pivots, l) > e.rules->least_pivot && lane(backward_error, l) <= e.rules->backward_error &&
                     own.error + own.contraction + lane(squares, l) + lane(newton.gram[1][1], l) < 1e300;
      const double contraction = lane(gain, l) * own.contraction;
      const bool quiet = lane(loudest, l) <= 0;
      const bool nearly_linear = quiet || (contraction <= b.nearly_linear && lane(bent, l) <= 0);
      own.is_reliable = (quiet && is_linear) || (nearly_linear && lane(spare, l) >= 0);
      if (own.is_reliable || !own.is_sound) continue;
      needs_jacobian[l] = quiet || (contraction <= e.rules->contracting && own.error <= b.largest_error);
      needs_update[l] = needs_jacobian[l] && !quiet;
    }

    T *reached = newton.estimate(1);  // a copy of u, whose place the estimate takes
    if (any(needs_update)) {
      for (int i = 0; i < e.size; i++) reached[i] = e.u[i], e.u[i] = estimate[i];
      newton.step++, newton.evaluate(false);
      for (int l = 0; l < count; l++)
        if (needs_update[l])
          needs_jacobian[l] = lane(newton.gram[0][0], l) <= b.next_update * b.next_update * lane(rest, l);
      for (int i = 0; i < e.size; i++) e.u[i] = reached[i];
    }
    if (!any(needs_jacobian)) return;
    for (long k = 0; k < e.starts[e.size]; k++) later_matrix[k] = 0.0;
    add_later_jacobian();
    T changed = worst_row(step, [&](int row, T terms, T) {
      T change = 0.0;
      for (int k = e.starts[row]; k < e.starts[row + 1]; k++) change += magnitude(later_matrix[k] - e.matrix[k]);
      return (change - b.jacobian_change * terms) * level;
    });
    for (int l = 0; l < count; l++)
      if (needs_jacobian[l]) verdicts[this->chosen[l]].is_reliable = lane(changed, l) <= 0;
  }

  static bool any(const bool *flags) {
    bool found = false;
    for (int l = 0; l < LANES<T>; l++) found |= flags[l];
    return found;
  }
};

}  // namespace

EXPORT_BOTH(correct, Correct)
