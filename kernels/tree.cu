#include "common.cuh"
#include "philox.cuh"

// The quadratic form of a packed node; `rows` and `columns` give the place of each entry.
__device__ inline double node_mass(
    const double* node, const int* rows, const int* columns, i64 packed, const double* query) {
  double mass = 0;
  for (i64 t = lane_number(); t < packed; t += WARP) mass += node[t] * query[rows[t]] * query[columns[t]];
  return fmax(team_sum(mass), 0.0);  // cancellation can leave a mass just below zero
}

// Exact leverage draws, for Khatri-Rao products and ring subchains alike; see GramTree.
// A warp per draw walks down the tree, its lanes along each node, then scans the leaf, its lanes
// along each row. All lanes hold the same sums, so the warp never diverges. Reads one node a level
// and half a leaf on average, coalesced; the query and the upper levels stay in cache.
__global__ void BOUNDS draw_from_tree(
    const double* nodes, i64 leaves, i64 packed, const int* rows, const int* columns,
    const double* matrix, i64 length, i64 leaf_rows, const double* queries, i64 count, i64 width,
    u64 key, i64* out) {
  for (i64 draw = thread_number() / WARP; draw < count; draw += thread_total() / WARP) {
    const double* query = queries + draw * width;
    double target = philox_units(key, draw).first * node_mass(nodes, rows, columns, packed, query);
    i64 node = 1;
    while (node < leaves) {
      const double left = node_mass(nodes + node * packed, rows, columns, packed, query);
      node = 2 * node + (target >= left);
      if (target >= left) target -= left;
    }
    i64 row = smaller((node - leaves) * leaf_rows, length - 1);
    for (const i64 last = smaller(row + leaf_rows, length) - 1; row < last; ++row) {
      double dot = 0;
      for (i64 k = lane_number(); k < width; k += WARP) dot += matrix[row * width + k] * query[k];
      dot = team_sum(dot);
      target -= dot * dot;
      if (target < 0) break;
    }
    if (lane_number() == 0) out[draw] = row;
  }
}
