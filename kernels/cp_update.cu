#include "common.cuh"

// `sums` is the Gram matrix of the solution beside a column of ones, (rank + 1) squared, and then
// the solution's inner product with `product`.

// Solve by `inverse`, or if `bounded` take `solution` as solved; go `step` past that; and add up
// `sums`. A block takes `tile` rows at a time. Shared, in doubles: the sums, two tiles of rank + 1
// columns, and one for each warp. Reads two rows and writes one, coalesced; the inverse is cached.
template <class T> __global__ void BOUNDS cp_solve(
    const T* __restrict__ product, const double* __restrict__ inverse,
    const T* __restrict__ previous, const double* __restrict__ weights, i64 rows, int rank,
    int tile, double step, int bounded, T* solution, double* sums) {
  const int side = rank + 1;
  double *const own = shared_memory<double>(), *const given = own + side * side;
  double *const solved = given + tile * side, inner = 0;
  for (int e = threadIdx.x; e < side * side; e += BLOCK) own[e] = 0;
  for (i64 first = (i64)blockIdx.x * tile; first < rows; first += (i64)gridDim.x * tile) {
    const int taken = smaller(rows - first, tile);
    for (int e = threadIdx.x; e < taken * rank; e += BLOCK) given[e] = product[first * rank + e];
    __syncthreads();
    for (int e = threadIdx.x; e < taken * rank; e += BLOCK) {
      const int i = e / rank, r = e % rank;
      double exact = 0;
      for (int k = 0; !bounded && k < rank; ++k) exact += given[i * rank + k] * inverse[k * rank + r];
      T entry = bounded ? solution[first * rank + e] : (T)exact;
      if (step != 0) entry += (T)step * (entry - previous[first * rank + e] * (T)weights[r]);
      if (bounded && entry < 0) entry = 0;
      solved[i * side + r] = solution[first * rank + e] = entry;
      if (r == 0) solved[i * side + rank] = 1;
      inner += given[e] * entry;
    }
    __syncthreads();
    for (int e = threadIdx.x; e < side * side; e += BLOCK) {
      double total = own[e];
      for (int i = 0; i < taken; ++i) total += solved[i * side + e / side] * solved[i * side + e % side];
      own[e] = total;
    }
  }
  for (int e = threadIdx.x; e < side * side; e += BLOCK) atomicAdd(sums + e, own[e]);
  inner = block_sum(inner, solved + tile * side);
  if (threadIdx.x == 0) atomicAdd(sums + side * side, inner);
}

// Scale the columns to unit length; if `bounded`, an empty one becomes constant. The first block
// also writes the factor's Gram matrix and weights, and the squared norm that the model explains.
// Reads and writes the factor once. Shared, in doubles: the rank, and one for each warp.
template <class T> __global__ void BOUNDS cp_normalise(
    const double* __restrict__ sums, Table<double> grams, int count, i64 rows, int rank,
    int bounded, T* factor, double* gram, double* weights, double* explained) {
  const int side = rank + 1;
  double* const scales = shared_memory<double>();
  const double constant = bounded ? 1 / sqrt((double)rows) : 0;
  for (int r = threadIdx.x; r < rank; r += BLOCK) {
    const double norm = sqrt(sums[r * side + r]);
    scales[r] = norm > 0 ? 1 / norm : 0;
    if (blockIdx.x == 0) weights[r] = norm;
  }
  __syncthreads();
  const int hop = thread_total() % rank;
  int column = thread_number() % rank;
  for (i64 i = thread_number(); i < rows * rank; i += thread_total()) {
    factor[i] = scales[column] > 0 ? factor[i] * (T)scales[column] : (T)constant;
    column += column + hop < rank ? hop : hop - rank;
  }
  if (blockIdx.x > 0) return;
  double squares = 0;
  for (int e = threadIdx.x; e < rank * rank; e += BLOCK) {
    const int i = e / rank, j = e % rank;
    const double sum = sums[(scales[i] > 0 ? i : rank) * side + (scales[j] > 0 ? j : rank)];
    gram[e] = sum * (scales[i] > 0 ? scales[i] : constant) * (scales[j] > 0 ? scales[j] : constant);
    squares += sums[i * side + j] * hadamard_entry(grams, count, rank, 0, i, j);
  }
  squares = block_sum(squares, scales + rank);
  if (threadIdx.x == 0) *explained = 2 * sums[side * side] - squares;
}
