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

constexpr int POWER_STEPS = 8;

// Half the factor by which a rule scales the complex coefficient (re + i im) / sqrt 2.
template <typename T>
__device__ T half_gain(int kind, T re, T im, T guide_re, T guide_im, T t, T cut, T power) {
    const T size = sqrt((re * re + im * im) / 2 + T(1e-12));
    if (kind == CONCAVE_POWER) {
        T kept = size;
        for (int step = 0; step < POWER_STEPS; ++step) kept = shrunk(kind, size, kept, t, power);
        return size > cut ? kept / (2 * size) : T(0);
    }
    const T guide = sqrt((guide_re * guide_re + guide_im * guide_im) / 2 + T(1e-12));
    return shrunk(kind, size, shrunk(GARROTE, guide, guide, cut, power), t, power) / (2 * size);
}

// Forms the two complex bands of four trees (a to d), shrinks them under those of a guide (e to h), and goes back to
// four consecutive real bands. Reads eight bands and writes four.
template <typename T>
__global__ void shrink_complex(const T* a, const T* b, const T* c, const T* d, const T* e, const T* f, const T* g,
                               const T* h, T* out, Index count, Index kind, T plus_t, T minus_t, T plus_cut,
                               T minus_cut, T power) {
    FOR_EACH(i, count) {
        const T plus_re = a[i] - d[i], plus_im = b[i] + c[i], minus_re = a[i] + d[i], minus_im = b[i] - c[i];
        const T plus = half_gain(int(kind), plus_re, plus_im, e[i] - h[i], f[i] + g[i], plus_t, plus_cut, power);
        const T minus = half_gain(int(kind), minus_re, minus_im, e[i] + h[i], f[i] - g[i], minus_t, minus_cut, power);
        out[i] = minus * minus_re + plus * plus_re;
        out[count + i] = minus * minus_im + plus * plus_im;
        out[2 * count + i] = plus * plus_im - minus * minus_im;
        out[3 * count + i] = minus * minus_re - plus * plus_re;
    }
}
