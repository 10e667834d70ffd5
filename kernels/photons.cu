// The two halves of a Richardson-Lucy iteration, one after each blur, and the smoothing between iterations.
#include "common.cuh"

template <typename T>
__device__ T positive(T count) {
    return fmax(count, T(1e-4));
}

// weights (counts / model - 1), or 0 if its sign is against that in `signs`, which may be null. Reads three images
// and writes one.
template <typename T>
__global__ void poisson_excess(Index planes, const T* blurred, const T* counts, const T* weights, Index pitch,
                               const T* signs, T* out, Index count, T background, const T* own_background) {
    const Batch batch(planes);
    blurred = batch.part(blurred, count), counts = batch.part(counts, count), out = batch.part(out, count);
    weights = batch.part(weights, pitch), background = batch.scalar(background, own_background);
    FOR_EACH(i, count) {
        const T model = positive(blurred[i] + background);
        const T excess = weights[i] * (counts[i] - model) / model;
        out[i] = signs && excess * signs[batch.plane * count + i] < 0 ? T(0) : excess;
    }
}

// The new estimate, and the point past it that momentum reaches. Reads four images and writes two.
template <typename T>
__global__ void multiplicative_step(Index planes, const T* ahead, const T* correction, const T* scale, Index pitch,
                                    const T* previous, T* estimate, T* further, Index count, T momentum,
                                    const T* own_momentum) {
    const Batch batch(planes);
    scale = batch.part(scale, pitch), momentum = batch.scalar(momentum, own_momentum);
    FOR_EACH(i, count) {
        const Index at = batch.plane * count + i;
        const T updated = positive(ahead[at] * (1 + scale[i] * correction[at]));
        const T old = previous[at], grown = fmin(fmax(updated, old / 2), 2 * old);
        const T both = grown + old, lead = momentum * (grown - old);
        estimate[at] = updated;
        further[at] = updated * ((both + lead) / (both - lead));
    }
}

// Shrinks the finest undecimated Haar details of the root, over three axes of which any may have length 1.
// Reads one image, whose neighbours come from the cache, and writes one.
template <typename T>
__global__ void smooth_root(Index planes, const T* x, T* out, Index depth, Index height, Index width, T threshold,
                            const T* own_threshold) {
    const Batch batch(planes);
    x = batch.part(x, depth * height * width), out = batch.part(out, depth * height * width);
    const T t = 8 * batch.scalar(threshold, own_threshold);
    FOR_EACH(i, depth * height * width) {
        const Index line = i / width, column = i - line * width, plane = line / height, row = line - plane * height;
        T root[27], taken = 0;
#pragma unroll
        for (int k = 0; k < 27; ++k) {
            const Index start = beside(plane, k / 9 - 1, depth) * height + beside(row, k / 3 % 3 - 1, height);
            root[k] = sqrt(x[start * width + beside(column, k % 3 - 1, width)]);
        }
        // Each of the eight cells round the voxel is read from the voxel outwards, so all its details count as plus.
#pragma unroll
        for (int cell = 0; cell < 8; ++cell) {
            const int behind = cell & 4 ? 9 : -9, below = cell & 2 ? 3 : -3, right = cell & 1 ? 1 : -1;
            T bands[8];
#pragma unroll
            for (int k = 0; k < 8; ++k) bands[k] = root[13 + k / 4 * behind + k / 2 % 2 * below + k % 2 * right];
#pragma unroll
            for (int pair = 0; pair < 12; ++pair) {
                const int gap = 1 << pair / 4, k = pair % 4 / gap * 2 * gap + pair % 4 % gap;
                const T first = bands[k], second = bands[k + gap];
                bands[k] = first + second;
                bands[k + gap] = first - second;
            }
            const T energy = t * t + bands[1] * bands[1] + bands[2] * bands[2] + bands[4] * bands[4];
            taken += (bands[1] + bands[2] + bands[4]) * t / sqrt(energy);
#pragma unroll
            for (int k = 3; k < 8; ++k) taken += k == 4 ? 0 : fmin(fmax(bands[k], -2 * t), 2 * t);
        }
        const T smoothed = root[13] - taken * T(0.015625);
        out[i] = smoothed * smoothed;
    }
}
