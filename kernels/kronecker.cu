#include "common.cuh"

// One thread per entry of the result, so a warp writes adjacent entries and reads the last
// factor's row whole. Reads `order` short rows from cache, and writes one long row, per sample.
template <class T> __global__ void BOUNDS kronecker_rows(
    Table<T> factors, Sizes ranks, int order, int width, const i64* indices, const double* weights,
    i64 count, T* out) {
  for (i64 i = thread_number(); i < count * width; i += thread_total()) {
    const i64 sample = i / width;
    int rest = i % width;
    T value = (T)weights[sample];
    for (int mode = order - 1; mode >= 0; --mode) {
      const int rank = ranks.at[mode];
      value *= factors.at[mode][indices[sample * order + mode] * rank + rest % rank];
      rest /= rank;
    }
    out[i] = value;
  }
}

// The sparse TTM chain: every mode but `mode` is contracted with its factor, `leaf` being the
// index's own. The nonzeros are cut into equal chunks, with the result's `size` columns along the
// warp (see ChunkWork). Reads a leaf, a value and a short row per nonzero and the other rows per
// fibre. Sums stay in registers until the index along `mode` changes.
template <class T> __global__ void BOUNDS sparse_ttm(
    const int* fibres, const i64* starts, i64 stored, int width, const int* leaves,
    const T* values, i64 count, Table<T> factors, Sizes ranks, int leaf, int mode, int size,
    int team, i64 length, int staged, T* out) {
  const Accumulator<T> sum(out, length * size, staged);
  const int target = mode - (mode > leaf), leaf_rank = ranks.at[leaf];
  for (i64 item = thread_number(); item < ChunkWork::count(count, size, team); item += thread_total()) {
    const ChunkWork work(item, count, size, team);
    if (work.column >= size) continue;
    i64 f = first_above(starts, 1, stored, work.first) - 1;
    i64 row = fibres[f * width + target];
    T pending = 0;
    for (i64 at = work.first; at < work.last; ++f) {
      if (fibres[f * width + target] != row) {
        sum.add(row * size + work.column, pending);
        row = fibres[f * width + target];
        pending = 0;
      }
      T across = 1, along = 0;
      int rest = work.column, leaf_column = 0;
      for (int other = width; other >= 0; --other) {
        if (other == mode) continue;
        const int rank = ranks.at[other], column = rest % rank;
        rest /= rank;
        if (other == leaf) leaf_column = column;
        else across *= factors.at[other][(i64)fibres[f * width + other - (other > leaf)] * rank + column];
      }
      for (const i64 stop = smaller(starts[f + 1], work.last); at < stop; ++at)
        along += values[at] * factors.at[leaf][(i64)leaves[at] * leaf_rank + leaf_column];
      pending += along * across;
    }
    sum.add(row * size + work.column, pending);
  }
  sum.flush();
}
