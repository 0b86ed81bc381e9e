#include "common.cuh"
#include "by_row.cuh"

// One link of a subchain: for each sample, an (a, b) slice of `left` times a (b, c) slice of
// `right`, chosen by columns of `indices`; a left column of -1 means the sample's own slice.
// One thread per entry of the result, c along the warp, so slices of `right` are read whole and
// those of `left` broadcast. Reads two slices, and writes one, per sample.
template <class T> __global__ void BOUNDS subchain_link(
    const T* __restrict__ left, int left_column, const T* __restrict__ right, int right_column,
    int a, int b, int c, const i64* __restrict__ indices, int order,
    const double* __restrict__ weights, int weighted, i64 count, T* out) {
  const i64 entries = (i64)a * c;
  for (i64 i = thread_number(); i < count * entries; i += thread_total()) {
    const i64 sample = i / entries, row = i % entries / c, column = i % c;
    const i64 left_slice = left_column < 0 ? sample : indices[sample * order + left_column];
    const T* from_left = left + (left_slice * a + row) * b;
    const T* from_right = right + indices[sample * order + right_column] * b * c + column;
    T total = 0;
    for (int k = 0; k < b; ++k) total += from_left[k] * from_right[(i64)k * c];
    out[i] = weighted ? total * (T)weights[sample] : total;
  }
}

// A sparse tensor's unfolding times a subchain, whose rows are never stored. Core m has slices of
// ranks[m] by ranks[m + 1]. A warp takes a chunk, with three matrices of `room` entries in shared
// memory: the chain so far, the next, and the sum. Reads each nonzero and its slices; one row of
// atomics for each row that a chunk meets.
template <class T> __global__ void STREAMS sparse_ring(
    const int* __restrict__ coords, const T* __restrict__ values, i64 count, int width,
    Table<T> cores, Sizes ranks, int room, T* out) {
  T* const sums = shared_memory<T>() + threadIdx.x / WARP * 3 * room;
  const int a = ranks.at[0], size = a * ranks.at[width];
  for (int e = lane_number(); e < size; e += WARP) sums[e] = 0;
  for (i64 first = warp_number() * CHUNK; first < count; first += warp_total() * CHUNK) {
    for (i64 at = first, last = smaller(first + CHUNK, count); at < last; ++at) {
      T *chain = sums + room, *next = chain + room;
      const int entries = a * ranks.at[1];
      const T value = values[at], *slice = cores.at[0] + (i64)coords[count + at] * entries;
      __syncwarp();
      for (int e = lane_number(); e < entries; e += WARP) chain[e] = value * __ldg(slice + e);
      for (int m = 1; m < width; ++m) {
        const int b = ranks.at[m], c = ranks.at[m + 1];
        slice = cores.at[m] + (i64)coords[(m + 1) * count + at] * b * c;
        __syncwarp();
        for (int e = lane_number(); e < a * c; e += WARP) {
          T total = 0;
          for (int k = 0; k < b; ++k) total += chain[e / c * b + k] * __ldg(slice + k * c + e % c);
          next[e] = total;
        }
        T* const done = next;
        next = chain, chain = done;
      }
      const i64 row = coords[at];
      const bool closes = at + 1 == last || coords[at + 1] != row;
      for (int e = lane_number(); e < size; e += WARP) {
        const T total = sums[e] + chain[e];
        if (closes) atomicAdd(out + row * size + e, total);
        sums[e] = closes ? (T)0 : total;
      }
    }
  }
}
