// The iteration that newton.cpp, corrector.cpp and time_steps.cpp share.
//
// It solves the finite element equations R(m, u) = 0 for the state u, at given inputs m, by the
// chord method: Newton's method with a Jacobian J that is factored once and then kept. At an
// iterate u, the "update" is -J^-1 R(m, u) and the "estimate" of the solution is u + update. From
// the second step on, the last few estimates are combined by Anderson acceleration (Anderson,
// J. ACM 12, 1965; Walker and Ni, SIAM J. Numer. Anal. 49, 2011).
//
// With T = Lanes, each lane (element) of a SIMD vector holds a different sample of m and u, and all
// iterate in lockstep. With T = double there is one sample. The vector u may consist of several
// "states", which are unknown fields such as velocity and pressure.
//
// solvers/newton.py has the same iteration, with further safeguards. A sample that needs one of
// them stops iterating here, and is solved by that code.
//
// From the included headers: a `Call` is a routine with bound arguments, and `run_all` runs a
// `CallList` of them. lane(x, l) is lane l of x, add_product(s, a, b) is s + a * b, and
// where(c, a, b) chooses lane by lane. The EXPORT macros describe a struct's fields to Python,
// which fills them.
#pragma once
#include "solvers.hpp"

constexpr int ANDERSON_DEPTH = 5;  // earlier steps that are used; the same as in solvers/newton.py
constexpr int STORED_ITERATES = ANDERSON_DEPTH + 1;

// solvers/native_newton.py has the same enumeration.
enum NewtonStatus {
  ITERATING,
  CONVERGED,
  SLOW,      // the updates shrink too slowly, so the Jacobian should be factored again
  OVERSHOT,  // the step led no closer to the solution
  STALLED,   // no progress near the solution, which may be due to round-off
  FAILED,
};

// solvers/native_equations.py takes these from the Python solvers, which explain their values.
// An error is the norm of the update over that of the estimate. A contraction is the norm of the
// update over that of the previous update.
struct Thresholds {
  double tolerance;           // the error at which a sample has converged
  double max_contraction;     // the largest contraction that counts as fast convergence
  double round_off_error;     // an error this small is noise, and its contraction means nothing
  double max_stall_error;     // the largest error that round-off in the residual may explain
  double vanishing_fraction;  // see `compute_state_weights`
  double min_pivot_ratio;     // a valid factorization has a greater pivot ratio than this
  double max_backward_error;  // and its first solve has at most this backward error
};

// The discrete equations, the routines that assemble and solve them, and their work arrays.
template <class T> struct Equations {
  long size;  // the number of entries of u
  long state_count;
  const int *state_starts;  // [state_count + 1]: where each state begins in u
  const int *state_of;      // [size]: the state that each entry belongs to

  // The pattern of the Jacobian, in compressed sparse row format.
  const int *row_starts;
  const int *columns;

  // Dirichlet conditions.
  long dirichlet_count;
  const int *dirichlet_entries;  // the indices into u
  T *dirichlet_values;           // what u must be there
  T *dirichlet_gaps;             // work space: those values minus the current ones
  // [lift_count][3]: the Jacobian's entries in Dirichlet columns, which move to the right-hand
  // side. Each has its row, its index in `jacobian`, and its column's index in `dirichlet_entries`.
  long lift_count;
  const int *lifts;

  // Periodic conditions: u[periodic_copies[i]] must equal u[periodic_sources[i]].
  long periodic_count;
  const int *periodic_copies;
  const int *periodic_sources;

  // In an enclosed flow the boundary conditions leave the pressure's level free, so its mean is set
  // to zero. In any other problem `pressure_size` is 0.
  long pressure_start;
  long pressure_size;
  const double *pressure_weights;  // their dot product with the pressure is its mean

  const double *constant_residual;  // [size]: the terms of R that depend on neither m nor u
  const T *shape_loads;             // [size]: replaces it if the mesh moves, or else is null
  CallList add_residual;            // adds the other terms, at u, to `rhs`
  CallList add_jacobian;            // adds the Jacobian to `jacobian`
  const Call *factor;               // factors `jacobian`, and sets `pivot_ratio`
  const Call *substitute;           // solves for `solution` from `rhs`
  const Call *check_solution;       // sets `backward_error` for that solve

  T *u;
  T *jacobian;
  T *rhs;
  T *solution;
  T *pivot_ratio;     // a single value: the smallest pivot, relative to its diagonal entry
  T *backward_error;  // a single value
  T *history;         // [2][STORED_ITERATES][size]: ring buffers of the updates and the estimates
  const Thresholds *thresholds;
};

