// Steps in time, for a sample in each lane. A lane keeps its factorization while that serves, and
// decides so alone: factoring remakes every lane's factors, each at the point that it keeps.
#include "newton.hpp"

namespace {

constexpr int LEAD = 3, CLOCK = 5, MOST_TURNS = 6, MOST_ITERATIONS = 25;
constexpr double FAST = 1e-3;  // a contraction that a new Jacobian would hardly improve on

struct Step {
  double t, rate, lag, earlier[2], guess[2];
};

struct Sample {  // see evolving/native.py
  double is_active, is_stuck, factored_rate, contraction, debt;
};

template <class T> struct March : Call {
  const Equations<T> *equations;
  T *row, *linearized;  // the inputs, the clock, the last change, the past and the state
  long inputs, is_constant, patience;  // the last is a factorization's price, in iterations
  Sample *samples;
  T *states;  // LEAD earlier ones, then one for each step
  const Step *steps;
  const T *prescribed;  // for each step, or null if they stay as they are
  long number, first, count;  // `number` is that of steps[0]
  long *reached;

  void run() const {
    for (*reached = first; *reached < count;) {
      begin(*reached);
      if (!solve((*reached)++)) return;
    }
  }

  void begin(long k) const {
    const Equations<T> &e = *equations;
    const Step &step = steps[k];
    const T *c = states + k * e.size, *b = c + e.size, *a = b + e.size;
    T *clock = row + inputs, *changes = clock + CLOCK, *past = changes + e.size;
    clock[0] = step.t, clock[1] = step.rate, clock[2] = step.lag, clock[3] = step.earlier[0], clock[4] = step.earlier[1];
    for (long i = 0, size = e.size; i < size; i++) {
      const T change = changes[i] = a[i] - b[i];
      past[i] = plus_product(a[i], T(step.lag), change);
      e.u[i] = plus_product(plus_product(a[i], T(step.guess[0]), change), T(step.guess[1]), b[i] - c[i]);
    }
    for (long i = 0; prescribed && i < e.fixed_count; i++) e.prescribed[i] = prescribed[k * e.fixed_count + i];
  }

  // Returns whether no lane is stuck.
  bool solve(long k) const {
    const Equations<T> &e = *equations;
    T open = 0.0, stale = 0.0, *out = states + (k + LEAD) * e.size;
    for (int l = 0; l < LANES<T>; l++) {
      const Sample &sample = samples[l];
      const double drift = __builtin_fabs(sample.factored_rate / steps[k].rate - 1);
      const bool is_due = sample.debt >= patience && (number + k) % patience == 0;  // as others' are
      lane(open, l) = sample.is_active;
      lane(stale, l) = sample.is_active && (drift > (is_constant ? 0 : 0.05) || is_due);
    }
    for (int turn = 0; any(open); turn++) {
      take_turn(k, turn, open, stale);
      stale = open;
    }
    for (int i = 0; i < e.fixed_count; i++) out[e.fixed[i]] = e.prescribed[i];
    for (int i = 0; i < e.tie_count; i++) out[e.repeated[i]] = out[e.sources[i]];
    bool is_stuck = false;
    for (int l = 0; l < LANES<T>; l++) is_stuck |= samples[l].is_stuck != 0;
    return !is_stuck;
  }

  // Iterates with one factorization. The lanes that need another stay `open`.
  void take_turn(long k, int turn, T &open, T fresh) const {
    const Equations<T> &e = *equations;
    T *out = states + (k + LEAD) * e.size, going = open, pivots = 0.0;
    Newton<T> newton(e);
    if (any(fresh)) copy(fresh, row, linearized, inputs + CLOCK + 3 * e.size), pivots = newton.linearize();
    newton.evaluate(any(fresh));
    for (int l = 0; l < LANES<T>; l++) {
      if (!lane(fresh, l)) continue;
      const bool is_sound = lane(pivots, l) > e.rules->least_pivot && lane(*e.worst, l) <= e.rules->backward_error;
      samples[l] = {1, !is_sound, steps[k].rate, 1, 0};
      if (!is_sound) lane(going, l) = lane(open, l) = 0;
    }
    while (true) {
      T solved = 0.0, overshot = 0.0;
      for (int l = 0; l < LANES<T>; l++) {
        if (!lane(going, l)) continue;
        const Outcome outcome = judge(newton, l, lane(fresh, l));
        if (outcome == GOING) continue;
        samples[l].is_stuck = outcome != SOLVED && (turn == MOST_TURNS || (outcome == OVERSHOT && turn));
        lane(going, l) = 0, lane(open, l) = outcome != SOLVED && !samples[l].is_stuck;
        lane(solved, l) = outcome == SOLVED, lane(overshot, l) = outcome == OVERSHOT;
      }
      if (any(solved)) copy(solved, newton.estimate(0), out, e.size);
      if (any(overshot)) copy(overshot, out - e.size, e.u, e.size);  // from the last state, then
      if (!any(going)) return;
      newton.advance(going, 1.0);
      newton.evaluate(false);
    }
  }

  Outcome judge(Newton<T> &newton, int l, bool is_fresh) const {
    const Rules &rules = *equations->rules;
    Sample &sample = samples[l];
    const double error = newton.error(l);
    if (error != error) return OVERSHOT;
    // Only factors that are exact, and have been seen to be, may end a step with one update.
    if (!newton.step) {
      const bool is_exact = is_constant && sample.contraction <= FAST;
      return error == 0 || (is_exact && 10 * sample.contraction * error <= rules.tolerance) ? SOLVED : GOING;
    }
    const double contraction = newton.contraction(l);
    if (newton.step == 1) sample.contraction = contraction;
    else if (sample.contraction > FAST) sample.debt++;
    if (error <= rules.round_off || (is_fresh && error <= rules.tolerance)) return SOLVED;
    if (contraction > rules.contracting) return contraction < 1 ? SLOW : OVERSHOT;
    if (error * max_value(2 * contraction, FAST) <= rules.tolerance) return SOLVED;
    return newton.step < MOST_ITERATIONS ? GOING : SLOW;
  }

  static bool any(T flags) {
    bool found = false;
    for (int l = 0; l < LANES<T>; l++) found |= lane(flags, l) != 0;
    return found;
  }

  static void copy(T chosen, const T *from, T *to, long size) {
    for (long i = 0; i < size; i++) to[i] = where(chosen > 0.0, from[i], to[i]);
  }
};

}  // namespace

EXPORT_BOTH(march, March)
