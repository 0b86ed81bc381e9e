#include "common.cuh"
#include "by_row.cuh"

// One thread per entry of the result, so a warp writes adjacent entries and reads the last
// factor's row whole. Reads `order` short rows from cache, and writes one long row, per sample.
template <class T> __global__ void BOUNDS kronecker_rows(
    Table<T> factors, Sizes ranks, int order, int width, const i64* __restrict__ indices,
    const double* __restrict__ weights, i64 count, T* out) {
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

// A warp sums a tile of a result's row: for each lane one combination of the other factors'
// columns, by this many of the leaves' columns.
constexpr int LEAF_TILE = 16;

template <class T> struct TileSums {
  T sums[LEAF_TILE], along, across;
  int columns;

  // Lane c holds the fibre's contraction with the leaves' column c.
  __device__ void close_fibre() {
#pragma unroll
    for (int c = 0; c < LEAF_TILE; ++c)
      if (c < columns) sums[c] += across * __shfl_sync(ALL_LANES, along, c);
    along = 0;
  }

  __device__ void close_row(T* first, int stride, bool adds) {
#pragma unroll
    for (int c = 0; c < LEAF_TILE; ++c) {
      if (adds && c < columns) atomicAdd(first + (i64)c * stride, sums[c]);
      sums[c] = 0;
    }
  }
};

// The sparse TTM chain. The leaves' factor comes first; column c of factor m lies c * strides[m]
// along the result's rows of `size`. A warp takes a chunk and a tile. Reads each nonzero and its
// leaf's row, and the other rows once a fibre; a tile of atomics for each row that a chunk meets.
template <class T> __global__ void BOUNDS sparse_ttm(
    const int* __restrict__ coords, const T* __restrict__ values, i64 count, int width,
    Table<T> factors, Sizes ranks, Sizes strides, int size, T* out) {
  const int leaf_rank = ranks.at[0], combinations = size / leaf_rank;
  const i64 leaf_tiles = groups_of(leaf_rank, LEAF_TILE), tiles = leaf_tiles * groups_of(combinations, WARP);
  for (i64 item = warp_number(); item < groups_of(count, CHUNK) * tiles; item += warp_total()) {
    const i64 first = item / tiles * CHUNK, last = smaller(first + CHUNK, count);
    const int leaf_first = item % leaf_tiles * LEAF_TILE, wanted = item % tiles / leaf_tiles * WARP + lane_number();
    const T* leaf_column = factors.at[0] + smaller(leaf_first + lane_number() % LEAF_TILE, leaf_rank - 1);
    int columns[HELD] = {}, unheld = 0, rest = smaller(wanted, combinations - 1);
    T* place = out + leaf_first * strides.at[0];
#pragma unroll
    for (int m = 1; m < HELD; ++m) {
      if (m >= width) break;
      columns[m] = rest % (int)ranks.at[m], rest /= (int)ranks.at[m];
      place += columns[m] * strides.at[m];
    }
    unheld = rest;
    for (int m = HELD; m < width; rest /= (int)ranks.at[m++]) place += rest % (int)ranks.at[m] * strides.at[m];

    TileSums<T> tile{{}, 0, 0, (int)smaller(leaf_rank - leaf_first, LEAF_TILE)};
    Nonzero<T> fibre{-1};
    for (i64 done = first; done < last; done += WARP) {
      const auto own = Nonzero<T>::load(coords, values, count, width, done + lane_number(), last);
      for (int k = 0; k < smaller(last - done, WARP); ++k) {
        const Nonzero<T> now = own.of_lane(k, width);
        bool is_new = now.row != fibre.row || width > HELD;
#pragma unroll
        for (int m = 1; m < HELD; ++m) is_new |= now.index[m] != fibre.index[m];
        if (is_new) {
          tile.close_fibre();
          if (now.row != fibre.row && fibre.row >= 0)
            tile.close_row(place + (i64)fibre.row * size, strides.at[0], wanted < combinations);
          fibre = now, tile.across = 1, rest = unheld;
#pragma unroll
          for (int m = 1; m < HELD; ++m)
            if (m < width) tile.across *= __ldg(factors.at[m] + now.index[m] * ranks.at[m] + columns[m]);
          for (int m = HELD; m < width; rest /= (int)ranks.at[m++])
            tile.across *= __ldg(factors.at[m] + coords[(m + 1) * count + done + k] * ranks.at[m] + rest % (int)ranks.at[m]);
        }
        tile.along += now.value * __ldg(leaf_column + (i64)now.index[0] * leaf_rank);
      }
    }
    tile.close_fibre();
    tile.close_row(place + (i64)fibre.row * size, strides.at[0], wanted < combinations);
  }
}
