// Gaussian local means on a periodic grid, one axis at a time, as gpudeconv/backends/means.py defines them.
#include "common.cuh"

enum MeanOf { VALUE, MAGNITUDE, ROOT };

constexpr int MEAN_LINES = 32;    // in a block: one for each lane of a warp
constexpr int MEAN_OUTPUTS = VECTOR;  // consecutive outputs of a thread
constexpr int MEAN_RUN = MEAN_OUTPUTS * THREADS / MEAN_LINES;

// Calls visit(line, place, start) over a block's lines and the first `span` places along them, `start` being where
// that line begins in an array of the shape (outer, n, inner). Neighbouring threads get neighbouring addresses.
template <typename Visit>
__device__ void for_each_place(Index first_line, Index lines, Index n, Index inner, int span, Visit visit) {
    constexpr int WARPS = THREADS / MEAN_LINES;
    const int lane = threadIdx.x % MEAN_LINES, warp = threadIdx.x / MEAN_LINES;
    const bool in_rows = inner == 1;
    for (int line = in_rows ? warp : lane; line < MEAN_LINES; line += in_rows ? WARPS : MEAN_LINES) {
        const Index number = first_line + line;
        if (number >= lines) break;
        const Index outer = in_rows ? number : number / inner, start = outer * n * inner + (number - outer * inner);
        for (int place = in_rows ? lane : warp; place < span; place += in_rows ? MEAN_LINES : WARPS) {
            visit(line, place, start);
        }
    }
}

// Filters x - less, or a function of that, along the middle axis of (outer, n, inner), and keeps `count` outputs from
// `first`. The planes are part of `outer`, so all of them count as one. `less` may be null. The `length` taps begin at
// -reach, and are padded with zeros to a multiple of MEAN_OUTPUTS.
//
// Reads the input once, but for each run's halo, and writes the output once. A thread slides a window of registers
// along its line, so a value from shared memory serves MEAN_OUTPUTS products. That memory has MEAN_LINES rows of
// MEAN_RUN + length + 1 values; the odd pitch keeps the lanes on different banks.
template <typename T>
__global__ void mean_along(Index planes, const T* x, const T* less, Index kind, T* out, Index outer, Index n,
                           Index inner, Index first, Index count, const T* taps, Index reach, Index length) {
    const Batch batch(planes);
    const Index runs = (count + MEAN_RUN - 1) / MEAN_RUN, lines = outer * inner;
    const Index first_line = batch.block / runs * MEAN_LINES, first_output = batch.block % runs * MEAN_RUN;
    const int span = MEAN_RUN + int(length), pitch = span + 1;
    T* const tile = shared_memory<T>();
    for_each_place(first_line, lines, n, inner, span, [=](int line, int place, Index start) {
        const Index at = start + wrap(first + first_output - reach + place, n) * inner;
        const T value = less ? x[at] - less[at] : x[at];
        const T size = fabs(value);
        tile[line * pitch + place] = kind == VALUE ? value : kind == MAGNITUDE ? size : sqrt(size + T(1e-12));
    });
    __syncthreads();

    const int line = threadIdx.x % MEAN_LINES;
    const bool has_line = first_line + line < lines;
    T* const part = tile + line * pitch + threadIdx.x / MEAN_LINES * MEAN_OUTPUTS;
    T sums[MEAN_OUTPUTS] = {}, window[2 * MEAN_OUTPUTS];
    if (has_line) {
#pragma unroll
        for (int j = 0; j < MEAN_OUTPUTS; ++j) window[MEAN_OUTPUTS + j] = part[j];
        for (int k = 0; k < length; k += MEAN_OUTPUTS) {
#pragma unroll
            for (int j = 0; j < MEAN_OUTPUTS; ++j) {
                window[j] = window[MEAN_OUTPUTS + j];
                window[MEAN_OUTPUTS + j] = part[k + MEAN_OUTPUTS + j];
            }
            const Vector<T> tap = vector_at(taps + k);
#pragma unroll
            for (int t = 0; t < MEAN_OUTPUTS; ++t) {
#pragma unroll
                for (int j = 0; j < MEAN_OUTPUTS; ++j) sums[j] += tap.at[t] * window[t + j];
            }
        }
    }
    __syncthreads();
#pragma unroll
    for (int j = 0; j < MEAN_OUTPUTS; ++j) part[j] = sums[j];
    __syncthreads();

    const Index left = count - first_output;
    for_each_place(first_line, lines, count, inner, int(left < MEAN_RUN ? left : MEAN_RUN),
                   [=](int line, int place, Index start) {
                       out[start + (first_output + place) * inner] = tile[line * pitch + place];
                   });
}
