// Periodic two-channel filter banks of any length along the middle axis of (outer, n, inner), and shrinkage of
// stored bands. `taps` holds the low-pass filter and then the high-pass one. Neighbouring threads touch
// neighbouring values, and the cache serves the repeated reads, so each array crosses the memory bus about once.
#include "common.cuh"
#include "rules.cuh"

// out[m] = sum of f[k] x[stride m + dilation k + offset], for both filters. `count` is the size of one output.
template <typename T>
__global__ void split(const T* x, T* low, T* high, Index count, Index n, Index inner, const T* taps, Index length,
                      Index stride, Index dilation, Index offset) {
    const Index kept = n / stride;
    FOR_EACH(i, count) {
        const Index row = i / inner, outer = row / kept, first = (row - outer * kept) * stride + offset;
        const T* line = x + outer * n * inner + (i - row * inner);
        T low_sum = 0, high_sum = 0;
        for (int k = 0; k < length; ++k) {
            const T value = line[wrap(first + k * dilation, n) * inner];
            low_sum += taps[k] * value;
            high_sum += taps[length + k] * value;
        }
        low[i] = low_sum;
        high[i] = high_sum;
    }
}

// The adjoint of `split`, as a gather. The stride is 1 or 2.
template <typename T>
__global__ void merge(const T* low, const T* high, T* out, Index count, Index n, Index inner, const T* taps,
                      Index length, Index stride, Index dilation, Index offset) {
    const int halving = stride == 2;
    FOR_EACH(i, count) {
        const Index row = i / inner, outer = row / n, first = row - outer * n - offset;
        const Index line = outer * (n >> halving) * inner + (i - row * inner);
        T sum = 0;
        for (int k = 0; k < length; ++k) {
            const Index source = wrap(first - k * dilation, n);
            if (source & halving) continue;
            const Index at = line + (source >> halving) * inner;
            sum += taps[k] * low[at] + taps[length + k] * high[at];
        }
        out[i] = sum;
    }
}

template <typename T>
__global__ void shrink(const T* w, const T* guide, T* out, Index count, Index kind, T t, T power) {
    FOR_EACH(i, count) out[i] = shrunk(int(kind), w[i], guide[i], t, power);
}

// BOA's update of one band: reads three bands, writes one, and leaves each block's share of the penalty.
template <typename T>
__global__ void update_band(const T* push, const T* current, T* previous, Index count, T momentum,
                            const T* device_momentum, Index kind, T t, T power, T* partials) {
    momentum = scalar(momentum, device_momentum);
    T penalty = 0;
    FOR_EACH(i, count) penalty += update_coefficient(push[i], current[i], previous[i], momentum, int(kind), t, power);
    store_block_sum(penalty, partials);
}
