// A blend under a perceptron's weights, as gpudeconv/backends/blends.py defines it.
#include "common.cuh"

constexpr int UNITS = 32, FIELDS = 20, CANDIDATES = 7;

// Of each thread. Every weight that it loads serves them all, and more would not fit in its registers.
template <typename T>
constexpr int BLEND_PIXELS = sizeof(T) == 4 ? 2 : 1;

// On a multiprocessor, in float32. The compiler for Blackwell would spill registers to fit two.
#if __CUDA_ARCH__ >= 1000
constexpr int BLEND_BLOCKS = 1;
#else
constexpr int BLEND_BLOCKS = 2;
#endif

template <typename T>
__device__ T compressed(T x) {
    return copysign(log(1 + fabs(x)), x);
}

// Sets `count` of each pixel's sums to a layer's biases.
template <typename T, int pixels, int count>
__device__ void start_from(T (&sums)[pixels][count], const T* biases) {
#pragma unroll
    for (int u = 0; u < count; u += QUAD) {
        const auto bias = vector_at<T, QUAD>(biases + u);
#pragma unroll
        for (int i = 0; i < pixels * QUAD; ++i) sums[i / QUAD][u + i % QUAD] = bias.at[i % QUAD];
    }
}

// Adds each pixel's input(pixel), times a row of weights, to its sums.
template <typename T, int pixels, int count, typename Input>
__device__ void accumulate(T (&sums)[pixels][count], const T* row, Input input) {
    T inputs[pixels];
#pragma unroll
    for (int p = 0; p < pixels; ++p) inputs[p] = input(p);
#pragma unroll
    for (int u = 0; u < count; u += QUAD) {
        const auto weights = vector_at<T, QUAD>(row + u);
#pragma unroll
        for (int i = 0; i < pixels * QUAD; ++i) {
            sums[i / QUAD][u + i % QUAD] += inputs[i / QUAD] * weights.at[i % QUAD];
        }
    }
}

// Reads each field once, and writes one image. A block takes BLEND_PIXELS runs of THREADS pixels, and needs FIELDS
// values of shared memory for each pixel, which only that pixel's thread touches. The hidden units stay in registers.
// All the threads of a warp load the same 16 bytes of weights, so each layer must be aligned to that.
template <typename T>
__launch_bounds__(THREADS, sizeof(T) == 4 ? BLEND_BLOCKS : 1)
__global__ void blend(Index planes, const T* f0, const T* f1, const T* f2, const T* f3, const T* f4, const T* f5,
                      const T* f6, const T* f7, const T* f8, const T* f9, const T* f10, const T* f11, const T* f12,
                      const T* f13, const T* f14, const T* f15, const T* f16, const T* f17, const T* f18,
                      const T* units, T* out, Index count, const T* first, const T* first_bias, const T* second,
                      const T* second_bias, const T* last, const T* last_bias) {
    constexpr int PIXELS = BLEND_PIXELS<T>;
    const Batch batch(planes);
    const T* const fields[FIELDS] = {f0,  f1,  f2,  f3,  f4,  f5,  f6,  f7,  f8,  f9,
                                     f10, f11, f12, f13, f14, f15, f16, f17, f18, units};
    const Index first_pixel = Index(batch.block) * PIXELS * THREADS + threadIdx.x;
    if (first_pixel >= count) return;
    const auto field = [](int k, int p) -> T& { return shared_memory<T>()[(k * PIXELS + p) * THREADS + threadIdx.x]; };
    T scale[PIXELS], hidden[PIXELS][UNITS], logits[PIXELS][CANDIDATES + 1];
#pragma unroll
    for (int p = 0; p < PIXELS; ++p) {
        const Index pixel = first_pixel + p * THREADS;
        const Index at = batch.plane * count + (pixel < count ? pixel : first_pixel);
#pragma unroll
        for (int k = 0; k < FIELDS; ++k) field(k, p) = fields[k][at];
        scale[p] = 1 / field(FIELDS - 1, p);
    }

    start_from(hidden, first_bias + batch.plane * UNITS);
#pragma unroll 1
    for (int k = 1; k < CANDIDATES; ++k) {
        accumulate(hidden, first + (k - 1) * UNITS,
                   [&](int p) { return compressed((field(k, p) - field(0, p)) * scale[p]); });
    }
#pragma unroll 1
    for (int k = 0; k < FIELDS; ++k) {
        accumulate(hidden, first + (CANDIDATES - 1 + k) * UNITS,
                   [&](int p) { return compressed(k + 1 < FIELDS ? field(k, p) * scale[p] : field(k, p)); });
    }
#pragma unroll
    for (int i = 0; i < PIXELS * UNITS; ++i) hidden[i / UNITS][i % UNITS] = fmax(hidden[i / UNITS][i % UNITS], T(0));

    start_from(logits, last_bias);
#pragma unroll 1
    for (int v = 0; v < UNITS; v += QUAD) {
        T deeper[PIXELS][QUAD];
        start_from(deeper, second_bias + v);
#pragma unroll
        for (int u = 0; u < UNITS; ++u) accumulate(deeper, second + u * UNITS + v, [&](int p) { return hidden[p][u]; });
#pragma unroll
        for (int j = 0; j < QUAD; ++j) {
            accumulate(logits, last + (v + j) * (CANDIDATES + 1), [&](int p) { return fmax(deeper[p][j], T(0)); });
        }
    }

#pragma unroll
    for (int p = 0; p < PIXELS; ++p) {
        T weighted = 0, weights = 0;
#pragma unroll
        for (int k = 0; k <= CANDIDATES; ++k) {
            const T weight = exp2(T(1.4426950408889634) * fmin(fmax(logits[p][k], T(-20)), T(20)));
            if (k < CANDIDATES) weighted += weight * field(k, p);
            weights += weight;
        }
        const Index pixel = (Index(batch.block) * PIXELS + p) * THREADS + unknown_thread();
        if (pixel < count) out[batch.plane * count + pixel] = weighted / weights;
    }
}
