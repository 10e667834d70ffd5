// Shared by every kernel. Kernels are templates on the real type T, take all integers as Index, run on a 1-D grid
// of blocks of THREADS threads, and use dynamic shared memory only. No two blocks write to one place.

typedef long long Index;

constexpr int THREADS = 256;

template <typename T>
struct alignas(2 * sizeof(T)) Complex {
    T re, im;
};

#ifndef EMULATED
template <typename T>
__device__ T* shared_memory() {
    extern __shared__ __align__(16) unsigned char bytes[];
    return reinterpret_cast<T*>(bytes);
}
#endif

#define FOR_EACH(i, count) \
    for (Index i = Index(blockIdx.x) * THREADS + threadIdx.x; i < (count); i += Index(gridDim.x) * THREADS)

// Division is slow, and most indices are already inside.
__device__ inline Index wrap(Index i, Index n) {
    if (i >= 0 && i < n) return i;
    i %= n;
    return i < 0 ? i + n : i;
}

// The index that is a step of -1, 0 or 1 away.
__device__ inline Index beside(Index i, int step, Index n) {
    return step < 0 ? (i ? i : n) - 1 : step > 0 ? (i + 1 < n ? i + 1 : 0) : i;
}

// A factor that the host knows, or that an earlier kernel left on the device.
template <typename T>
__device__ T scalar(T from_host, const T* from_device) {
    return from_device ? *from_device : from_host;
}

// Every thread must call this. It needs THREADS values of shared memory, and its order is fixed, so sums repeat.
template <typename T>
__device__ void store_block_sum(T value, T* partials) {
    T* sums = shared_memory<T>();
    sums[threadIdx.x] = value;
    for (unsigned half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) sums[threadIdx.x] += sums[threadIdx.x + half];
    }
    if (threadIdx.x == 0) partials[blockIdx.x] = sums[0];
}
