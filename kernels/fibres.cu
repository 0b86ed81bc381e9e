#include "common.cuh"

// Negative, zero or positive as the stored fibre comes before, equals or follows the wanted one.
__device__ inline int compare_fibres(const int* stored, const i64* wanted, int width) {
  for (int column = 0; column < width; ++column)
    if (stored[column] != wanted[column]) return stored[column] < wanted[column] ? -1 : 1;
  return 0;
}

// One thread per sample, by binary search. Samples come sorted, so a warp's paths mostly agree.
// Reads log2(stored) rows of the index, and writes 8 bytes, per sample.
__global__ void BOUNDS find_fibres(
    const int* fibres, i64 stored, int width, const i64* wanted, i64 count, i64* positions) {
  for (i64 i = thread_number(); i < count; i += thread_total()) {
    i64 low = 0, high = stored;
    while (low < high) {
      const i64 middle = low + (high - low) / 2;
      if (compare_fibres(fibres + middle * width, wanted + i * width, width) < 0) low = middle + 1;
      else high = middle;
    }
    const bool found = low < stored && !compare_fibres(fibres + low * width, wanted + i * width, width);
    positions[i] = found ? low : -1;
  }
}

// The sampled right-hand side. The sampled fibres are laid end to end, `ends` being their running
// length, and cut into chunks (see ChunkWork); the total is read here, so the host need not wait.
// Reads each sampled nonzero and row once; one coalesced row of atomics per nonzero.
template <class T> __global__ void BOUNDS scatter_fibres(
    const i64* starts, const int* leaves, const T* values, const i64* positions, const i64* ends,
    i64 count, const T* rows, int width, int team, i64 length, int staged, T* out) {
  const Accumulator<T> sum(out, length * width, staged);
  const i64 entries = ends[count - 1], items = ChunkWork::count(entries, width, team);
  for (i64 item = thread_number(); item < items; item += thread_total()) {
    const ChunkWork work(item, entries, width, team);
    i64 sample = 0;
    for (i64 at = work.first; at < work.last && work.column < width;) {
      sample = first_above(ends, sample, count, at);
      const i64 shift = starts[positions[sample] + 1] - ends[sample];
      const T row = rows[sample * width + work.column];
      for (const i64 stop = smaller(ends[sample], work.last); at < stop; ++at)
        sum.add((i64)leaves[at + shift] * width + work.column, values[at + shift] * row);
    }
  }
  sum.flush();
}
