// One factorization's worth of Newton's method, for a sample in each lane.
#include "newton.hpp"

namespace {

// `states` are left where the next turn starts.
template <class T> struct Turn : InLanes<T> {
  using InLanes<T>::equations, InLanes<T>::chosen;
  const double *dampings;
  double *states;
  long *steps_left, *outcomes;

  Outcome judge(Newton<T> &newton, int l) const {
    const Equations<T> &e = *equations;
    const Rules &rules = *e.rules;
    const long row = chosen[l];
    const double contraction = newton.contraction(l), error = newton.error(l);
    const bool is_first = newton.step == 1, is_finite = error == error;
    const bool is_fast = is_finite && (contraction <= rules.contracting || error <= rules.round_off);
    const bool is_closer = is_first ? contraction <= 1 - dampings[row] / 4 : contraction < 1;
    const bool is_stalled = newton.step <= 2 && error <= rules.ill_conditioned;
    double *own = states + row * e.size;
    if (!is_fast && !(is_closer && is_finite)) {
      if (is_first && !is_stalled) return OVERSHOT;
      T *end = newton.estimate(1), *change = newton.update(1);
      for (int i = 0; i < e.size; i++) own[i] = lane(end[i], l) - lane(change[i], l);
      return is_stalled ? STALLED : SLOW;
    }
    if (error > rules.tolerance && --steps_left[row] <= 0) return FAILED;
    if (error > rules.tolerance && is_fast) return GOING;
    T *found = error <= rules.tolerance ? newton.estimate(0) : e.u;
    for (int i = 0; i < e.size; i++) own[i] = lane(found[i], l);
    return error <= rules.tolerance ? SOLVED : is_stalled ? STALLED : SLOW;
  }

  void run() const {
    const Equations<T> &e = *equations;
    const int samples = this->load(states);
    Newton<T> newton(e);
    T pivots = newton.linearize(), going = 0.0, damping = 1.0;
    newton.evaluate(true);
    int count = 0;
    for (int l = 0; l < samples; l++) {
      const bool is_sound = lane(pivots, l) > e.rules->least_pivot &&
                            lane(*e.worst, l) <= e.rules->backward_error && newton.error(l) >= 0;
      outcomes[chosen[l]] = is_sound ? GOING : FAILED;
      lane(going, l) = is_sound, lane(damping, l) = dampings[chosen[l]], count += is_sound;
    }
    while (count) {
      newton.advance(going, damping);
      newton.evaluate(false);
      for (int l = 0; l < LANES<T>; l++)
        if (lane(going, l) && (outcomes[chosen[l]] = judge(newton, l)) != GOING) lane(going, l) = 0, count--;
    }
  }
};

}  // namespace

EXPORT_BOTH(turn, Turn)
