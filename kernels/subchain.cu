#include "common.cuh"

// One link of a subchain: for each sample, an (a, b) slice of `left` times a (b, c) slice of
// `right`, chosen by columns of `indices`; a left column of -1 means the sample's own slice.
// One thread per entry of the result, c along the warp, so slices of `right` are read whole and
// those of `left` broadcast. Reads two slices, and writes one, per sample.
template <class T> __global__ void BOUNDS subchain_link(
    const T* left, int left_column, const T* right, int right_column, int a, int b, int c,
    const i64* indices, int order, const double* weights, int weighted, i64 count, T* out) {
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
