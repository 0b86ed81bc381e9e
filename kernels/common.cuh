// Shared by every kernel. NVRTC has no host headers, so the integer types are spelled out here.
//
// The launcher reads kernel signatures from these files: keep them in the form
//   template <class T> __global__ void BOUNDS name(type name, ...)
// or with STREAMS for BOUNDS, where T stands for float or double, and I for int or i64. An array
// that the kernel only reads is `const type* __restrict__`, which lets it use the read-only cache.
// Shared memory is always dynamic, so
// that the emulator can check its bounds.

typedef long long i64;
typedef unsigned long long u64;
typedef unsigned int u32;
typedef signed char i8;

constexpr int BLOCK = 256;
constexpr int WARP = 32;
constexpr int MAX_ORDER = 32;
constexpr u32 ALL_LANES = 0xffffffffu;

// Without a least number of blocks, ptxas spills registers in pursuit of full occupancy.
#define BOUNDS __launch_bounds__(BLOCK, 2)
// For kernels that pass over the data, and need many warps to hide its latency: 64 registers.
#define STREAMS __launch_bounds__(BLOCK, 4)

// One array, or one number, per mode. They travel with the launch, so nothing is uploaded.
template <class T> struct Table { const T* at[MAX_ORDER]; };
struct Sizes { i64 at[MAX_ORDER]; };

__device__ inline i64 thread_number() { return (i64)blockIdx.x * BLOCK + threadIdx.x; }
__device__ inline i64 thread_total() { return (i64)gridDim.x * BLOCK; }
__device__ inline i64 warp_number() { return thread_number() / WARP; }
__device__ inline i64 warp_total() { return thread_total() / WARP; }
__device__ inline int lane_number() { return threadIdx.x % WARP; }
__device__ inline i64 smaller(i64 a, i64 b) { return a < b ? a : b; }
__device__ inline i64 groups_of(i64 count, i64 size) { return (count + size - 1) / size; }

extern __shared__ double dynamic_shared[];
template <class T> __device__ T* shared_memory() { return reinterpret_cast<T*>(dynamic_shared); }

// The sum over each group of `team` adjacent lanes, a power of two, in all of them.
// The whole warp must call it.
template <class T> __device__ T team_sum(T value, int team = WARP) {
  for (int step = team / 2; step > 0; step /= 2) value += __shfl_xor_sync(ALL_LANES, value, step);
  return value;
}

// The sum over the block, in every thread. `scratch` is one shared double per warp.
__device__ inline double block_sum(double value, double* scratch) {
  value = team_sum(value);
  __syncthreads();  // an earlier call may still be reading scratch
  if (lane_number() == 0) scratch[threadIdx.x / WARP] = value;
  __syncthreads();
  return team_sum(scratch[lane_number() % (BLOCK / WARP)], BLOCK / WARP);
}

// The first position from `low` up to `high` whose entry exceeds `value`, or else `high`.
template <class V, class W> __device__ i64 first_above(const V* sorted, i64 low, i64 high, W value) {
  while (low < high) {
    const i64 middle = low + (high - low) / 2;
    if (sorted[middle] > value) high = middle; else low = middle + 1;
  }
  return low;
}

// Adds into an output. A small output would be fought over by every block, so when `staged` the
// block sums into shared memory and adds that once. The whole block must construct and flush it.
template <class T> struct Accumulator {
  T* out;
  i64 size;
  bool staged;

  __device__ Accumulator(T* out, i64 size, bool staged) : out(out), size(size), staged(staged) {
    if (!staged) return;
    for (i64 i = threadIdx.x; i < size; i += BLOCK) shared_memory<T>()[i] = 0;
    __syncthreads();
  }

  __device__ void add(i64 at, T value) const {
    if (staged) atomicAdd(shared_memory<T>() + at, value); else atomicAdd(out + at, value);
  }

  __device__ void flush() const {
    if (!staged) return;
    __syncthreads();
    for (i64 i = threadIdx.x; i < size; i += BLOCK) {
      const T value = shared_memory<T>()[i];
      if (value != 0) atomicAdd(out + i, value);
    }
  }
};

// Spares a launch: a kernel clears the sums that the next one adds to.
__device__ inline void clear(double* sums, int count) {
  for (i64 i = thread_number(); i < count; i += thread_total()) sums[i] = 0;
}

// Entry (row, column) of the elementwise product of `count` matrices, plus a ridge.
__device__ inline double hadamard_entry(
    const Table<double>& matrices, int count, int size, double ridge, int row, int column) {
  double entry = 1;
#pragma unroll 1
  for (int m = 0; m < count; ++m) entry *= __ldg(matrices.at[m] + row * size + column);
  return entry + (row == column ? ridge : 0);
}
