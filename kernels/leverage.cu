#include "common.cuh"
#include "philox.cuh"

// A team of lanes per row, each lane with a column of the whitener, summed by shuffles; the
// product is never stored. Reads the matrix once, the whitener from cache; writes 8 bytes a row.
template <class T> __global__ void STREAMS leverage_scores(
    const T* __restrict__ matrix, i64 rows, i64 width, const double* __restrict__ whitener,
    i64 kept, int team, double* out) {
  const i64 whole_warps = groups_of(rows * team, WARP) * WARP;
  for (i64 i = thread_number(); i < whole_warps; i += thread_total()) {
    const i64 row = i / team;
    double score = 0;
    for (i64 column = i % team; row < rows && column < kept; column += team) {
      double entry = 0;
      for (i64 j = 0; j < width; ++j) entry += matrix[row * width + j] * whitener[j * kept + column];
      score += entry * entry;
    }
    score = team_sum(score, team);
    if (row < rows && i % team == 0) out[row] = score;
  }
}

// One thread per draw, by binary search; the upper levels stay in cache.
// Reads 8 log2(length) bytes, and writes 8, per draw.
__global__ void BOUNDS draw_indices(
    const double* __restrict__ cumulative, i64 length, u64 key, i64 count, i64* out) {
  const double total = cumulative[length - 1];
  for (i64 i = thread_number(); i < count; i += thread_total())
    out[i] = first_above(cumulative, 0, length - 1, philox_units(key, i).first * total);
}
