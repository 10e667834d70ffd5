// Shared by every kernel. Kernels are templates on the real type T, take all integers as Index, run on a 1-D grid
// of blocks of THREADS threads, and use dynamic shared memory only. No two blocks write to one place.
//
// A kernel's first argument is the count of planes, which share the blocks equally. Sizes are those of one plane. An
// array that may be shared, or of which only a band is used, comes with the `pitch` from one plane to the next.

typedef long long Index;

constexpr int THREADS = 256;

template <typename T>
struct alignas(2 * sizeof(T)) Complex {
    T re, im;
};

constexpr int VECTOR = 8;
[[maybe_unused]] constexpr int QUAD = 4;  // of a network's weights, in one load

// Consecutive values that are loaded 16 bytes at a time, and so must be aligned to that.
template <typename T, int size = VECTOR>
struct alignas(16) Vector {
    T at[size];
};

template <typename T, int size = VECTOR>
__device__ Vector<T, size> vector_at(const T* values) {
    return *reinterpret_cast<const Vector<T, size>*>(values);
}

#ifndef EMULATED
template <typename T>
__device__ T* shared_memory() {
    extern __shared__ __align__(16) unsigned char bytes[];
    return reinterpret_cast<T*>(bytes);
}

// For arguments from a quarter up, where the hardware's is good to 2^-21 or 3 units in the last place.
__device__ inline float quick_log(float x) { return __logf(x); }
__device__ inline double quick_log(double x) { return log(x); }
#endif

// The thread's index, but no value that is made from it can be hoisted out of a loop and fill the registers.
__device__ inline unsigned unknown_thread() {
    unsigned thread = threadIdx.x;
    asm volatile("" : "+r"(thread));
    return thread % THREADS;
}

// A block's plane, and its place among that plane's blocks.
struct Batch {
    unsigned planes, blocks, plane, block;

    __device__ Batch(Index count)
        : planes(unsigned(count)), blocks(gridDim.x / planes), plane(blockIdx.x / blocks), block(blockIdx.x % blocks) {}

    // This plane's part of an array, which may be null.
    template <typename T>
    __device__ T* part(T* array, Index pitch) const {
        return array ? array + plane * pitch : array;
    }

    // A factor that the host knows for all planes, or that lies on the device for each.
    template <typename T>
    __device__ T scalar(T from_host, const T* from_device) const {
        return from_device ? from_device[plane] : from_host;
    }

    // This plane's entry in a row of a table, such as a band's thresholds.
    template <typename T>
    __device__ T& entry(T* table, int row) const {
        return table[Index(row) * planes + plane];
    }
};

#define FOR_EACH(i, count) \
    for (Index i = Index(batch.block) * THREADS + threadIdx.x; i < (count); i += Index(batch.blocks) * THREADS)

// Most indices are inside or just past an end, and a division would be most of a kernel's code.
__device__ inline Index wrap(Index i, Index n) {
#pragma unroll 1
    while (i < 0) i += n;
#pragma unroll 1
    while (i >= n) i -= n;
    return i;
}

// i / n, given 2^64 / n rounded up, or 0 for n = 1. It is exact while i n < 2^64.
__device__ inline Index divided(Index i, Index reciprocal) {
    return reciprocal ? Index(__umul64hi(i, reciprocal)) : i;
}

// The index that is a step of -1, 0 or 1 away.
__device__ inline Index beside(Index i, int step, Index n) {
    return step < 0 ? (i ? i : n) - 1 : step > 0 ? (i + 1 < n ? i + 1 : 0) : i;
}

// Every thread must call this. It needs THREADS values of shared memory, and its order is fixed, so sums repeat.
template <typename T, typename Join>
__device__ void store_block_result(T value, T* partials, Join join) {
    T* results = shared_memory<T>();
    results[threadIdx.x] = value;
    for (unsigned half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) results[threadIdx.x] = join(results[threadIdx.x], results[threadIdx.x + half]);
    }
    if (threadIdx.x == 0) partials[blockIdx.x] = results[0];
}

template <typename T>
__device__ void store_block_sum(T value, T* partials) {
    store_block_result(value, partials, [](T one, T other) { return one + other; });
}
