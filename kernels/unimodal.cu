#include "common.cuh"

// The best rising fit of each prefix of a column, read with this stride (Stout 2008).
struct RisingFits {
  double *explained, *means;
  int* starts;

  __device__ void find(const double* values, i64 stride, int length) const {
    explained[0] = 0;
    for (int end = 0; end < length; ++end) {
      double total = values[end * stride];
      int start = end;
      while (start > 0 && means[start - 1] * (end + 1 - start) >= total) {
        const int earlier = starts[start - 1];
        total += means[start - 1] * (start - earlier);
        start = earlier;
      }
      means[end] = total / (end + 1 - start), starts[end] = start;
      explained[end + 1] = explained[start] + total * means[end];
    }
  }

  __device__ void unroll(int length, double* out, i64 stride) const {
    for (; length > 0; length = starts[length - 1])
      for (int i = starts[length - 1]; i < length; ++i) out[i * stride] = means[length - 1];
  }
};

// One thread per column, as each step needs the last. Reads and writes a few numbers per entry.
__global__ void BOUNDS unimodal(
    const double* __restrict__ matrix, int length, int rank, double* numbers, int* starts,
    double* out) {
  for (i64 column = thread_number(); column < rank; column += thread_total()) {
    const i64 room = (i64)length + 1, last = (i64)(length - 1) * rank + column;
    double* own = numbers + 4 * room * column;
    const RisingFits up{own, own + room, starts + 2 * column * length};
    const RisingFits down{own + 2 * room, own + 3 * room, up.starts + length};
    up.find(matrix + column, rank, length);
    down.find(matrix + last, -(i64)rank, length);
    int rising = 0;
    for (int i = 1; i <= length; ++i)
      if (up.explained[i] + down.explained[length - i] >
          up.explained[rising] + down.explained[length - rising])
        rising = i;
    up.unroll(rising, out + column, rank);
    down.unroll(length - rising, out + last, -(i64)rank);
  }
}
