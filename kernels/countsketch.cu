#include "common.cuh"

// `blocks` hash tables of `rows` entries each send a row to that many rows of the sketch.
struct RowHashes {
  const i64* buckets;
  const i8* signs;
  i64 rows;
  int blocks;

  template <class T>
  __device__ void scatter(const Accumulator<T>& sum, i64 row, i64 column, i64 width, T value) const {
    for (i64 at = row; at < blocks * rows; at += rows)
      sum.add(buckets[at] * width + column, signs[at] * value);
  }
};

// A C-ordered matrix. One thread per entry, so a warp reads, and adds to, adjacent columns.
// Reads the matrix once and 9 bytes a row and block; one atomic per entry and block.
template <class T> __global__ void STREAMS countsketch_rows(
    const T* __restrict__ matrix, i64 rows, i64 width, const i64* __restrict__ buckets,
    const i8* __restrict__ signs, int blocks, i64 size, int staged, T* out) {
  const RowHashes hashes{buckets, signs, rows, blocks};
  const Accumulator<T> sum(out, size * width, staged);
  for (i64 i = thread_number(); i < rows * width; i += thread_total())
    hashes.scatter(sum, i / width, i % width, width, matrix[i]);
  sum.flush();
}

// A (before, length, after) array, a Fortran-ordered matrix if before is 1, to the transposed
// sketch (length, size). A block takes `tile` entries that share their middle index, its threads
// along the last axis, and sums their one row of the result in shared memory if it fits.
// Reads the array once; the hashes come from L2, as neighbouring blocks share their tile.
template <class T> __global__ void STREAMS countsketch_strided(
    const T* __restrict__ array, i64 before, i64 length, i64 after, i64 tile,
    const i64* __restrict__ buckets, const i8* __restrict__ signs, int blocks, i64 size,
    int staged, T* out) {
  const i64 fibres = before * after;
  const RowHashes hashes{buckets, signs, fibres, blocks};
  for (i64 item = blockIdx.x; item < length * groups_of(fibres, tile); item += gridDim.x) {
    const i64 middle = item % length, first = item / length * tile;
    const Accumulator<T> sum(out + middle * size, size, staged);
    for (i64 f = first + threadIdx.x; f < smaller(first + tile, fibres); f += BLOCK)
      hashes.scatter(sum, f, 0, 1, array[(f / after * length + middle) * after + f % after]);
    sum.flush();
  }
}

// CSR, or CSC if `by_column`. A warp takes WARP * 8 consecutive nonzeros wherever rows begin, so
// long rows cost no more than short ones; lanes search only the rows that the warp's span touches.
// Reads each value and index once, coalesced; one atomic per nonzero and block.
template <class T, class I> __global__ void STREAMS countsketch_compressed(
    const I* __restrict__ starts, const I* __restrict__ indices, const T* __restrict__ values,
    i64 count, i64 rows, i64 width, int by_column, const i64* __restrict__ buckets,
    const i8* __restrict__ signs, int blocks, i64 size, int staged, T* out) {
  constexpr int SPAN = WARP * 8;
  const RowHashes hashes{buckets, signs, rows, blocks};
  const Accumulator<T> sum(out, size * width, staged);
  const i64 lines = by_column ? width : rows;
  for (i64 first = thread_number() / WARP * SPAN; first < count; first += thread_total() / WARP * SPAN) {
    const i64 last = smaller(first + SPAN, count);
    i64 low = first_above(starts, 1, lines, first);
    const i64 high = first_above(starts, low, lines, last - 1);
    for (i64 entry = first + lane_number(); entry < last; entry += WARP) {
      low = first_above(starts, low, high, entry);
      const i64 line = low - 1, index = indices[entry];
      hashes.scatter(sum, by_column ? index : line, by_column ? line : index, width, values[entry]);
    }
  }
  sum.flush();
}

// COO. One thread per nonzero. Reads each once, coalesced; one atomic per nonzero and block.
template <class T, class I> __global__ void STREAMS countsketch_coo(
    const I* __restrict__ row_of, const I* __restrict__ column_of, const T* __restrict__ values,
    i64 count, i64 rows, i64 width, const i64* __restrict__ buckets,
    const i8* __restrict__ signs, int blocks, i64 size, int staged, T* out) {
  const RowHashes hashes{buckets, signs, rows, blocks};
  const Accumulator<T> sum(out, size * width, staged);
  for (i64 entry = thread_number(); entry < count; entry += thread_total())
    hashes.scatter(sum, row_of[entry], column_of[entry], width, values[entry]);
  sum.flush();
}

// A sparse tensor, hashed mode by mode; mode `kept`, unless it is -1, gives the result's row.
// One thread per nonzero. Reads 8 bytes a coordinate and the value, coalesced, and gathers
// 9 bytes a mode; one atomic per nonzero.
template <class T, class I> __global__ void STREAMS countsketch_coords(
    const I* __restrict__ coords, const T* __restrict__ values, i64 count, int order,
    Table<i64> buckets, Table<i8> signs, int kept, i64 length, i64 size, int staged, T* out) {
  const Accumulator<T> sum(out, length * size, staged);
  for (i64 entry = thread_number(); entry < count; entry += thread_total()) {
    i64 row = 0, place = 0;
    T term = values[entry];
    for (int mode = 0; mode < order; ++mode) {
      const i64 index = coords[mode * count + entry];
      if (mode == kept) {
        row = index;
        continue;
      }
      place += buckets.at[mode][index];
      if (place >= size) place -= size;
      term *= signs.at[mode][index];
    }
    sum.add(row * size + place, term);
  }
  sum.flush();
}
