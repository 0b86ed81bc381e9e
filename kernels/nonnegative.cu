#include "common.cuh"

// Coordinate descent for min x G x / 2 - p x with x >= 0, for each row p of `product`, from the
// start in `solution`. A team of lanes per row, the rank along the team; a lane alone ever touches
// its own columns, so shuffles are the only exchange. Reads and writes each row once from memory;
// the sweeps run in cache, as does the Gram matrix.
template <class T> __global__ void BOUNDS nonnegative_solve(
    const double* gram, const T* product, i64 rows, int rank, int team, int sweeps, T* solution) {
  const i64 whole_warps = groups_of(rows * team, WARP) * WARP;
  for (i64 i = thread_number(); i < whole_warps; i += thread_total()) {
    const i64 row = i / team;
    const int lane = i % team;
    for (int step = 0; step < sweeps * rank; ++step) {
      const int column = step % rank;
      const double* gram_row = gram + (i64)column * rank;
      double explained = 0;
      for (int k = lane; row < rows && k < rank; k += team) explained += gram_row[k] * solution[row * rank + k];
      explained = team_sum(explained, team);
      if (row < rows && column % team == lane) {
        const i64 at = row * rank + column;
        const double curvature = gram_row[column];
        solution[at] = curvature > 0 ? (T)fmax(solution[at] + (product[at] - explained) / curvature, 0.0) : (T)0;
      }
    }
  }
}
