// Arithmetic and reductions. Each kernel reads its inputs once and writes its output once.
#include "common.cuh"

// out = a x + b y, plus c z unless z is null
template <typename T>
__global__ void combine(const T* x, const T* y, const T* z, T* out, Index count, T a, const T* device_a, T b,
                        const T* device_b, T c) {
    a = scalar(a, device_a);
    b = scalar(b, device_b);
    FOR_EACH(i, count) out[i] = a * x[i] + b * y[i] + (z ? c * z[i] : T(0));
}

// out = (x + shift) factor
template <typename T>
__global__ void rescale(const T* x, T* out, Index count, T shift, const T* device_shift, T factor,
                        const T* device_factor) {
    shift = scalar(shift, device_shift);
    factor = scalar(factor, device_factor);
    FOR_EACH(i, count) out[i] = (x[i] + shift) * factor;
}

// Each block's share of the sum of x y.
template <typename T>
__global__ void dot(const T* x, const T* y, Index count, T* partials) {
    T sum = 0;
    FOR_EACH(i, count) sum += x[i] * y[i];
    store_block_sum(sum, partials);
}

// The second half of every reduction, on one block.
template <typename T>
__global__ void sum_partials(const T* partials, Index count, T* total) {
    T sum = 0;
    FOR_EACH(i, count) sum += partials[i];
    store_block_sum(sum, total);
}

// Advances BOA's kept objective and (steps since a restart, next momentum m, 1 + m, -m), so that the host need not look.
template <typename T>
__global__ void guard_momentum(const T* objective, const T* kept, const T* state, T* next_kept, T* next) {
    if (threadIdx.x > 0) return;
    const bool rose = state && state[1] > 0 && *objective > *kept;
    const T age = !state ? 1 : rose ? -1 : state[0] + 1, momentum = rose ? -1 : age / (age + 3);
    *next_kept = rose ? *kept : *objective;
    next[0] = age;
    next[1] = momentum;
    next[2] = 1 + momentum;
    next[3] = -momentum;
}
