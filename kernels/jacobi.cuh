constexpr int PAIR_TEAM = 8, MOST_SWEEPS = 30;

// Hestenes's rotations, by one block, of `size` rows of `width` entries in shared memory. They make
// the first `size` columns' rows orthogonal: each is then an eigenvector times its eigenvalue.
// A team of lanes takes each pair of a round of a tournament. Rows below `negligible` are left.
__device__ inline void orthogonalise(double* matrix, int size, int width, double negligible, double* scratch) {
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
      double *left = matrix + i * width, *right = matrix + j * width, a = 0, b = 0, c = 0;
#pragma unroll 1
      for (int k = member; k < length; k += PAIR_TEAM)
        a += left[k] * left[k], b += right[k] * right[k], c += left[k] * right[k];
      a = team_sum(a, PAIR_TEAM), b = team_sum(b, PAIR_TEAM), c = team_sum(c, PAIR_TEAM);
      if (!(c * c > 1e-30 * a * b && a > negligible && b > negligible)) continue;
      const double ratio = (b - a) / (2 * c), tangent = copysign(1.0, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio));
      const double cosine = 1 / sqrt(1 + tangent * tangent), sine = cosine * tangent;
#pragma unroll 1
      for (int k = member; k < width; k += PAIR_TEAM) {
        const double x = left[k], y = right[k];
        left[k] = cosine * x - sine * y, right[k] = sine * x + cosine * y;
      }
      turned = 1;
    }
    turned = block_sum(turned, scratch);
  }
}
