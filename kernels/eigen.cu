#include "common.cuh"
#include "jacobi.cuh"

// The `count` leading eigenpairs of a small positive semi-definite matrix, by one block. The
// identity is rotated along with it, which gives orthonormal vectors whatever the rank.
// Shared: size * (2 * size + 1) + 8 doubles.
__global__ void BOUNDS leading_eigenpairs(
    const double* __restrict__ gram, int size, int count, double* values, double* vectors) {
  const int own = threadIdx.x, width = 2 * size;
  double *const matrix = shared_memory<double>(), *const lengths = matrix + size * width;
  double* const scratch = lengths + size;
  // Scaled to a trace of 1, so that no square overflows.
  const double scale = block_sum(own < size ? gram[own * (size + 1)] : 0, scratch);
#pragma unroll 1
  for (int e = own; e < size * width; e += BLOCK) {
    const int i = e / width, j = e % width;
    matrix[e] = j >= size ? j - size == i : scale > 0 ? gram[i * size + j] / scale : 0;
  }
  orthogonalise(matrix, size, width, 1e-36, scratch);
  __syncthreads();
  double squares = 0;
#pragma unroll 1
  for (int k = 0; own < size && k < size; ++k) squares += matrix[own * width + k] * matrix[own * width + k];
  if (own < size) lengths[own] = squares;
  __syncthreads();
  if (own >= size) return;
  int place = 0;
#pragma unroll 1
  for (int k = 0; k < size; ++k) place += lengths[k] > squares || (lengths[k] == squares && k < own);
  if (place >= count) return;
  values[place] = sqrt(squares) * scale;
#pragma unroll 1
  for (int k = 0; k < size; ++k) vectors[k * count + place] = matrix[own * width + size + k];
}