INLINE double ratio(double a, double b) { return a == 0 ? 0 : a / b; }

// The iteration with one factorization. Call `linearize` and `compute_update`, and then `advance`
// and `compute_update` in turns. An "age" counts steps back, so that age 0 is the current iterate.
template <class T> struct ChordIteration {
  const Equations<T> &eq;
  int step = 0;                              // the number of steps taken
  T gram[STORED_ITERATES][STORED_ITERATES];  // [age][age]: weighted inner products of the updates
  // For each state:
  T update_squares[MAX_STATES];    // the squared norm of the current update
  T estimate_squares[MAX_STATES];  // the squared norm of the current estimate
  T floor_squares[MAX_STATES];     // the least squared norm that an error is relative to
  T state_weights[MAX_STATES];     // its weight in `gram`

  explicit ChordIteration(const Equations<T> &equations) : eq(equations) {}

  T *update(int age) const { return eq.history + (step - age) % STORED_ITERATES * eq.size; }
  T *estimate(int age) const { return update(age) + STORED_ITERATES * eq.size; }
  int max_age() const { return step < ANDERSON_DEPTH ? step : ANDERSON_DEPTH; }

  // Assembles and factors the Jacobian.
  void linearize() const {
    T *jacobian = eq.jacobian;
    for (long k = 0, end = eq.row_starts[eq.size]; k < end; k++) {
      prefetch(jacobian + k);
      jacobian[k] = 0.0;
    }
    run_all(eq.add_jacobian);
    (*eq.factor)();
  }

  // Returns whether lane l passed the checks of the last factorization and the last checked solve.
  bool has_valid_factors(int l) const {
    return lane(*eq.pivot_ratio, l) > eq.thresholds->min_pivot_ratio &&
           lane(*eq.backward_error, l) <= eq.thresholds->max_backward_error;
  }

  // Computes the update and the estimate at u, and their norms. The residual is left in `rhs`.
  void compute_update(bool check_solution) {
    if (eq.shape_loads)
      for (int i = 0; i < eq.size; i++) eq.rhs[i] = eq.shape_loads[i];
    else
      for (int i = 0; i < eq.size; i++) eq.rhs[i] = eq.constant_residual[i];
    run_all(eq.add_residual);
    constrain_rhs();
    (*eq.substitute)();
    if (check_solution) (*eq.check_solution)();

    // `solution` is minus the update. The solve leaves its constrained entries alone, and the check
    // of the next solve needs them to be zero. So they are filled in here, and cleared after use.
    for (int i = 0; i < eq.dirichlet_count; i++)
      eq.solution[eq.dirichlet_entries[i]] = -eq.dirichlet_gaps[i];
    for (int i = 0; i < eq.periodic_count; i++) {
      const int copy = eq.periodic_copies[i], source = eq.periodic_sources[i];
      eq.solution[copy] = eq.solution[source] + (eq.u[copy] - eq.u[source]);
    }
    T products[MAX_STATES][STORED_ITERATES];
    for (int s = 0; s < eq.state_count; s++) {
      const bool has_zero_mean = eq.pressure_size && eq.state_starts[s] == eq.pressure_start;
      const T shift = has_zero_mean ? mean_pressure() : T(0.0);
      with_max_age([&](auto age) { store_update<age>(s, shift, products[s]); });
    }
    for (int i = 0; i < eq.dirichlet_count; i++) eq.solution[eq.dirichlet_entries[i]] = 0.0;
    for (int i = 0; i < eq.periodic_count; i++) eq.solution[eq.periodic_copies[i]] = 0.0;

    if (step == 0) compute_state_weights();
    for (int a = max_age(); a > 0; a--)
      for (int b = max_age(); b > 0; b--) gram[a][b] = gram[a - 1][b - 1];
    for (int age = 0; age <= max_age(); age++) {
      T sum = 0.0;
      for (int s = 0; s < eq.state_count; s++)
        sum = add_product(sum, state_weights[s], products[s][age]);
      gram[0][age] = gram[age][0] = sum;
    }
  }

  // Takes a step in the lanes where `active` is 1. The damping applies to the first step alone.
  void advance(T active, T damping) {
    if (step > 0) {
      with_max_age([&](auto age) { take_anderson_step<age>(active); });
    } else {
      const T *first_update = update(0);
      for (int i = 0; i < eq.size; i++)
        eq.u[i] = where(active > 0.0, add_product(eq.u[i], damping, first_update[i]), eq.u[i]);
    }
    // An undamped step reaches the Dirichlet values up to round-off. Make them exact.
    const T undamped = step > 0 ? active : where(damping == 1.0, active, T(0.0));
    for (int i = 0; i < eq.dirichlet_count; i++) {
      T &value = eq.u[eq.dirichlet_entries[i]];
      value = where(undamped > 0.0, eq.dirichlet_values[i], value);
    }
    step++;
  }

  // Returns the norm of lane l's update over that of its previous update.
  double contraction(int l) {
    return __builtin_sqrt(ratio(lane(gram[0][0], l), lane(gram[1][1], l)));
  }

  // Returns the estimated relative error of lane l's worst state, or NaN if anything is not finite.
  double error(int l) {
    double worst = 0 * lane(gram[0][0], l);  // 0 * x is NaN unless x is finite
    for (int s = 0; s < eq.state_count; s++) {
      const double scale = max_value(lane(estimate_squares[s], l), lane(floor_squares[s], l));
      const double squared_error = ratio(lane(update_squares[s], l), scale) + 0 * scale;
      if (squared_error > worst || __builtin_isnan(squared_error)) worst = squared_error;
    }
    return __builtin_sqrt(worst);
  }

 private:
  // Calls action(max_age()) with a compile-time constant, so that loops over ages are unrolled.
  template <int N> struct Constant {
    constexpr operator int() const { return N; }
  };
  template <int N = ANDERSON_DEPTH, class Action> void with_max_age(Action action) const {
    if (max_age() == N) action(Constant<N>{});
    else if constexpr (N > 0) with_max_age<N - 1>(action);
  }

  // Adds the effect of moving u to its Dirichlet values to the right-hand side. For an enclosed
  // flow, also makes the pressure's equations sum to zero, so that they have a solution.
  void constrain_rhs() const {
    T max_gap = 0.0;
    for (int i = 0; i < eq.dirichlet_count; i++) {
      eq.dirichlet_gaps[i] = eq.dirichlet_values[i] - eq.u[eq.dirichlet_entries[i]];
      max_gap = max_value(max_gap, magnitude(eq.dirichlet_gaps[i]));
    }
    bool has_gaps = false;
    for (int l = 0; l < LANES<T>; l++) has_gaps |= lane(max_gap, l) > 0;
    if (has_gaps)
      for (const int *lift = eq.lifts; lift < eq.lifts + 3 * eq.lift_count; lift += 3) {
        T &entry = eq.rhs[lift[0]];
        entry = add_product(entry, eq.jacobian[lift[1]], eq.dirichlet_gaps[lift[2]]);
      }
    T *pressure_rhs = eq.rhs + eq.pressure_start;
    T sum = 0.0;
    for (int i = 0; i < eq.pressure_size; i++) sum += pressure_rhs[i];
    for (int i = 0; i < eq.pressure_size; i++) pressure_rhs[i] -= sum * eq.pressure_weights[i];
  }

  // Returns the mean that the pressure would have after the update.
  T mean_pressure() const {
    const long start = eq.pressure_start;
    T sum = 0.0;
    for (int i = 0; i < eq.pressure_size; i++)
      sum += (eq.u[start + i] - eq.solution[start + i]) * eq.pressure_weights[i];
    return sum;
  }

  // Stores the update and the estimate of state s, both lowered by `shift`. Fills `products` with
  // the update's inner products with the updates of ages 0 to N.
  template <int N> void store_update(int s, T shift, T *products) {
    T *updates[N + 1];
    for (int age = 0; age <= N; age++) updates[age] = update(age);
    T *const new_estimate = estimate(0);
    const T *u = eq.u, *solution = eq.solution;
    T sums[N + 1] = {}, squares = 0.0;
    for (int i = eq.state_starts[s], end = eq.state_starts[s + 1]; i < end; i++) {
      const T change = -solution[i] - shift;
      const T value = u[i] + change;
      updates[0][i] = change;
      new_estimate[i] = value;
      squares = add_product(squares, value, value);
      UNROLLED for (int age = 0; age <= N; age++)
        sums[age] = add_product(sums[age], change, updates[age][i]);
    }
    for (int age = 0; age <= N; age++) products[age] = sums[age];
    update_squares[s] = sums[0];
    estimate_squares[s] = squares;
  }

  // Finds the c that minimizes |update(0) - sum_a c[a] (update(a) - update(a + 1))| over the last N
  // steps, and sets u = estimate(0) - sum_a c[a] (estimate(a) - estimate(a + 1)).
  template <int N> void take_anderson_step(T active) const {
    T normal[N + 1][N + 1], c[N + 1];  // the normal equations; the spare entry allows N = 0
    for (int a = 0; a < N; a++) {
      c[a] = gram[0][a] - gram[0][a + 1];
      for (int b = 0; b < N; b++)
        normal[a][b] = gram[a][b] - gram[a][b + 1] - gram[a + 1][b] + gram[a + 1][b + 1];
      normal[a][a] = normal[a][a] * (1 + 1e-12) + 1e-300;  // a ridge, for dependent updates
    }
    for (int a = 0; a < N; a++)  // Gauss-Jordan elimination
      for (int b = 0; b < N; b++) {
        if (b == a) continue;
        const T multiplier = normal[b][a] / normal[a][a];
        for (int k = a; k < N; k++) normal[b][k] -= multiplier * normal[a][k];
        c[b] -= multiplier * c[a];
      }
    for (int a = 0; a < N; a++) c[a] = c[a] / normal[a][a];

    const T *estimates[N + 1];
    for (int a = 0; a <= N; a++) estimates[a] = estimate(a);
    T *u = eq.u;
    for (int i = 0, size = eq.size; i < size; i++) {
      T correction = 0.0;
      UNROLLED for (int a = 0; a < N; a++)
        correction = add_product(correction, c[a], estimates[a][i] - estimates[a + 1][i]);
      u[i] = where(active > 0.0, estimates[0][i] - correction, u[i]);
    }
  }

  // Weights each state by the inverse of its mean square, as `Metric` in engine/norms.py does.
  //
  // A state may vanish, as the pressure does in a shear flow. So that its round-off is not taken
  // for error, its size has a floor: `vanishing_fraction` of its level. The level is the least
  // uniform value of this state at which, in some state's equations, its terms would be as large as
  // those of all other states together.
  void compute_state_weights() {
    if (eq.state_count == 1) {
      state_weights[0] = 1.0;
      floor_squares[0] = 0.0;
      return;
    }
    const T infinity = __builtin_inf();
    const T *values = estimate(0);
    T levels[MAX_STATES];
    for (int s = 0; s < eq.state_count; s++) levels[s] = infinity;
    for (int r = 0; r < eq.state_count; r++) {
      // In the rows of state r, sum |J| and |J * value| over the columns of each state.
      T entry_sums[MAX_STATES] = {}, term_sums[MAX_STATES] = {};
      const int end = eq.row_starts[eq.state_starts[r + 1]];
      for (int k = eq.row_starts[eq.state_starts[r]]; k < end;) {
        const int s = eq.state_of[eq.columns[k]];
        T entries = 0.0, terms = 0.0;
        for (; k < end && eq.state_of[eq.columns[k]] == s; k++) {
          entries += magnitude(eq.jacobian[k]);
          terms += magnitude(eq.jacobian[k] * values[eq.columns[k]]);
        }
        entry_sums[s] += entries;
        term_sums[s] += terms;
      }
      for (int s = 0; s < eq.state_count; s++) {
        T other_terms = 0.0;
        for (int t = 0; t < eq.state_count; t++) other_terms += t == s ? T(0.0) : term_sums[t];
        const T level = other_terms / entry_sums[s];
        levels[s] = where(other_terms > 0.0 && level < levels[s], level, levels[s]);
      }
    }
    for (int s = 0; s < eq.state_count; s++) {
      const double count = eq.state_starts[s + 1] - eq.state_starts[s];
      const T floor =
          where(levels[s] < infinity, levels[s] * eq.thresholds->vanishing_fraction, T(0.0));
      floor_squares[s] = floor * floor * count;
      const T squares = max_value(estimate_squares[s], floor_squares[s]);
      state_weights[s] = where(squares > 0.0, count / squares, T(1.0));
    }
  }
};

