// The two halves of a Richardson-Lucy iteration, one after each blur, and the smoothing between iterations.
#include "photons.cuh"

// weights (counts / model - 1), or 0 if its sign is against that in `signs`, which may be null. Reads three images
// and writes one.
template <typename T>
__global__ void poisson_excess(Index planes, const T* blurred, const T* counts, const T* weights, Index pitch,
                               const T* signs, T* out, Index count, T background, const T* background_by_plane) {
    const Batch batch(planes);
    blurred = batch.part(blurred, count), counts = batch.part(counts, count), out = batch.part(out, count);
    weights = batch.part(weights, pitch), background = batch.scalar(background, background_by_plane);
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
                                    const T* momentum_by_plane) {
    const Batch batch(planes);
    scale = batch.part(scale, pitch), momentum = batch.scalar(momentum, momentum_by_plane);
    FOR_EACH(i, count) {
        const Index at = batch.plane * count + i;
        const T updated = positive(ahead[at] * (1 + scale[i] * correction[at]));
        estimate[at] = updated;
        further[at] = led(updated, previous[at], momentum);
    }
}

// A block takes a box of one pixel for each thread, and shares the roots of the box and its rim.
template <typename T, int rank>
__device__ void smooth_box(unsigned number, const T* x, T* out, Index depth, Index height, Index width, T threshold) {
    constexpr int deep = rank > 2 ? 4 : 1, tall = rank > 2 ? 4 : rank > 1 ? 8 : 1, wide = THREADS / deep / tall;
    constexpr int row = wide + 2, slab = row * (tall + 2 * (rank > 1)), corners = 1 << rank;
    const unsigned across = unsigned((width + wide - 1) / wide), down = unsigned((height + tall - 1) / tall);
    const Index front = Index(number / across / down) * deep, top = Index(number / across % down) * tall;
    const Index left = Index(number % across) * wide;
    for (unsigned i = threadIdx.x; i < slab * (deep + 2 * (rank > 2)); i += THREADS) {
        const Index z = rank > 2 ? wrap(front + i / slab - 1, depth) : 0;
        const Index y = rank > 1 ? wrap(top + i % slab / row - 1, height) : 0;
        shared_memory<T>()[i] = sqrt(x[(z * height + y) * width + wrap(left + i % row - 1, width)]);
    }
    __syncthreads();
    const unsigned z = threadIdx.x / (wide * tall), y = threadIdx.x / wide % tall, column = threadIdx.x % wide;
    if (front + z >= depth || top + y >= height || left + column >= width) return;
    const T* const root = shared_memory<T>() + (z + (rank > 2)) * slab + (y + (rank > 1)) * row + column + 1;
    const T t = corners * threshold;
    T taken = 0;
    // Each cell round the pixel is read from the pixel outwards, so all its details count as plus.
#pragma unroll
    for (int cell = 0; cell < corners; ++cell) {
        const int behind = cell & 4 ? slab : -slab, below = cell & 2 ? row : -row, right = cell & 1 ? 1 : -1;
        T bands[corners], energy = t * t, slopes = 0;
#pragma unroll
        for (int k = 0; k < corners; ++k) bands[k] = root[k / 4 * behind + k / 2 % 2 * below + k % 2 * right];
#pragma unroll
        for (int pair = 0; pair < rank * corners / 2; ++pair) {
            const int gap = 1 << pair / (corners / 2), n = pair % (corners / 2), k = n / gap * 2 * gap + n % gap;
            const T first = bands[k], second = bands[k + gap];
            bands[k] = first + second;
            bands[k + gap] = first - second;
        }
#pragma unroll
        for (int k = 1; k < corners; ++k) {
            if (k & (k - 1)) taken += fmin(fmax(bands[k], -2 * t), 2 * t);
            else energy += bands[k] * bands[k], slopes += bands[k];
        }
        taken += slopes * t / sqrt(energy);
    }
    const T smoothed = root[0] - taken * T(1.0 / (corners * corners));
    out[((front + z) * height + top + y) * width + left + column] = smoothed * smoothed;
}

// Shrinks the finest undecimated Haar details of the root. Reads one image, the rims from the cache, and writes one.
template <typename T>
__global__ void smooth_root(Index planes, const T* x, T* out, Index depth, Index height, Index width, Index rank,
                            T threshold, const T* threshold_by_plane) {
    const Batch batch(planes);
    x = batch.part(x, depth * height * width), out = batch.part(out, depth * height * width);
    threshold = batch.scalar(threshold, threshold_by_plane);
    if (rank == 1) smooth_box<T, 1>(batch.block, x, out, depth, height, width, threshold);
    else if (rank == 2) smooth_box<T, 2>(batch.block, x, out, depth, height, width, threshold);
    else smooth_box<T, 3>(batch.block, x, out, depth, height, width, threshold);
}
