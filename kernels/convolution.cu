// A layer of a convolutional network, as `Layer` in gpudeconv/backends/terms.py defines it.
#include "common.cuh"

constexpr int OUTPUTS = 16;  // of each thread

// Reads each input from memory about once, and again from the cache for each tap. Writes each output once. A thread sums
// OUTPUTS channels of one pixel in registers. The threads of a warp load the same few weights, which must be aligned to
// 16 bytes.
template <typename T>
__global__ void convolved(Index planes, const T* x, const T* weights, const T* bias, T* out, Index height, Index width,
                          Index inputs, Index outputs, Index side, Index stride, Index dilation, Index margin,
                          Index is_rectified, Index keeps_input) {
    const Batch batch(planes);
    const Index out_width = width / stride;
    const Index out_pixels = height / stride * out_width;
    const Index groups = outputs / OUTPUTS;
    x = batch.part(x, height * width * inputs);
    out = batch.part(out, out_pixels * outputs);
    FOR_EACH(i, out_pixels * groups) {
        const Index pixel = i / groups;
        const Index first_output = i % groups * OUTPUTS;
        const Index top = pixel / out_width * stride - margin;
        const Index left = pixel % out_width * stride - margin;
        T sums[OUTPUTS];
#pragma unroll
        for (int k = 0; k < OUTPUTS; ++k) sums[k] = bias[first_output + k];

#pragma unroll 1
        for (int tap = 0; tap < side * side; ++tap) {
            const Index row = top + tap / int(side) * dilation;
            const Index column = left + tap % int(side) * dilation;
            if (row < 0 || row >= height || column < 0 || column >= width) continue;
            const T* const values = x + (row * width + column) * inputs;
            const T* const of_tap = weights + tap * inputs * outputs + first_output;
#pragma unroll 1
            for (int channel = 0; channel < inputs; ++channel) {
                const T value = values[channel];
#pragma unroll
                for (int k = 0; k < OUTPUTS; k += QUAD) {
                    const auto quad = vector_at<T, QUAD>(of_tap + channel * outputs + k);
#pragma unroll
                    for (int j = 0; j < QUAD; ++j) sums[k + j] += value * quad.at[j];
                }
            }
        }

        const Index place = pixel * outputs + first_output;
#pragma unroll
        for (int k = 0; k < OUTPUTS; ++k) {
            const T value = is_rectified ? fmax(sums[k], T(0)) : sums[k];
            out[place + k] = keeps_input ? value + x[place + k] : value;
        }
    }
}
