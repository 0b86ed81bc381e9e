#include "common.cuh"

// One thread per nonzero. Reads its coordinates and value, and two cached numbers for each mode;
// writes a byte. The arithmetic is float64, so that every backend draws the same.
template <class T, class I> __global__ void STREAMS draw_entries(
    const I* __restrict__ coords, const T* __restrict__ values, i64 count, Table<double> lots,
    Table<double> emphasis, int order, int power, bool* out) {
  for (i64 i = thread_number(); i < count; i += thread_total()) {
    double lot = 0, chance = fabs((double)values[i]);
    for (int mode = 0; mode < order; ++mode) {
      const i64 index = coords[mode * count + i];
      lot += lots.at[mode][index];
      chance *= emphasis.at[mode][index];
    }
    out[i] = lot - floor(lot) < (power == 1 ? chance : chance * chance);
  }
}