// The base of routines that take some samples of a batch into the lanes. A "table" is an array with
// one row for each sample of the whole batch.
template <class T> struct BatchRoutine : Call {
  const Equations<T> *equations;
  const long *rows;  // [lane]: its row of the tables. Unused lanes repeat rows[0], rows[1]...
  long input_size;
  const double *input_table;
  const double *dirichlet_table;
  T *m;  // [input_size]: where the assembly routines read the inputs

  // Copies the samples' inputs, Dirichlet values and states into the lanes. Returns how many
  // distinct samples there are.
  int load_samples(const double *state_table) const {
    const Equations<T> &eq = *equations;
    load_rows(input_table, input_size, m);
    load_rows(state_table, eq.size, eq.u);
    load_rows(dirichlet_table, eq.dirichlet_count, eq.dirichlet_values);
    int count = 1;
    while (count < LANES<T> && rows[count] != rows[0]) count++;
    return count;
  }

  void load_rows(const double *table, long length, T *values) const {
    const double *sources[LANES<T>];
    for (int l = 0; l < LANES<T>; l++) sources[l] = table + rows[l] * length;
    for (long i = 0; i < length; i++)
      UNROLLED for (int l = 0; l < LANES<T>; l++) lane(values[i], l) = sources[l][i];
  }

  void store_states(T *values, double *state_table) const {
    double *targets[LANES<T>];
    for (int l = 0; l < LANES<T>; l++) targets[l] = state_table + rows[l] * equations->size;
    for (long i = 0, size = equations->size; i < size; i++)
      UNROLLED for (int l = 0; l < LANES<T>; l++) targets[l][i] = lane(values[i], l);
  }
};

