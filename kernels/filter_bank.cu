// Periodic two-channel filter banks of any length along the middle axis of (outer, n, inner), and shrinkage of
// stored bands. `taps` holds the low-pass filter and then the high-pass one. Neighbouring threads touch
// neighbouring values, and the cache serves the repeated reads, so each array crosses the memory bus about once.
#include "common.cuh"
#include "rules.cuh"

// A step of under n round a circle.
__device__ inline Index stepped_round(Index i, Index step, Index n) {
    return i + step < n ? i + step : i + step - n;
}

// out[m] = sum of f[k] x[stride m + dilation k + offset], for both filters. `count` is the size of one output.
template <typename T>
__global__ void split(Index planes, const T* x, T* low, Index low_pitch, Index low_start, T* high, Index high_pitch,
                      Index high_start, Index count, Index n, Index inner, const T* taps, Index length, Index stride,
                      Index dilation, Index offset, Index per_inner, Index per_kept) {
    const Batch batch(planes);
    x = batch.part(x, count * stride);
    low = batch.part(low, low_pitch) + low_start, high = batch.part(high, high_pitch) + high_start;
    const Index kept = n >> (stride - 1);
    dilation = wrap(dilation, n);
    FOR_EACH(i, count) {
        const Index row = divided(i, per_inner), outer = divided(row, per_kept);
        const Index first = (row - outer * kept) * stride + offset;
        const T* line = x + outer * n * inner + (i - row * inner);
        T low_sum = 0, high_sum = 0;
        Index source = wrap(first, n);
        for (int k = 0; k < length; ++k, source = stepped_round(source, dilation, n)) {
            const T value = line[source * inner];
            low_sum += taps[k] * value;
            high_sum += taps[length + k] * value;
        }
        low[i] = low_sum;
        high[i] = high_sum;
    }
}

// The adjoint of `split`, as a gather. The stride is 1, or 2 without a dilation.
template <typename T>
__global__ void merge(Index planes, T* out, const T* low, Index low_pitch, Index low_start, const T* high,
                      Index high_pitch, Index high_start, Index count, Index n, Index inner, const T* taps,
                      Index length, Index stride, Index dilation, Index offset, Index per_inner, Index per_n) {
    const Batch batch(planes);
    out = batch.part(out, count);
    low = batch.part(low, low_pitch) + low_start, high = batch.part(high, high_pitch) + high_start;
    const int halving = stride == 2;
    const Index step = wrap(-(dilation << halving), n);
    FOR_EACH(i, count) {
        const Index row = divided(i, per_inner), outer = divided(row, per_n), first = row - outer * n - offset;
        const Index line = outer * (n >> halving) * inner + (i - row * inner);
        T sum = 0;
        const int odd = halving & int(first);  // with a stride, only every second tap meets a coefficient
        Index source = wrap(first - odd, n);
        for (int k = odd; k < length; k += 1 + halving, source = stepped_round(source, step, n)) {
            const Index at = line + (source >> halving) * inner;
            sum += taps[k] * low[at] + taps[length + k] * high[at];
        }
        out[i] = sum;
    }
}

template <typename T>
__global__ void shrink(Index planes, const T* w, const T* guide, T* out, Index count, Index kind, const T* threshold,
                       T power) {
    const Batch batch(planes);
    w = batch.part(w, count), guide = batch.part(guide, count), out = batch.part(out, count);
    const T t = threshold[batch.plane];
    FOR_EACH(i, count) out[i] = shrunk(int(kind), w[i], guide[i], t, power);
}

// BOA's update of one band: reads three bands, writes one, and leaves each block's share of the penalty.
template <typename T>
__global__ void update_band(Index planes, const T* push, const T* current, T* previous, Index pitch, Index start,
                            Index count, T momentum, const T* momentum_by_plane, Index kind, const T* threshold,
                            T power, T* partials) {
    const Batch batch(planes);
    current = batch.part(current, pitch) + start, previous = batch.part(previous, pitch) + start;
    push = batch.part(push, count), momentum = batch.scalar(momentum, momentum_by_plane);
    const T t = threshold[batch.plane];
    T penalty = 0;
    FOR_EACH(i, count) penalty += update_coefficient(push[i], current[i], previous[i], momentum, int(kind), t, power);
    store_block_sum(penalty, partials);
}

constexpr int POWER_STEPS = 8;

// Half the factor by which a rule scales the complex coefficient (re + i im) / sqrt 2.
template <typename T>
__device__ T half_factor(int kind, T re, T im, T guide_re, T guide_im, T t, T cut, T power) {
    const T size = sqrt((re * re + im * im) / 2 + T(1e-12));
    if (kind == CONCAVE_POWER) {
        T kept = size;
        for (int step = 0; step < POWER_STEPS; ++step) kept = shrunk(kind, size, kept, t, power);
        return size > cut ? kept / (2 * size) : T(0);
    }
    if (kind == CONVEX_POWER) {
        const T weight = t * power * raised(size, power - 2);
        T log_share = 0;
#pragma unroll 1
        for (int step = 0; step < POWER_STEPS; ++step) {
            const T share = exp2(log_share), pull = weight * exp2((power - 1) * log_share);
            log_share = fmax(log_share - log2(share + pull) * (share + pull) / (share + (power - 1) * pull), T(-58));
        }
        return exp2(log_share) / 2;
    }
    const T guide = sqrt((guide_re * guide_re + guide_im * guide_im) / 2 + T(1e-12));
    return shrunk(kind, size, shrunk(GARROTE, guide, guide, cut, power), t, power) / (2 * size);
}

// Forms the two complex bands of four trees (a to d), shrinks them under those of a guide (e to h), and goes back to
// four consecutive real bands. Reads eight bands and writes four. `limits` has two thresholds and two cuts.
template <typename T>
__global__ void shrink_complex(Index planes, const T* a, const T* b, const T* c, const T* d, const T* e, const T* f,
                               const T* g, const T* h, T* out, Index count, Index kind, const T* limits, T power) {
    const Batch batch(planes);
    const T plus_t = batch.entry(limits, 0), minus_t = batch.entry(limits, 1);
    const T plus_cut = batch.entry(limits, 2), minus_cut = batch.entry(limits, 3);
    FOR_EACH(pixel, count) {
        const Index i = batch.plane * count + pixel, band = planes * count;
        const T plus_re = a[i] - d[i], plus_im = b[i] + c[i], minus_re = a[i] + d[i], minus_im = b[i] - c[i];
        const T plus = half_factor(int(kind), plus_re, plus_im, e[i] - h[i], f[i] + g[i], plus_t, plus_cut, power);
        const T minus = half_factor(int(kind), minus_re, minus_im, e[i] + h[i], f[i] - g[i], minus_t, minus_cut, power);
        out[i] = minus * minus_re + plus * plus_re;
        out[band + i] = minus * minus_im + plus * plus_im;
        out[2 * band + i] = plus * plus_im - minus * minus_im;
        out[3 * band + i] = minus * minus_re - plus * plus_re;
    }
}
