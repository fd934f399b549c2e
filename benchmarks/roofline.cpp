// The two limits of one core: fused multiply-adds in registers, and reading an array.
#include "lanes.hpp"

extern "C" double multiply(long rounds, double seed) {
  Lanes sums[10], a = seed, total = 0.0;
  for (int i = 0; i < 10; i++) sums[i] = seed * i;
  for (long round = 0; round < rounds; round++)
    for (int i = 0; i < 10; i++) sums[i] = sums[i] * a + a;
  for (int i = 0; i < 10; i++) total += sums[i];
  return total.v[0] + total.v[WIDTH - 1];
}

extern "C" double read_all(const Lanes *array, long length) {
  Lanes sums[4] = {};
  for (long k = 0; k + 4 <= length; k += 4)
    for (int i = 0; i < 4; i++) sums[i] += array[k + i];
  const Lanes total = sums[0] + sums[1] + sums[2] + sums[3];
  return total.v[0] + total.v[WIDTH - 1];
}
