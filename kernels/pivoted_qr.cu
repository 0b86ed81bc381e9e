#include "common.cuh"

// Householder QR with column pivoting, with no word to the host.
// `columns` is the transposed matrix, so each column is contiguous. Columns are never moved:
// a chosen one is marked by a negative norm. `norms` holds the squared norm below the current
// row, and `checked` what that was when last summed from the entries.

template <class T> __device__ double warp_squared_norm(const T* column, i64 first, i64 length) {
  double total = 0;
  for (i64 i = first + lane_number(); i < length; i += WARP) total += (double)column[i] * column[i];
  return team_sum(total);
}

// A warp per column. Reads the matrix once.
template <class T> __global__ void BOUNDS qr_start(
    const T* __restrict__ columns, i64 count, i64 length, double* norms, double* checked) {
  for (i64 j = thread_number() / WARP; j < count; j += thread_total() / WARP) {
    const double norm = warp_squared_norm(columns + j * length, 0, length);
    if (lane_number() == 0) norms[j] = checked[j] = norm;
  }
}

// The column of largest norm, the first among equals.
struct Leader {
  double norm;
  i64 column;

  __device__ void challenge(double other_norm, i64 other_column) {
    if (other_norm > norm || (other_norm == norm && other_column < column))
      norm = other_norm, column = other_column;
  }

  __device__ void agree_in_warp() {
    for (int step = WARP / 2; step > 0; step /= 2) {
      const double other_norm = __shfl_xor_sync(ALL_LANES, norm, step);
      challenge(other_norm, __shfl_xor_sync(ALL_LANES, column, step));
    }
  }
};

// One block: threads stride over the norms to find the pivot, then over its entries to make the
// reflector I - v v^T. Reads 8 bytes a column and the pivot twice. Shared: three doubles a warp.
template <class T> __device__ void choose_pivot(
    T* columns, i64 count, i64 length, i64 step, double* norms, i64* pivots, T* reflector) {
  double* scratch = shared_memory<double>();
  Leader* leaders = reinterpret_cast<Leader*>(scratch + BLOCK / WARP);
  Leader best{-2, 0};
  for (i64 j = threadIdx.x; j < count; j += BLOCK) best.challenge(norms[j], j);
  best.agree_in_warp();
  if (lane_number() == 0) leaders[threadIdx.x / WARP] = best;
  __syncthreads();
  best = leaders[lane_number() % (BLOCK / WARP)];
  best.agree_in_warp();

  T* pivot = columns + best.column * length;
  const double head = pivot[step];
  double total = 0;
  for (i64 i = step + threadIdx.x; i < length; i += BLOCK) total += (double)pivot[i] * pivot[i];
  const double norm = sqrt(block_sum(total, scratch)), diagonal = -copysign(norm, head);
  const double scale = norm > 0 ? 1 / (sqrt(norm) * sqrt(norm + fabs(head))) : 0;
  for (i64 i = step + threadIdx.x; i < length; i += BLOCK) {
    reflector[i] = (T)((i == step ? head - diagonal : (double)pivot[i]) * scale);
    pivot[i] = i == step ? (T)diagonal : (T)0;
  }
  if (threadIdx.x == 0) pivots[step] = best.column, norms[best.column] = -1;
}

// A warp per remaining column, lanes down it. Reads the trailing matrix twice, the second time
// from cache, and writes it once. A norm is downdated by the entry that leaves it, and summed
// afresh once it has shrunk by `guard`, after which the subtractions would have cancelled.
template <class T> __device__ void reflect(
    T* columns, i64 count, i64 length, i64 step, T* reflector, double guard, double* norms,
    double* checked) {
  for (i64 j = thread_number() / WARP; j < count; j += thread_total() / WARP) {
    double norm = norms[j];
    const double last_checked = checked[j];
    if (norm < 0) continue;
    T* column = columns + j * length;
    T dot = 0;
    for (i64 i = step + lane_number(); i < length; i += WARP) dot += reflector[i] * column[i];
    dot = team_sum(dot);
    for (i64 i = step + lane_number(); i < length; i += WARP) column[i] -= dot * reflector[i];
    __syncwarp();
    norm -= (double)column[step] * column[step];
    const bool has_cancelled = norm <= guard * last_checked;
    if (has_cancelled) norm = warp_squared_norm(column, step + 1, length);
    if (lane_number() == 0) norms[j] = norm;
    if (lane_number() == 0 && has_cancelled) checked[j] = norm;
  }
}

// One block does `steps` steps from `first`: all of each, or only the choice, if `qr_reflect` is to
// bring the whole card to a large matrix.
template <class T> __global__ void BOUNDS qr_steps(
    T* columns, i64 count, i64 length, i64 first, i64 steps, int reflects, T* reflector,
    double guard, double* norms, double* checked, i64* pivots) {
  for (i64 step = first; step < first + steps; ++step) {
    choose_pivot(columns, count, length, step, norms, pivots, reflector);
    __syncthreads();
    if (reflects) reflect(columns, count, length, step, reflector, guard, norms, checked);
    __syncthreads();
  }
}

template <class T> __global__ void BOUNDS qr_reflect(
    T* columns, i64 count, i64 length, i64 step, T* reflector, double guard, double* norms,
    double* checked) {
  reflect(columns, count, length, step, reflector, guard, norms, checked);
}
