#include "common.cuh"
#include "philox.cuh"

// Row samplers whose shapes are fixed, so that the host never waits. A row is held as its key: its
// flat position among `lengths`. A place that holds no row has this key.
constexpr i64 NO_ROW = 0x7fffffffffffffffLL;
// As in backends/composite/likeliest.py and samples.py.
constexpr double SLACK = 1 - 1e-9, NEGLIGIBLE_MASS = 1e-12;

struct Row { i64 key; double probability; };

__device__ inline Row draw_row(
    const Table<double>& probabilities, const Table<double>& cumulative, const Sizes& lengths,
    const Sizes& streams, int order, i64 draw) {
  Row row{0, 1};
  for (int m = 0; m < order; ++m) {
    const i64 last = lengths.at[m] - 1;
    const double target = philox_units(streams.at[m], draw).first * cumulative.at[m][last];
    const i64 index = first_above(cumulative.at[m], 0, last, target);
    row = {row.key * lengths.at[m] + index, row.probability * probabilities.at[m][index]};
  }
  return row;
}

// One thread per draw from the product of the distributions.
__global__ void BOUNDS draw_rows(
    Table<double> probabilities, Table<double> cumulative, Sizes lengths, Sizes streams,
    int order, i64 count, i64* keys, double* chances) {
  for (i64 i = thread_number(); i < count; i += thread_total()) {
    const Row row = draw_row(probabilities, cumulative, lengths, streams, order, i);
    keys[i] = row.key, chances[i] = row.probability;
  }
}

// Extend partial rows by one mode, keeping those that can still end above `threshold`. A warp takes
// each, and reserves its children's places. tally[m] counts the rows after mode m, and tally[order]
// sums the probabilities of the whole ones.
__global__ void BOUNDS extend_likely(
    Table<double> probabilities, Table<i64> ascending, Sizes lengths, int order, int mode,
    double threshold, i64 room, const i64* __restrict__ keys,
    const double* __restrict__ chances, double* tally, i64* new_keys, double* new_chances) {
  const double* own = probabilities.at[mode];
  const i64 *ranked = ascending.at[mode], length = lengths.at[mode];
  double best_rest = mode + 1 < order ? 1 / SLACK : 1;
  for (int m = mode + 1; m < order; ++m) best_rest *= probabilities.at[m][ascending.at[m][lengths.at[m] - 1]];
  for (i64 i = warp_number(); i < (mode ? smaller(tally[mode - 1], room) : 1); i += warp_total()) {
    const Row parent = mode ? Row{keys[i], chances[i]} : Row{0, 1};
    i64 low = 0, high = length;
    while (low < high) {
      const i64 middle = (low + high) / 2;
      if (parent.probability * own[ranked[middle]] * best_rest > threshold) high = middle; else low = middle + 1;
    }
    double first = 0, mass = 0;
    if (lane_number() == 0) first = atomicAdd(tally + mode, (double)(length - low));
    const i64 shift = (i64)__shfl_sync(ALL_LANES, first, 0) - low;
    for (i64 k = low + lane_number(); k < length && k + shift < room; k += WARP) {
      new_keys[k + shift] = parent.key * length + ranked[k];
      mass += new_chances[k + shift] = parent.probability * own[ranked[k]];
    }
    if (mode + 1 < order) continue;
    mass = team_sum(mass);
    if (lane_number() == 0) atomicAdd(tally + order, mass);
  }
}

// What is left to chance once the certain rows are taken: how many rows, their mass, and the draws
// that should bring as many, of at most `most_per_row` for each.
struct Remainder {
  i64 rows, draws;
  double mass;

  __device__ Remainder(const double* tally, int order, i64 count, int most_per_row) {
    mass = 1 - tally[order];
    rows = mass < NEGLIGIBLE_MASS ? 0 : count - smaller(tally[order - 1], count);
    draws = rows ? smaller(-floor(-(rows + 4 * sqrt((double)rows) + 8) / mass), most_per_row * rows) : 0;
  }
};

// One thread per possible draw: 1 if it is made and is not of a certain row.
__global__ void BOUNDS mark_unlikely(
    Table<double> probabilities, Table<double> cumulative, Sizes lengths, Sizes streams,
    int order, i64 count, int most_per_row, double threshold, const double* __restrict__ tally,
    i64* marks) {
  const Remainder left(tally, order, count, most_per_row);
  for (i64 i = thread_number(); i < count * most_per_row; i += thread_total())
    marks[i] = i < left.draws && draw_row(probabilities, cumulative, lengths, streams, order, i).probability <= threshold;
}

// From the running count of marks, put the first accepted draws after the certain rows, and empty
// the other places. `share` is the mass that each stands for.
__global__ void BOUNDS place_unlikely(
    Table<double> probabilities, Table<double> cumulative, Sizes lengths, Sizes streams,
    int order, i64 count, int most_per_row, const double* __restrict__ tally,
    const i64* __restrict__ accepted, i64* keys, double* chances, double* share) {
  const Remainder left(tally, order, count, most_per_row);
  const i64 certain = smaller(tally[order - 1], count), taken = smaller(accepted[count * most_per_row - 1], left.rows);
  for (i64 i = thread_number(); i < count - certain; i += thread_total()) {
    const i64 draw = first_above(accepted, 0, left.draws, i);
    const Row row = i < taken ? draw_row(probabilities, cumulative, lengths, streams, order, draw) : Row{NO_ROW, 0};
    keys[certain + i] = row.key, chances[certain + i] = row.probability;
  }
  if (thread_number() == 0) *share = taken ? left.mass / taken : 0;
}

// One thread per row.
__global__ void BOUNDS row_keys(
    Table<i64> columns, Sizes lengths, int order, i64 count, i64* keys) {
  for (i64 i = thread_number(); i < count; i += thread_total()) {
    i64 key = 0;
    for (int m = 0; m < order; ++m) key = key * lengths.at[m] + columns.at[m][i];
    keys[i] = key;
  }
}

// One thread per row, in the order `sorted`. The first of equal rows gets the weight of them all,
// and the others 0. A row above `threshold` is certain, and a drawn one stands for the mass `share`;
// with a threshold of 1 or more there are only drawn ones, and that is not read.
__global__ void BOUNDS merge_rows(
    const i64* __restrict__ keys, const double* __restrict__ chances,
    const i64* __restrict__ sorted, i64 count, Sizes lengths, int order, double threshold,
    const double* __restrict__ share, i64* indices, double* probabilities, double* weights) {
  for (i64 i = thread_number(); i < count; i += thread_total()) {
    i64 key = keys[sorted[i]], end = i + 1, high = count;
    const double chance = probabilities[i] = chances[sorted[i]];
    const bool leads = chance > 0 && (i == 0 || keys[sorted[i - 1]] != key);
    for (i64 probe = end; leads && end < high; probe = (end + high) / 2)
      if (keys[sorted[probe]] == key) end = probe + 1; else high = probe;
    const double mass = threshold < 1 ? *share : 1.0 / count;
    weights[i] = !leads ? 0 : threshold < 1 && chance > threshold ? 1 : sqrt((end - i) * mass / chance);
    for (int m = order - 1; m >= 0; key /= lengths.at[m--]) indices[i * order + m] = key % lengths.at[m];
  }
}
