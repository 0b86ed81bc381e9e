#include "common.cuh"

// A small symmetric system for each row, which a thread takes alone. Its matrix is a packed upper
// triangle, row by row. `scratch` is (packed + 3 * rank, threads), so that a warp's accesses to it
// are adjacent. The method is that of backends/numpy/rows.py.
struct Strided {
  double* first;
  i64 step;
  __device__ double& operator[](int i) const { return first[i * step]; }
  __device__ Strided after(int count) const { return {first + count * step, step}; }
};

__device__ inline int packed_at(int i, int j, int rank) {
  const int row = i < j ? i : j;
  return row * rank - row * (row + 1) / 2 + i + j - row;
}

__device__ inline double times_row(const double* gram, double ridge, Strided x, int i, int rank) {
  double total = ridge * x[i];
  for (int j = 0; j < rank; ++j) total += gram[packed_at(i, j, rank)] * x[j];
  return total;
}

__device__ inline void cholesky(const double* gram, double shift, int rank, Strided root) {
  for (int i = 0; i < rank; ++i)
    for (int j = i; j < rank; ++j) {
      double entry = gram[packed_at(i, j, rank)] + (i == j ? shift : 0);
      for (int k = 0; k < i; ++k) entry -= root[packed_at(k, i, rank)] * root[packed_at(k, j, rank)];
      root[packed_at(i, j, rank)] = i == j ? sqrt(entry) : entry / root[packed_at(i, i, rank)];
    }
}

__device__ inline void substitute(Strided root, int rank, Strided x) {
  for (int i = 0; i < rank; ++i) {
    for (int k = 0; k < i; ++k) x[i] -= root[packed_at(k, i, rank)] * x[k];
    x[i] /= root[packed_at(i, i, rank)];
  }
  for (int i = rank - 1; i >= 0; --i) {
    for (int k = i + 1; k < rank; ++k) x[i] -= root[packed_at(i, k, rank)] * x[k];
    x[i] /= root[packed_at(i, i, rank)];
  }
}

template <class T> __global__ void BOUNDS solve_rows(
    const double* __restrict__ grams, const T* __restrict__ product, const T* __restrict__ start,
    i64 rows, int rank, double ridge, double damping, int descents, double* scratch, T* out) {
  const int packed = rank * (rank + 1) / 2;
  const Strided x{scratch + thread_number(), thread_total()}, y = x.after(rank), z = y.after(rank);
  for (i64 row = thread_number(); row < rows; row += thread_total()) {
    const double* gram = grams + row * packed;
    const T* target = product + row * rank;
    double trace = 0;
    for (int i = 0; i < rank; ++i) {
      trace += gram[packed_at(i, i, rank)];
      x[i] = descents ? start[row * rank + i] : 0;
    }
    for (int step = 0; step < descents * rank; ++step) {
      const int i = step % rank;
      const double curvature = gram[packed_at(i, i, rank)] + ridge;
      x[i] = curvature > 0 ? fmax(x[i] + (target[i] - times_row(gram, ridge, x, i, rank)) / curvature, 0.0) : 0;
    }
    if (!descents) cholesky(gram, ridge + (trace > 0 ? damping * trace : 1), rank, z.after(rank));
    for (int pass = 0; !descents && pass < 2; ++pass) {
      for (int i = 0; i < rank; ++i) y[i] = target[i] - times_row(gram, ridge, x, i, rank);
      substitute(z.after(rank), rank, y);
      for (int i = 0; i < rank; ++i) z[i] = times_row(gram, ridge, y, i, rank);
      substitute(z.after(rank), rank, z);
      for (int i = 0; i < rank; ++i) x[i] += z[i];
    }
    for (int i = 0; i < rank; ++i) out[row * rank + i] = x[i];
  }
}
