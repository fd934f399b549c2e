// What the solvers share. Each is written once for T = Lanes and for T = double, a lone sample.
// They are compiled with no freedom to reorder or fuse, so both give a sample the same bits.
#pragma once
#include "lanes.hpp"
#if __FMA__
#include <immintrin.h>
#endif

using math::max_value, math::where;
template <class T> INLINE T magnitude(T a) { return math::abs(a); }

#if __FMA__ && (WIDTH == 4 || __AVX512F__ && WIDTH == 8)
#if WIDTH == 8
#define INTRINSIC(name) _mm512_##name##_pd
#else
#define INTRINSIC(name) _mm256_##name##_pd
#endif
INLINE double plus_product(double sum, double a, double b) { return __builtin_fma(a, b, sum); }
INLINE double less_product(double sum, double a, double b) { return __builtin_fma(-a, b, sum); }
INLINE Lanes plus_product(Lanes sum, Lanes a, Lanes b) { return INTRINSIC(fmadd)(a.v, b.v, sum.v); }
INLINE Lanes less_product(Lanes sum, Lanes a, Lanes b) { return INTRINSIC(fnmadd)(a.v, b.v, sum.v); }
// Left alone, GCC loads an operand again for each product, and loads become the limit.
INLINE Lanes in_register(Lanes a) {
  asm("" : "+v"(a.v));
  return a;
}
#else
template <class T, class A, class B> INLINE T plus_product(T sum, A a, B b) { return sum + a * b; }
template <class T, class A, class B> INLINE T less_product(T sum, A a, B b) { return sum - a * b; }
INLINE Lanes in_register(Lanes a) { return a; }
#endif
INLINE double in_register(double a) { return a; }

template <class T> constexpr int LANES = sizeof(T) / sizeof(double);
template <class T> INLINE double &lane(T &value, int number) {
  return reinterpret_cast<double *>(&value)[number];
}

// T's values in single precision, in which a factor takes half as long to read.
template <class T> struct Rounded {
  float value;
  void operator=(double exact) { value = exact; }
  explicit operator double() const { return value; }
};
template <> struct Rounded<Lanes> {
  typedef float Floats __attribute__((vector_size(4 * WIDTH)));
  Floats value;
  void operator=(Lanes exact) { value = __builtin_convertvector(exact.v, Floats); }
#if __FMA__ && __AVX512F__ && WIDTH == 8  // GCC would convert it in two halves
  explicit operator Lanes() const { return Vector(_mm512_cvtps_pd(value)); }
#else
  explicit operator Lanes() const { return __builtin_convertvector(value, Vector); }
#endif
};

// The processor's own prefetching reads memory at less than half the rate that this does.
constexpr long FAR = 12288;  // bytes
template <int COUNT = 1, class T> INLINE void ask_for(const T *values, long ahead = FAR) {
  const char *first = reinterpret_cast<const char *>(values) + ahead;
  for (unsigned offset = 0; offset < COUNT * sizeof(T); offset += 64) __builtin_prefetch(first + offset);
}

#define UNROLLED _Pragma("GCC unroll 32")
#define EACH(I, J) UNROLLED for (int i = 0; i < I; i++) UNROLLED for (int j = 0; j < J; j++)
#define EXPORT(name, Routine) \
  extern "C" void name(const Routine *routine) { routine->run(); }
#define EXPORT_BOTH(name, Routine) EXPORT(name, Routine<Lanes>) EXPORT(name##_alone, Routine<double>)

constexpr int SOON = 32;  // scattered entries between asking for one and using it
constexpr int MOST_STATES = 32;
constexpr int WIDEST = 32;  // columns of a supernode

// The factors L D U' have unit diagonals and one pattern. For a symmetric matrix L and U are one
// array. A supernode is a run of columns with the same rows, stored row by row from its diagonal.
struct Pattern {  // see symbolic.py
  long size, supernodes;
  const int *order, *columns, *row_starts, *rows, *panels, *update_starts, *updates;
  const int *load_starts, *load_from, *load_to;
};

struct Node {
  int first, width, height, panel;
  const int *rows;
  Node(const Pattern &p, int s)
      : first(p.columns[s]), width(p.columns[s + 1] - first),
        height(p.row_starts[s + 1] - p.row_starts[s]), panel(p.panels[s]),
        rows(p.rows + p.row_starts[s]) {}
};
