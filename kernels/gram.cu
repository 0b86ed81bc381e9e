#include "common.cuh"

// Powers of a small positive semi-definite matrix, by one block, with the matrix in shared memory.
constexpr int PAIR_TEAM = 8, MOST_SWEEPS = 30;

__device__ inline double trace(const double* matrix, int size, double* scratch) {
  return block_sum(threadIdx.x < size ? matrix[threadIdx.x * (size + 1)] : 0, scratch);
}

// Gauss-Jordan in place. False, with the matrix spoilt, unless every eigenvalue is sure to be above
// `noise` times the largest. `scratch` holds 2 * size doubles, and at least one for each warp.
__device__ inline bool invert(double* matrix, int size, double noise, double* scratch) {
  const double before = trace(matrix, size, scratch);
  for (int k = 0; k < size; ++k) {
    __syncthreads();
    for (int j = threadIdx.x; j < size; j += BLOCK)
      scratch[j] = matrix[k * size + j], scratch[size + j] = matrix[j * size + k];
    __syncthreads();
    if (!(scratch[k] > noise * before)) return false;
    const double inverse = 1 / scratch[k];
    for (int e = threadIdx.x; e < size * size; e += BLOCK) {
      const int i = e / size, j = e % size;
      const double scaled = (j == k ? 1 : scratch[j]) * inverse;
      matrix[e] = i == k ? scaled : (j == k ? 0 : matrix[e]) - scratch[size + i] * scaled;
    }
  }
  __syncthreads();
  return 16 * noise * before * trace(matrix, size, scratch) < 1;
}

// Hestenes's rotations make the rows orthogonal: each is then an eigenvector times its eigenvalue.
// A team of lanes takes each pair of a round of a tournament. Rows below `negligible` are left.
__device__ inline void orthogonalise(double* matrix, int size, double negligible, double* scratch) {
  const int players = size + size % 2 - 1, pair = threadIdx.x / PAIR_TEAM, member = threadIdx.x % PAIR_TEAM;
  const bool warp_plays = threadIdx.x / WARP * (WARP / PAIR_TEAM) <= players / 2;
  double turned = 1;
  for (int sweep = 0; sweep < MOST_SWEEPS && turned > 0; ++sweep) {
    turned = 0;
    for (int round = 0; round < players; ++round) {
      __syncthreads();
      if (!warp_plays) continue;
      const int i = pair ? (round + pair) % players : players, j = (round + players - pair % players) % players;
      const int length = pair <= players / 2 && i < size ? size : 0;
      double *left = matrix + i * size, *right = matrix + j * size, a = 0, b = 0, c = 0;
      for (int k = member; k < length; k += PAIR_TEAM)
        a += left[k] * left[k], b += right[k] * right[k], c += left[k] * right[k];
      a = team_sum(a, PAIR_TEAM), b = team_sum(b, PAIR_TEAM), c = team_sum(c, PAIR_TEAM);
      if (!(c * c > 1e-30 * a * b && a > negligible && b > negligible)) continue;
      const double ratio = (b - a) / (2 * c), tangent = copysign(1.0, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio));
      const double cosine = 1 / sqrt(1 + tangent * tangent), sine = cosine * tangent;
      for (int k = member; k < length; k += PAIR_TEAM) {
        const double x = left[k], y = right[k];
        left[k] = cosine * x - sine * y, right[k] = sine * x + cosine * y;
      }
      turned = 1;
    }
    turned = block_sum(turned, scratch);
  }
}

// The power `halves` / 2, of -2, -1 or 1, of a Hadamard product plus a ridge. Eigenvalues that are
// not above `noise` times the largest count as zero. Shared: size * (size + 2) + 8 doubles.
__global__ void BOUNDS gram_power(
    Table<double> grams, int count, int size, double ridge, int halves, double noise,
    double* cleared, int cleared_count, double* out) {
  clear(cleared, cleared_count);
  double *const matrix = shared_memory<double>(), *const scratch = matrix + size * size;
  const int own = threadIdx.x;
  // Scaled to a trace of 1, so that no square overflows.
  const double scale = block_sum(own < size ? hadamard_entry(grams, count, size, ridge, own, own) : 0, scratch);
  for (int attempt = halves != -2; attempt < 2; ++attempt) {
    __syncthreads();
    for (int e = own; e < size * size; e += BLOCK)
      matrix[e] = scale > 0 ? hadamard_entry(grams, count, size, ridge, e / size, e % size) / scale : 0;
    __syncthreads();
    if (attempt == 0 && invert(matrix, size, noise, scratch)) {
      for (int e = own; e < size * size; e += BLOCK) out[e] = matrix[e] / scale;
      return;
    }
  }
  orthogonalise(matrix, size, 1e-36, scratch);
  __syncthreads();
  double value = 0, largest = 0;
  for (int k = 0; own < size && k < size; ++k) value += matrix[own * size + k] * matrix[own * size + k];
  if (own < size) scratch[size + own] = value = sqrt(value);
  __syncthreads();
  for (int k = 0; own < size && k < size; ++k) largest = fmax(largest, scratch[size + k]);
  const double power = halves == 1 ? sqrt(value * scale) : halves == -1 ? 1 / sqrt(value * scale) : 1 / (value * scale);
  if (own < size) scratch[own] = value > noise * largest ? power / (value * value) : 0;
  __syncthreads();
  for (int e = own; e < size * size; e += BLOCK) {
    double total = 0;
    for (int k = 0; k < size; ++k) total += scratch[k] * matrix[k * size + e / size] * matrix[k * size + e % size];
    out[e] = total;
  }
}
