// Nonzeros in the order of the row of the result that they add to, so that sums stay in registers
// (after GenTen). `coords` is (1 + width, count): that row, then the indices to gather by.
// They are cut into equal chunks, however long the rows.
[[maybe_unused]] constexpr int CHUNK = 128;  // `mttkrp` is told its own
// Indices that travel in registers; any more are read where they are used.
constexpr int HELD = 4;

// Each lane of a team loads one nonzero, and then all take them in turn (after BLCO).
template <class T> struct Nonzero {
  int row, index[HELD];
  T value;

  // Past `last`, a zero at the place of the one before it.
  __device__ static Nonzero load(
      const int* coords, const T* values, i64 count, int width, i64 entry, i64 last) {
    const i64 at = smaller(entry, last - 1);
    Nonzero loaded{__ldg(coords + at), {}, entry < last ? __ldg(values + at) : (T)0};
#pragma unroll
    for (int m = 0; m < HELD; ++m)
      if (m < width) loaded.index[m] = __ldg(coords + (m + 1) * count + at);
    return loaded;
  }

  __device__ Nonzero of_lane(int lane, int width) const {
    Nonzero taken{__shfl_sync(ALL_LANES, row, lane), {}, __shfl_sync(ALL_LANES, value, lane)};
#pragma unroll
    for (int m = 0; m < HELD; ++m)
      if (m < width) taken.index[m] = __shfl_sync(ALL_LANES, index[m], lane);
    return taken;
  }
};
