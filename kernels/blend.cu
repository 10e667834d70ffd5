// A blend under a perceptron's weights, as gpudeconv/backends/blends.py defines it.
#include "common.cuh"

constexpr int UNITS = 32, FIELDS = 20, CANDIDATES = 7;

template <typename T>
__device__ T compressed(T x) {
    return copysign(log(1 + fabs(x)), x);
}

// Reads each field once, and writes one image. The hidden units stay in registers, and all the threads of a warp read
// the same weight.
template <typename T>
__global__ void blend(Index planes, const T* f0, const T* f1, const T* f2, const T* f3, const T* f4, const T* f5,
                      const T* f6, const T* f7, const T* f8, const T* f9, const T* f10, const T* f11, const T* f12,
                      const T* f13, const T* f14, const T* f15, const T* f16, const T* f17, const T* f18,
                      const T* units, T* out, Index count, const T* first, const T* first_bias, const T* second,
                      const T* second_bias, const T* last, const T* last_bias) {
    const Batch batch(planes);
    const T* const fields[FIELDS] = {f0,  f1,  f2,  f3,  f4,  f5,  f6,  f7,  f8,  f9,
                                     f10, f11, f12, f13, f14, f15, f16, f17, f18, units};
    FOR_EACH(pixel, count) {
        const Index i = batch.plane * count + pixel;
        const T scale = 1 / units[i];
        T hidden[UNITS], values[CANDIDATES + 1] = {}, logits[CANDIDATES + 1] = {};
#pragma unroll
        for (int u = 0; u < UNITS; ++u) hidden[u] = first_bias[batch.plane * UNITS + u];
#pragma unroll
        for (int k = 0; k < FIELDS; ++k) {
            const T value = fields[k][i], own = compressed(k + 1 < FIELDS ? value * scale : value);
#pragma unroll
            for (int u = 0; u < UNITS; ++u) hidden[u] += own * first[(CANDIDATES - 1 + k) * UNITS + u];
            if (k >= CANDIDATES) continue;
            values[k] = value;
            if (k == 0) continue;
            const T departure = compressed((value - values[0]) * scale);
#pragma unroll
            for (int u = 0; u < UNITS; ++u) hidden[u] += departure * first[(k - 1) * UNITS + u];
        }
#pragma unroll
        for (int u = 0; u < UNITS; ++u) hidden[u] = fmax(hidden[u], T(0));
#pragma unroll 1
        for (int v = 0; v < UNITS; ++v) {
            T unit = second_bias[v];
#pragma unroll
            for (int u = 0; u < UNITS; ++u) unit += hidden[u] * second[u * UNITS + v];
#pragma unroll
            for (int k = 0; k <= CANDIDATES; ++k) logits[k] += fmax(unit, T(0)) * last[v * (CANDIDATES + 1) + k];
        }
        T weighted = 0, weights = 0;
#pragma unroll
        for (int k = 0; k <= CANDIDATES; ++k) {
            const T weight = exp2(T(1.4426950408889634) * fmin(fmax(logits[k] + last_bias[k], T(-20)), T(20)));
            weighted += weight * values[k];
            weights += weight;
        }
        out[i] = weighted / weights;
    }
}
