#include "common.cuh"

// Both kernels cut the nonzeros into equal chunks, with the rank along the warp (see ChunkWork).
// `factors` has one matrix for each of the `width` columns of `fibres`.

// The product of one column over a fibre's factor rows, but for that of `skipped`.
template <class T> __device__ T fibre_product(
    const Table<T>& factors, const int* fibre, int width, int skipped, int rank, int column) {
  T product = 1;
  for (int c = 0; c < width; ++c)
    if (c != skipped) product *= factors.at[c][(i64)fibre[c] * rank + column];
  return product;
}

// For the index's own mode. Reads a leaf and a value per nonzero and `width` factor rows per
// fibre; one coalesced row of atomics per nonzero.
template <class T> __global__ void BOUNDS mttkrp_along(
    const int* fibres, const i64* starts, i64 stored, int width, const int* leaves,
    const T* values, i64 count, Table<T> factors, int rank, int team, i64 length, int staged,
    T* out) {
  const Accumulator<T> sum(out, length * rank, staged);
  for (i64 item = thread_number(); item < ChunkWork::count(count, rank, team); item += thread_total()) {
    const ChunkWork work(item, count, rank, team);
    if (work.column >= rank) continue;
    i64 f = first_above(starts, 1, stored, work.first) - 1;
    for (i64 at = work.first; at < work.last; ++f) {
      const T row = fibre_product(factors, fibres + f * width, width, -1, rank, work.column);
      for (const i64 stop = smaller(starts[f + 1], work.last); at < stop; ++at)
        sum.add((i64)leaves[at] * rank + work.column, values[at] * row);
    }
  }
  sum.flush();
}

// For the mode in column `target` of `fibres`. Reads a leaf, a value and a factor row per nonzero
// and `width` - 1 rows per fibre. Sums stay in registers until the target's index changes.
template <class T> __global__ void BOUNDS mttkrp_across(
    const int* fibres, const i64* starts, i64 stored, int width, const int* leaves,
    const T* values, i64 count, Table<T> factors, int rank, int team, const T* leaf_factor,
    int target, i64 length, int staged, T* out) {
  const Accumulator<T> sum(out, length * rank, staged);
  for (i64 item = thread_number(); item < ChunkWork::count(count, rank, team); item += thread_total()) {
    const ChunkWork work(item, count, rank, team);
    if (work.column >= rank) continue;
    i64 f = first_above(starts, 1, stored, work.first) - 1;
    i64 row = fibres[f * width + target];
    T pending = 0;
    for (i64 at = work.first; at < work.last; ++f) {
      if (fibres[f * width + target] != row) {
        sum.add(row * rank + work.column, pending);
        row = fibres[f * width + target];
        pending = 0;
      }
      T along = 0;
      for (const i64 stop = smaller(starts[f + 1], work.last); at < stop; ++at)
        along += values[at] * leaf_factor[(i64)leaves[at] * rank + work.column];
      pending += along * fibre_product(factors, fibres + f * width, width, target, rank, work.column);
    }
    sum.add(row * rank + work.column, pending);
  }
  sum.flush();
}
