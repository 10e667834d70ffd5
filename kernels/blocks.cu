// Shrinkage in half-overlapping DCT blocks, as gpudeconv/backends/blocks.py defines it.
#include "common.cuh"

constexpr int GROUP = 32;             // DCT blocks in a thread block: one for each lane of a warp
constexpr int OWN = 8;                // coefficients, or hidden units, that each thread computes
constexpr int AREA = OWN * THREADS;   // values in each of the three shared buffers

// Buffers hold value i of block g at [i * GROUP + g], so a warp reads a whole row of banks and one weight.
template <typename T>
__device__ void dense(const T* inputs, int count, const T* weights, int outputs, const T* bias, int first,
                      T (&sums)[OWN]) {
#pragma unroll
    for (int k = 0; k < OWN; ++k) sums[k] = bias[first + k];
#pragma unroll 4
    for (int i = 0; i < count; ++i) {
        const T input = inputs[i * GROUP];
#pragma unroll
        for (int k = 0; k < OWN; ++k) sums[k] += input * weights[i * outputs + first + k];
    }
}

// Applies the DCT or its inverse along every axis, going back and forth between two buffers; ends in `from`.
template <typename T>
__device__ void transform(T*& from, T*& to, int count, int side, const T* dct, bool inverse, int first) {
    const int lines = count / side, by_output = inverse ? 1 : side, by_input = inverse ? side : 1;
    for (int done = 1; done < count; done *= side) {
        __syncthreads();
        for (int i = first; i < first + OWN && i < count; ++i) {
            const int line = i % lines, output = i / lines;  // the transformed axis moves from last to first
            T sum = 0;
            for (int k = 0; k < side; ++k) sum += dct[output * by_output + k * by_input] * from[(line * side + k) * GROUP];
            to[i * GROUP] = sum;
        }
        T* const written = to;
        to = from;
        from = written;
    }
}

// One of the 2^rank tilings that the blocks make up. Its blocks do not overlap, so each adds to `sums` and `weights`
// alone. The first tiling sets them, and the last leaves their ratio in `sums`. Reads three images and writes two.
// Images have three axes here, the absent leading ones of length 1.
template <typename T>
__global__ void shrink_blocks(const T* x, T* sums, T* weights, Index depth, Index height, Index width, Index rank,
                              Index side_, Index front, Index top, Index left, Index is_first, Index is_last,
                              Index hidden, const T* dct, const T* scale, const T* first, const T* first_bias,
                              const T* last, const T* last_bias, const T* direct, const T* window) {
    const int side = int(side_), tall = rank > 1 ? side : 1, deep = rank > 2 ? side : 1, count = deep * tall * side;
    const int own = threadIdx.x / GROUP * OWN;
    const Index across = width / side, down = height / tall, block = Index(blockIdx.x) * GROUP + threadIdx.x % GROUP;
    const bool busy = own < count, inside = busy && block < depth / deep * down * across;
    front += block / (across * down) * deep;
    top += block / across % down * tall;
    left += block % across * side;
    const auto pixel = [&](int i) {
        const Index row = wrap(front + i / (tall * side), depth) * height + wrap(top + i / side % tall, height);
        return row * width + wrap(left + i % side, width);
    };
    T* w = shared_memory<T>() + threadIdx.x % GROUP;
    T* spare = w + AREA;
    T* const units = w + 2 * AREA;
    T outputs[OWN];

    for (int i = own; i < own + OWN; ++i) w[i * GROUP] = inside ? x[pixel(i)] : T(0);
    transform(w, spare, count, side, dct, false, own);
    __syncthreads();  // the last pass has read `spare`, which now takes the levels
    for (int i = own; busy && i < own + OWN; ++i) spare[i * GROUP] = log(w[i * GROUP] * w[i * GROUP] * scale[i] + T(0.25));
    __syncthreads();
    if (own < hidden) {
        dense(spare, count, first, int(hidden), first_bias, own, outputs);
#pragma unroll
        for (int k = 0; k < OWN; ++k) units[(own + k) * GROUP] = fmax(outputs[k], T(0));
    }
    __syncthreads();
    T trust = 0;
    if (busy) {
        dense(units, int(hidden), last, count, last_bias, own, outputs);
#pragma unroll
        for (int k = 0; k < OWN; ++k) {
            const T logit = fmin(fmax(outputs[k] + spare[(own + k) * GROUP] * direct[own + k], T(-40)), T(40));
            const T gain = 1 / (1 + exp2(T(-1.4426950408889634) * logit));
            if (own + k > 0) w[(own + k) * GROUP] *= gain;
            else trust = gain + T(0.01);
        }
    }
    __syncthreads();  // every thread has read the hidden units, whose first row now takes the blocks' weights
    if (own == 0) units[0] = trust;
    transform(w, spare, count, side, dct, true, own);

#pragma unroll 1
    for (int i = own; inside && i < own + OWN; ++i) {
        T weight = units[0] * window[i % side];
        if (rank > 1) weight *= window[i / side % side];
        if (rank > 2) weight *= window[i / (side * side)];
        const Index at = pixel(i);
        const T sum = weight * w[i * GROUP] + (is_first ? T(0) : sums[at]);
        weight += is_first ? T(0) : weights[at];
        sums[at] = is_last ? sum / weight : sum;
        weights[at] = weight;
    }
}
