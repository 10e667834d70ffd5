// A blend under a perceptron's weights, as gpudeconv/backends/blends.py defines it.
#include "common.cuh"

constexpr int UNITS = 24, MOST_FIELDS = 16, MOST_CANDIDATES = 8;

// Reads each field that is not null once, and writes one image. The hidden units stay in registers, and all the
// threads of a warp read the same weight.
template <typename T>
__global__ void blend(Index planes, const T* f0, const T* f1, const T* f2, const T* f3, const T* f4, const T* f5,
                      const T* f6, const T* f7, const T* f8, const T* f9, const T* f10, const T* f11, const T* f12,
                      const T* f13, const T* f14, const T* f15, T* out, Index count, Index candidates, const T* first,
                      const T* first_bias, const T* second, const T* second_bias, const T* last, const T* last_bias) {
    const Batch batch(planes);
    const T* const fields[MOST_FIELDS] = {f0, f1, f2, f3, f4, f5, f6, f7, f8, f9, f10, f11, f12, f13, f14, f15};
    FOR_EACH(pixel, count) {
        const Index i = batch.plane * count + pixel;
        T hidden[UNITS], values[MOST_CANDIDATES] = {}, logits[MOST_CANDIDATES] = {};
#pragma unroll
        for (int u = 0; u < UNITS; ++u) hidden[u] = first_bias[batch.plane * UNITS + u];
#pragma unroll
        for (int k = 0; k < MOST_FIELDS; ++k) {
            if (!fields[k]) continue;
            const T value = fmax(fields[k][i], T(0)), level = log(value + T(0.03));
            if (k < MOST_CANDIDATES) values[k] = value;
#pragma unroll
            for (int u = 0; u < UNITS; ++u) hidden[u] += level * first[k * UNITS + u];
        }
#pragma unroll
        for (int u = 0; u < UNITS; ++u) hidden[u] = fmax(hidden[u], T(0));
#pragma unroll 1
        for (int v = 0; v < UNITS; ++v) {
            T unit = second_bias[v];
#pragma unroll
            for (int u = 0; u < UNITS; ++u) unit += hidden[u] * second[u * UNITS + v];
#pragma unroll
            for (int k = 0; k < MOST_CANDIDATES; ++k) {
                if (k < candidates) logits[k] += fmax(unit, T(0)) * last[v * int(candidates) + k];
            }
        }
        T weighted = 0, weights = 0;
#pragma unroll
        for (int k = 0; k < MOST_CANDIDATES; ++k) {
            if (k >= candidates) continue;
            const T weight = exp2(T(1.4426950408889634) * fmin(fmax(logits[k] + last_bias[k], T(-20)), T(20)));
            weighted += weight * values[k];
            weights += weight;
        }
        out[i] = weighted / weights;
    }
}
