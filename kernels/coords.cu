#include "common.cuh"

// Products that take the nonzeros as they lie, and so need no sorted copy of them. A team of lanes
// takes a chunk of nonzeros, with the rank along the team. Terms for one row are summed in a
// register while they are adjacent. `out` is double, so a long sum loses no small terms.
template <class T> struct RowSum {
  double* column;  // null for a lane that is beyond the rank, or beyond the last chunk
  int rank;
  i64 row = -1;
  T sum = 0;

  __device__ void flush() const {
    if (column && row >= 0) atomicAdd(column + row * rank, (double)sum);
  }

  __device__ void add(i64 to, T term) {
    if (to != row) flush(), row = to, sum = 0;
    sum += term;
  }
};

// Reads each nonzero once, and a row of each other factor for it. If `least` is positive, a value is
// first divided by the CP model's, or by `least` if that is more. The team then reads every factor.
template <class T, class I> __global__ void STREAMS coords_mttkrp(
    const I* __restrict__ coords, const T* __restrict__ values, i64 count, int order, int mode,
    Table<T> factors, const T* __restrict__ weights, double least, int rank, int team, int chunk,
    double* out) {
  const i64 padded = groups_of(rank, team) * team, items = groups_of(count, chunk) * padded;
  for (i64 item = thread_number(); item < groups_of(items, WARP) * WARP; item += thread_total()) {
    const i64 first = item / padded * chunk;
    const int column = smaller(item % padded, rank - 1);
    RowSum<T> sums{item < items && item % padded < rank ? out + column : nullptr, rank};
    for (int done = 0; done < chunk; ++done) {  // the whole warp goes on, for the sake of team_sum
      const i64 entry = smaller(first + done, count - 1);
      T term = first + done < count ? values[entry] : (T)0;
      if (least > 0) {
        T rate = 0;
        for (int other = lane_number() % team; other < rank; other += team) {
          T part = weights[other];
          for (int m = 0; m < order; ++m)
            part *= __ldg(factors.at[m] + (i64)coords[m * count + entry] * rank + other);
          rate += part;
        }
        rate = team_sum(rate, team);
        term /= rate > (T)least ? rate : (T)least;
      }
      for (int m = 0; m < order; ++m)
        if (m != mode) term *= __ldg(factors.at[m] + (i64)coords[m * count + entry] * rank + column);
      sums.add(coords[mode * count + entry], term);
    }
    sums.flush();
  }
}

// A compressed matrix, or if `to_leaves` its transpose, times a dense one. Line `lines[f]` has the
// entries from `starts[f]` on. Reads each nonzero once, and a row of `right` for it.
template <class T> __global__ void STREAMS compressed_product(
    const i64* __restrict__ starts, const int* __restrict__ lines, i64 line_count,
    const int* __restrict__ leaves, const T* __restrict__ values, i64 count, int to_leaves,
    const T* __restrict__ right, int rank, int team, int chunk, double* out) {
  const i64 padded = groups_of(rank, team) * team, items = groups_of(count, chunk) * padded;
  for (i64 item = thread_number(); item < items; item += thread_total()) {
    const i64 first = item / padded * chunk, column = item % padded;
    if (column >= rank) continue;
    RowSum<T> sums{out + column, rank};
    i64 line = -1, line_end = 0;
    for (i64 entry = first; entry < smaller(first + chunk, count); ++entry) {
      if (entry >= line_end) {
        const bool is_next = line >= 0 && starts[line + 2] > entry;
        line = is_next ? line + 1 : first_above(starts, 0, line_count, entry) - 1;
        line_end = starts[line + 1];
      }
      const i64 from = to_leaves ? lines[line] : leaves[entry];
      sums.add(to_leaves ? leaves[entry] : lines[line], values[entry] * right[from * rank + column]);
    }
    sums.flush();
  }
}
