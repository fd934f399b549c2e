// A number for each lane, with the arithmetic of one double. WIDTH comes from the compiler's flags.
#pragma once

typedef double Vector __attribute__((vector_size(8 * WIDTH)));
typedef double Unaligned __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef decltype(Vector{} < Vector{}) Bits;

#define INLINE static inline __attribute__((always_inline))

// A routine's arguments follow this in a struct of their own. See calls.py.
struct Call {
  void (*function)(const Call *);
  void operator()() const { function(this); }
};

struct Lanes {
  Vector v;
  Lanes() = default;
  Lanes(Vector lanes) : v(lanes) {}
  Lanes(double same) : v(same - Vector{}) {}
  void operator+=(Lanes other) { v += other.v; }
  void operator-=(Lanes other) { v -= other.v; }
};

struct Mask {
  Bits bits;
  Mask(Bits lanes) : bits(lanes) {}
  Mask(bool same) : bits(Bits{} - int(same)) {}
};

#define OPERATOR(Result, sign) \
  INLINE Result operator sign(Lanes a, Lanes b) { return a.v sign b.v; }
OPERATOR(Lanes, +) OPERATOR(Lanes, -) OPERATOR(Lanes, *) OPERATOR(Lanes, /)
OPERATOR(Mask, <) OPERATOR(Mask, <=) OPERATOR(Mask, >) OPERATOR(Mask, >=)
OPERATOR(Mask, ==) OPERATOR(Mask, !=)
INLINE Lanes operator-(Lanes a) { return -a.v; }
INLINE Mask operator&&(Mask a, Mask b) { return a.bits & b.bits; }
INLINE Mask operator||(Mask a, Mask b) { return a.bits | b.bits; }
INLINE Mask operator!(Mask a) { return ~a.bits; }

// The functions go by FFCx's names.
namespace math {

INLINE double where(bool test, double a, double b) { return test ? a : b; }
INLINE Lanes where(Mask test, Lanes a, Lanes b) { return test.bits ? a.v : b.v; }
INLINE double abs(double a) { return __builtin_fabs(a); }
INLINE Lanes abs(Lanes a) { return Vector(Bits(a.v) & 0x7fffffffffffffff); }
template <class A, class B> INLINE auto max_value(A a, B b) { return where(a > b || b != b, a, b); }
template <class A, class B> INLINE auto min_value(A a, B b) { return where(a < b || b != b, a, b); }

template <int N, class T> INLINE T whole_power(T a) {
  if constexpr (N < 0) return 1.0 / whole_power<-N>(a);
  else if constexpr (N == 0) return 1.0;
  else if constexpr (N == 1) return a;
  else return whole_power<N / 2>(a) * whole_power<N - N / 2>(a);
}

#define LANE_BY_LANE(name, builtin) \
  INLINE double name(double a) { return __builtin_##builtin(a); } \
  INLINE Lanes name(Lanes a) { \
    for (int i = 0; i < WIDTH; i++) a.v[i] = name(a.v[i]); \
    return a; \
  }
#define LANE_BY_LANE_2(name, builtin) \
  INLINE double name(double a, double b) { return __builtin_##builtin(a, b); } \
  INLINE Lanes name(Lanes a, Lanes b) { \
    for (int i = 0; i < WIDTH; i++) a.v[i] = name(a.v[i], b.v[i]); \
    return a; \
  }
#define BESSEL(name, builtin) \
  INLINE double name(int order, double a) { return __builtin_##builtin(order, a); } \
  INLINE Lanes name(int order, Lanes a) { \
    for (int i = 0; i < WIDTH; i++) a.v[i] = name(order, a.v[i]); \
    return a; \
  }

#ifdef LIBMVEC  // the prefix of glibc's vector functions for this width
#define JOINED(prefix, builtin) prefix##builtin
#define SYMBOL(prefix, builtin) JOINED(prefix, builtin)
#define VECTORIZED(name, builtin) \
  extern "C" __attribute__((const)) Vector SYMBOL(LIBMVEC, builtin)(Vector); \
  INLINE double name(double a) { return __builtin_##builtin(a); } \
  INLINE Lanes name(Lanes a) { return SYMBOL(LIBMVEC, builtin)(a.v); }
#else
#define VECTORIZED LANE_BY_LANE
#endif

VECTORIZED(exp, exp) VECTORIZED(ln, log) VECTORIZED(sin, sin) VECTORIZED(cos, cos)
LANE_BY_LANE(sqrt, sqrt) LANE_BY_LANE(tan, tan) LANE_BY_LANE(erf, erf)
LANE_BY_LANE(asin, asin) LANE_BY_LANE(acos, acos) LANE_BY_LANE(atan, atan)
LANE_BY_LANE(sinh, sinh) LANE_BY_LANE(cosh, cosh) LANE_BY_LANE(tanh, tanh)
LANE_BY_LANE_2(power, pow) LANE_BY_LANE_2(atan2, atan2)
BESSEL(bessel_j, jn) BESSEL(bessel_y, yn)

}  // namespace math