#define BATCH_FIELDS \
  FIELD(equations), FIELD(rows), FIELD(input_size), FIELD(input_table), FIELD(dirichlet_table), \
      FIELD(m)

// Each file that includes this header is a library of its own, and exports these too.
EXPORT_STRUCT(thresholds, Thresholds, FIELD(tolerance), FIELD(max_contraction),
              FIELD(round_off_error), FIELD(max_stall_error), FIELD(vanishing_fraction),
              FIELD(min_pivot_ratio), FIELD(max_backward_error))
EXPORT_STRUCT_TEMPLATE(
    equations, Equations,
    FIELD(size), FIELD(state_count), FIELD(state_starts), FIELD(state_of),
    FIELD(row_starts), FIELD(columns),
    FIELD(dirichlet_count), FIELD(dirichlet_entries), FIELD(dirichlet_values),
    FIELD(dirichlet_gaps), FIELD(lift_count), FIELD(lifts),
    FIELD(periodic_count), FIELD(periodic_copies), FIELD(periodic_sources),
    FIELD(pressure_start), FIELD(pressure_size), FIELD(pressure_weights),
    FIELD(constant_residual), FIELD(shape_loads), FIELD(add_residual), FIELD(add_jacobian),
    FIELD(factor), FIELD(substitute), FIELD(check_solution),
    FIELD(u), FIELD(jacobian), FIELD(rhs), FIELD(solution), FIELD(pivot_ratio),
    FIELD(backward_error), FIELD(history), FIELD(thresholds))
